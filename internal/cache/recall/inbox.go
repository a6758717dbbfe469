package recall

import (
	"cmp"
	"context"
	"errors"
	"runtime"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/record"
)

// A message has one field: "recall", with the sender's name, a ticket and IDs; or
// "confirm", with tickets.
const recallField, confirmField = "recall", "confirm"

const (
	// linger is how long an inbox outlasts its last use.
	linger   = 10 * time.Second
	pageSize = 1024
)

// Inbox is open until it is lost, cannot be read for a lease, or is no longer used. The
// next has another name, so nothing that was held under this one counts again.
type Inbox struct {
	Name Holder

	office   *Office
	asked    atomic.Pointer[time.Time] // when the last read that extended the lease and emptied it was sent
	used     atomic.Bool
	lifetime context.Context
	end      context.CancelFunc
}

// Elapsed goes by the monotonic clock or the wall clock, whichever has moved more, as
// the first can stand still while a machine is suspended.
func Elapsed(since, now time.Time) time.Duration {
	return max(now.Sub(since), time.Duration(now.UnixNano()-since.UnixNano()))
}

// Leased reports whether the instance may answer from memory, and counts as use. Ask
// before looking there.
func (in *Inbox) Leased(now time.Time) bool {
	if !in.used.Load() {
		in.used.Store(true)
	}
	left := in.left(now)
	if left < in.Name.Lease()*3/10 {
		// The next read is late. Callers who never block may be keeping it from the CPU.
		runtime.Gosched()
	}
	return left > 0
}

// left is how much of the lease the instance can count on. See [Holder.term].
func (in *Inbox) left(now time.Time) time.Duration {
	if asked := in.asked.Load(); asked != nil {
		return in.Name.Lease()*18/20 - Elapsed(*asked, now)
	}
	return 0
}

// Context ends when the inbox has closed.
func (in *Inbox) Context() context.Context { return in.lifetime }

// ttl bounds what piles up for an instance that has stopped.
func (in *Inbox) ttl() time.Duration { return in.Name.Lease() + time.Second/2 }

func (in *Inbox) serve() {
	o := in.office
	defer in.close()
	var handled []string
	for lastUsed, moves := time.Now(), o.Link.Moves(); ; {
		if in.used.Swap(false) || o.awaitsAny() {
			lastUsed = time.Now()
		} else if time.Since(lastUsed) > linger {
			return
		}
		// A busy inbox is read far more often than its lease needs extending.
		sent, extension := time.Now(), []any(nil)
		if Elapsed(*in.asked.Load(), sent) > in.Name.Lease()/20 {
			extension = in.extension(in.Name.term(), false)
		}
		messages, err := in.read(in.lifetime, extension, handled)
		if err != nil {
			if !errors.Is(err, redis.ErrClosed) {
				o.Logger.Warn("rollcall: lost the inbox for recalls, and with it all that was cached", "error", err)
			}
			return
		}
		// A new master may not know of this holder. And after the end of a lease, a failover
		// may have lost a recall whose sender has stopped waiting.
		if now := o.Link.Moves(); now != moves || in.left(time.Now()) <= 0 {
			moves = now
			o.Memory.DropAll()
		}
		handled = in.handle(messages)
		if extension != nil && len(messages) < pageSize {
			in.asked.Store(&sent)
		}
	}
}

func (in *Inbox) close() {
	in.asked.Store(nil)
	in.office.current.Store(nil)
	in.office.Memory.DropAll()
	in.end()
	// Ending the lease early spares other calls the wait.
	_ = in.office.Link.Write(context.Background(), in.key(), in.extension(0, false)...)
}

func (in *Inbox) key() link.Key { return in.office.keyOf(in.Name, record.Inbox) }

// extension returns the command that runs extend.lua. It carries the source, as a pipeline cannot load a missing script.
func (in *Inbox) extension(term time.Duration, opening bool) []any {
	lease := in.office.keyOf(in.Name, record.InboxLease)
	return []any{"eval", extendScript, 2, in.key().Name, lease.Name, millis(term), in.office.leaseTTL(), millis(in.ttl()), strconv.FormatBool(opening)}
}

var errGone = errors.New("it has expired or been removed")

// read removes the messages that have been handled, and waits a while for others. It takes
// none away, so a lost reply loses nothing. An extension, unless it is nil, runs first. It proves
// that the inbox is still there, and on a master.
func (in *Inbox) read(ctx context.Context, extension []any, handled []string) ([]redis.XMessage, error) {
	ctx, cancel := context.WithTimeout(ctx, in.ttl())
	defer cancel()
	type replies struct {
		extended *redis.Cmd
		messages *redis.XStreamSliceCmd
	}
	key := in.key()
	go in.wakeRedis(ctx)
	r, err := link.Block(ctx, in.office.Link, key, in.ttl(), func(pipe redis.Pipeliner) (r replies) {
		if extension != nil {
			r.extended = pipe.Do(ctx, extension...)
		}
		if len(handled) > 0 {
			pipe.XDel(ctx, key.Name, handled...)
		}
		r.messages = pipe.XRead(ctx, &redis.XReadArgs{Streams: []string{key.Name, "0"}, Count: pageSize, Block: in.Name.Lease() / 5})
		return r
	})
	switch {
	case err != nil && !errors.Is(err, redis.Nil):
		return nil, err
	case extension != nil && r.extended.Val() != "ok":
		return nil, cmp.Or(r.extended.Err(), errGone)
	case errors.Is(r.messages.Err(), redis.Nil):
		return nil, nil
	case len(r.messages.Val()) == 0:
		return nil, cmp.Or(r.messages.Err(), errGone)
	}
	return r.messages.Val()[0].Messages, nil
}

// wakeRedis sends commands that change nothing while a read is overdue. An idle Redis notices
// that a blocking read has timed out only at its next tick, which can be a whole lease away.
func (in *Inbox) wakeRedis(ctx context.Context) {
	for wait := in.Name.Lease() / 4; link.Sleep(ctx, wait); wait = in.Name.Lease() / 10 {
		key := in.key()
		_ = in.office.Link.Write(ctx, key, "exists", key.Name) // the read reports a fault
	}
}

// handle acts on messages, and returns their IDs.
func (in *Inbox) handle(messages []redis.XMessage) (handled []string) {
	o, owed := in.office, map[Holder][]string{}
	for _, m := range messages {
		handled = append(handled, m.ID)
		if tickets, ok := m.Values[confirmField].(string); ok {
			o.confirmed(tickets)
			continue
		}
		text, _ := m.Values[recallField].(string)
		w := record.Split(text)
		sender, _ := ParseHolders(w.Next())
		ticket, ids := w.Next(), w.IDs()
		if len(sender) != 1 || !w.Whole() { // who knows what it was to recall
			o.Memory.DropAll()
			continue
		}
		for _, id := range ids {
			o.Memory.Drop(id)
		}
		owed[sender[0]] = append(owed[sender[0]], ticket)
	}
	for sender, tickets := range owed {
		go func() { _, _ = o.post(context.Background(), sender, confirmField, strings.Join(tickets, " ")) }()
	}
	return handled
}
