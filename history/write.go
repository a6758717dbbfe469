package history

import (
	"context"
	_ "embed"
	"errors"
	"strconv"
	"strings"

	"github.com/rollcall/rollcall/registry"
)

var (
	//go:embed lua/excess.lua
	excessSource string
	//go:embed lua/add.lua
	addSource string
	//go:embed lua/remove.lua
	removeSource string
	//go:embed lua/erase.lua
	eraseScript string

	addScript, removeScript = excessSource + addSource, excessSource + removeSource
)

// add is the logout of the Log's listeners.
func (l *Log) add(ctx context.Context, e registry.Ended) error {
	entry, err := l.encode(EntryOf(e))
	if err != nil {
		return err
	}
	k, maxAge := l.keysOf(e.Identity.UserID), l.cfg.MaxAge.Milliseconds()
	cutoff := strconv.FormatInt(e.At.UnixMilli()-maxAge, 10)
	excess, err := l.redis.write(ctx, addScript, []string{k.index, k.erased, k.entries + string(e.ID)},
		cutoff, l.cfg.MaxPerUser, string(e.ID), e.At.UnixMilli(), maxAge, entry)
	for len(excess) > 0 && err == nil {
		excess, err = l.remove(ctx, k, excess, cutoff, l.cfg.MaxPerUser)
	}
	return err
}

// remove returns what else ended by the cutoff, or is beyond the limit.
func (l *Log) remove(ctx context.Context, k keys, ids []string, cutoff string, limit int) ([]string, error) {
	names, args := []string{k.index}, []any{cutoff, limit}
	for _, id := range ids {
		names, args = append(names, k.entries+id), append(args, id)
	}
	return l.redis.write(ctx, removeScript, names, args...)
}

// Erase removes the entries of all of a user's conversations that have ended, also those that are not
// stored yet. Live ones are no history so far, so end them first. After an error, call it again.
//
// Other users' entries can still name this user, as the one who ended them or as an actor. The ended
// conversations themselves stay until their logouts have run, and their causes for one idle timeout.
func (l *Log) Erase(ctx context.Context, userID string) error {
	if userID == "" {
		return errNoUser
	}
	waiting, err := l.listener.Waiting(ctx, userID)
	if errors.Is(err, registry.ErrUnavailable) {
		return err
	}
	latest, ties, keepFor := int64(0), "", l.shared.Retention // for as long as a logout can come again
	for _, e := range waiting {
		if e.At.Equal(waiting[len(waiting)-1].At) { // another may yet end in that millisecond
			latest, ties, keepFor = e.At.UnixMilli(), ties+" "+string(e.ID), max(l.shared.Retention, l.cfg.MaxAge)
		}
	}
	k := l.keysOf(userID)
	cutoff, err := l.redis.write(ctx, eraseScript, []string{k.index, k.erased}, latest, ties, keepFor.Milliseconds())
	if err != nil {
		return err
	}
	for excess := []string(nil); ; {
		if excess, err = l.remove(ctx, k, excess, strings.Join(cutoff, ""), mostPerUser); len(excess) == 0 || err != nil {
			return err
		}
	}
}

// erasure is what lua/erase.lua has recorded: a time, and some IDs.
type erasure string

// covers is the test that lua/add.lua makes too.
func (x erasure) covers(e registry.Ended) bool {
	word, ids, _ := strings.Cut(string(x), " ")
	at, _ := strconv.ParseInt(word, 10, 64)
	return e.At.UnixMilli() < at || strings.Contains(ids, string(e.ID))
}
