package behaviour

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/recordtest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// This file holds all that the suite knows of the storage format.

func (w *world) masters() []*redis.Client {
	cluster, ok := w.raw.(*redis.ClusterClient)
	if !ok {
		return []*redis.Client{w.raw.(*redis.Client)}
	}
	var mu sync.Mutex
	var masters []*redis.Client
	w.ok(cluster.ForEachMaster(w.ctx, func(_ context.Context, c *redis.Client) error {
		mu.Lock()
		defer mu.Unlock()
		masters = append(masters, c)
		return nil
	}))
	return masters
}

// keys returns the test's keys that match the pattern after the prefix. With caches, it leaves
// out their inboxes, which come and go with an instance's use and not with conversations, and
// checks that those expire.
func (w *world) keys(pattern string) []string {
	return slices.DeleteFunc(w.allKeys(pattern), func(key string) bool {
		isInbox := cacheMode != "" && strings.Contains(key, "}:in:")
		if isInbox && w.raw.PTTL(w.ctx, key).Val() == -1 {
			w.Errorf("%s never expires", key)
		}
		return isInbox
	})
}

// isRecall reports, with caches, whether a command serves an inbox or strikes off a finished
// recall. Those are sent in the background, so no call can be charged with them.
func isRecall(cmd redis.Cmder) bool {
	args := fmt.Sprint(cmd.Args())
	return cacheMode != "" && (strings.Contains(args, "}:in:") || cmd.Name() == "hdel" && (strings.Contains(args, "}:recalls") || strings.Contains(args, "}:c:")))
}

func (w *world) allKeys(pattern string) []string {
	var all []string
	for _, m := range w.masters() {
		keys, err := m.Keys(w.ctx, w.prefix+":"+pattern).Result()
		w.ok(err)
		all = append(all, keys...)
	}
	slices.Sort(all)
	return all
}

// dump returns the name and the whole content of each of the test's keys.
func (w *world) dump() string {
	var out strings.Builder
	for _, key := range w.keys("*") {
		var content any
		switch kind := w.raw.Type(w.ctx, key).Val(); kind {
		case "hash":
			content = recordtest.WholeValues(w.raw.HGetAll(w.ctx, key).Val())
		case "zset":
			content = w.raw.ZRange(w.ctx, key, 0, -1).Val()
		case "string", "none":
			content = w.raw.Get(w.ctx, key).Val()
		default:
			w.Fatalf("cannot dump %s, a %q", key, kind)
		}
		fmt.Fprintln(&out, key, content)
	}
	return out.String()
}

// hashOf returns the key of a conversation.
func (w *world) hashOf(id registry.ID) string {
	w.Helper()
	keys := w.keys("*:c:" + string(id))
	equal(w, "the number of hashes of the conversation", len(keys), 1)
	return keys[0]
}

// storedField is the field of an attribute in that hash.
func storedField[T any](attr registry.Attr[T]) string { return "a" + string(attr) }

// subjectField stands for the Subject, which is a part of the body.
const subjectField = record.BodyField

// copyValue copies a stored attribute, or the Subject, past Rollcall.
func (w *world) copyValue(from registry.ID, field string, to registry.ID, as string) {
	w.Helper()
	source, target := w.raw.HGetAll(w.ctx, w.hashOf(from)).Val(), w.raw.HGetAll(w.ctx, w.hashOf(to)).Val()
	value := record.Value(source, field)
	if field == subjectField {
		giver, err := record.Decode(record.ID(from), source, 0)
		w.ok(err)
		taker, err := record.Decode(record.ID(to), target, 0)
		w.ok(err)
		taker.Subject = giver.Subject
		value, err = taker.Pack()
		w.ok(err)
	}
	equal(w, "there is a value to copy", value != "", true)
	w.ok(w.raw.HSet(w.ctx, w.hashOf(to), as, value).Err())
}

// holdersField names the caches that hold it.
const holdersField = "q"

func (w *world) identityHashes() []string { return w.keys("*:u:*") }

// indexSizes counts the entries of the tag indexes, and the fields of the users' but for their rights.
func (w *world) indexSizes() (entries, fields int64) {
	for _, key := range w.keys("*:tags") {
		entries += w.raw.ZCard(w.ctx, key).Val()
	}
	for _, key := range w.identityHashes() {
		for _, field := range w.raw.HKeys(w.ctx, key).Val() {
			if strings.TrimLeft(field, "0123456789") != record.RightsField {
				fields++
			}
		}
	}
	return entries, fields
}

// awaitingLogout returns the conversations, live or not, whose logout is yet to succeed.
func (w *world) awaitingLogout() map[registry.ID]bool { return w.membersOf("*:due") }

// awaitingGroup is awaitingLogout for one of several groups.
func (w *world) awaitingGroup(group string) map[registry.ID]bool {
	waiting := w.awaitingLogout() // first, as they move from there
	maps.Copy(waiting, w.membersOf("*:due:"+cmp.Or(group, "default")))
	return waiting
}

func (w *world) membersOf(pattern string) map[registry.ID]bool {
	const idLength = 18
	pipe := w.raw.Pipeline()
	var sets []*redis.StringSliceCmd
	for _, key := range w.keys(pattern) {
		sets = append(sets, pipe.ZRange(w.ctx, key, 0, -1))
	}
	w.ok(errOf(pipe.Exec(w.ctx)))
	waiting := map[registry.ID]bool{}
	for _, set := range sets {
		for _, member := range set.Val() {
			waiting[registry.ID(member[:idLength])] = true
		}
	}
	return waiting
}

// subscribers counts the connections that hear of ends.
func (w *world) subscribers() (n int64) {
	channel := w.prefix + ":ends@0"
	for _, m := range w.masters() {
		n += m.PubSubNumSub(w.ctx, channel).Val()[channel]
	}
	return n
}

// awaitSubscribers waits for n beside those of the caches.
func (w *world) awaitSubscribers(n int64) {
	w.Helper()
	testenv.Eventually(w, fmt.Sprint(n, " subscriptions"), func() bool { return n+w.cacheSubscriptions() == w.subscribers() })
}

// awaitAlarmSubscriptions waits until every master has a listener for its notifications.
func (w *world) awaitAlarmSubscriptions() {
	w.Helper()
	for _, m := range w.masters() {
		testenv.Eventually(w, "a subscription on "+m.Options().Addr, func() bool {
			return len(m.PubSubChannels(w.ctx, "__keyspace@0__:"+w.prefix+":*").Val()) > 0
		})
	}
}
