package recall

import (
	"cmp"
	"context"
	"errors"
	"runtime"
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
	asked    atomic.Pointer[time.Time] // when the last read that emptied it was sent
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

// left is how much of the lease the instance can count on. See outwait.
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
	var done handled
	for lastUsed, moves := time.Now(), o.Link.Moves(); ; {
		if in.used.Swap(false) || o.awaitsAny() {
			lastUsed = time.Now()
		} else if time.Since(lastUsed) > linger {
			return
		}
		sent := time.Now()
		messages, err := in.read(in.lifetime, done)
		if err != nil {
			if !errors.Is(err, redis.ErrClosed) {
				o.Logger.Warn("rollcall: lost the inbox for recalls, and with it all that was cached", "error", err)
			}
			return
		}
		// A new master may not know of this holder. And in a gap between leases, a failover
		// may have lost a recall whose sender no longer looks after it.
		if now := o.Link.Moves(); now != moves || in.left(time.Now()) <= 0 {
			moves = now
			o.Memory.DropAll()
		}
		done = in.handle(messages)
		if len(messages) < pageSize {
			in.asked.Store(&sent)
		}
	}
}

func (in *Inbox) close() {
	in.asked.Store(nil)
	in.office.current.Store(nil)
	in.office.Memory.DropAll()
	in.end()
	in.office.markClosed(context.Background(), in.Name)
}

var errGone = errors.New("it has expired or been removed")

// read removes the messages that have been handled, and waits a while for others. It
// takes none away, so a lost reply loses nothing. Its last two commands prove that the
// inbox was there all along, and on a master.
func (in *Inbox) read(ctx context.Context, done handled) ([]redis.XMessage, error) {
	key, lease := in.office.inboxKey(in.Name), in.Name.Lease()
	ctx, cancel := context.WithTimeout(ctx, in.ttl())
	defer cancel()
	type replies struct {
		messages *redis.XStreamSliceCmd
		exists   *redis.BoolCmd
	}
	r, err := link.Block(ctx, in.office.Link, key, in.ttl(), func(pipe redis.Pipeliner) replies {
		for sender, tickets := range done.owed {
			pipe.Do(ctx, in.office.message(sender, confirmField, strings.Join(tickets, " "))...)
		}
		if len(done.ids) > 0 {
			pipe.XDel(ctx, key.Name, done.ids...)
		}
		r := replies{
			pipe.XRead(ctx, &redis.XReadArgs{Streams: []string{key.Name, "0"}, Count: pageSize, Block: lease / 5}),
			pipe.PExpire(ctx, key.Name, in.ttl()),
		}
		pipe.XDel(ctx, key.Name, "0-1") // no such message; it fails if what exists is the closed mark
		return r
	})
	switch {
	case err != nil:
		return nil, err
	case !r.exists.Val():
		return nil, cmp.Or(r.exists.Err(), errGone)
	case errors.Is(r.messages.Err(), redis.Nil):
		return nil, nil
	case len(r.messages.Val()) == 0:
		return nil, cmp.Or(r.messages.Err(), errGone)
	}
	return r.messages.Val()[0].Messages, nil
}

// handled is messages that have been acted on, and the confirmations yet to be sent for them.
type handled struct {
	ids  []string
	owed map[Holder][]string
}

// handle acts on messages. If a confirmation is lost, its sender asks again after a lease.
func (in *Inbox) handle(messages []redis.XMessage) (done handled) {
	o, owed := in.office, map[Holder][]string{}
	for _, m := range messages {
		done.ids = append(done.ids, m.ID)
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
	if len(owed) > 0 && o.Link.OneMaster() { // they can travel with the next read
		done.owed = owed
		return done
	}
	for sender, tickets := range owed {
		go func() { _, _ = o.post(context.Background(), sender, confirmField, strings.Join(tickets, " ")) }()
	}
	return done
}
