package recall

import (
	"cmp"
	"context"
	"errors"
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
	// linger is the longest that an inbox outlasts its last use, or an instance that has stalled.
	linger   = 10 * time.Second
	pageSize = 1024
)

// Inbox is open until it is lost, cannot be read, or is no longer needed. The next has another
// name, so nothing that was held under this one counts again. A gap between its leases costs
// nothing that is cached, as the inbox then says what has changed.
type Inbox struct {
	Name Holder

	office   *Office
	opened   time.Time
	lease    atomic.Pointer[lease] // nil once it has closed
	needed   atomic.Int64          // until how long after it opened
	lifetime context.Context
	end      context.CancelFunc
}

// lease comes from a read that recorded it in Redis, and emptied the inbox.
type lease struct {
	asked    time.Time     // when that read was sent
	replaced chan struct{} // closed once there is a later one, or the inbox has closed
}

// Elapsed goes by the monotonic clock or the wall clock, whichever has moved more, as
// the first can stand still while a machine is suspended.
func Elapsed(since, now time.Time) time.Duration {
	return max(now.Sub(since), time.Duration(now.UnixNano()-since.UnixNano()))
}

// Need keeps the inbox open for d more, up to a limit.
func (in *Inbox) Need(now time.Time, d time.Duration) {
	const step = 100 * time.Millisecond // so that most calls only read
	until := int64((now.Sub(in.opened) + min(d, linger) + step).Truncate(step))
	for old := in.needed.Load(); old < until && !in.needed.CompareAndSwap(old, until); {
		old = in.needed.Load()
	}
}

// Leased reports whether the instance may answer from memory. Ask before looking there.
func (in *Inbox) Leased(now time.Time) bool { return in.left(now) > 0 }

// AwaitLease waits a little for a lease that is late. After a stall of the process, that is on its way.
// Waiting for it spares Redis a rush of reads, and leaves the processor to the goroutine that fetches it.
func (in *Inbox) AwaitLease(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, in.Name.Lease()/10)
	defer cancel()
	for l := in.lease.Load(); l != nil && in.left(time.Now()) <= 0 && ctx.Err() == nil; l = in.lease.Load() {
		select {
		case <-l.replaced:
		case <-ctx.Done():
		}
	}
}

// left is how much of the lease the instance can count on. See [Holder.term].
func (in *Inbox) left(now time.Time) time.Duration {
	if l := in.lease.Load(); l != nil {
		return in.Name.Lease()*18/20 - Elapsed(l.asked, now)
	}
	return 0
}

// Context ends when the inbox has closed.
func (in *Inbox) Context() context.Context { return in.lifetime }

// ttl bounds what piles up for an instance that has stopped.
func (in *Inbox) ttl() time.Duration { return min(linger, in.office.leaseTTL()) }

// serve takes the history of the master on which the inbox was opened.
func (in *Inbox) serve(history string) {
	o := in.office
	defer in.close()
	var handled []string
	for moves, failed := o.Link.Moves(), false; o.awaitsAny() || time.Since(in.opened) < time.Duration(in.needed.Load()); {
		// A busy inbox is read far more often than its lease needs extending.
		sent, extension := time.Now(), []any(nil)
		if Elapsed(in.lease.Load().asked, sent) > in.Name.Lease()/20 {
			extension = in.extension(in.Name.term(), in.ttl(), false)
		}
		// The new lease counts only once the read has returned, so a late one does not block.
		m, err := in.read(in.lifetime, extension, handled, in.left(sent) > in.Name.Lease()*2/5)
		switch {
		case errors.Is(err, redis.ErrClosed):
			return
		case err != nil && (failed || errors.Is(err, errGone)): // one failure may come from a stall of the process
			o.Logger.Warn("rollcall: lost the inbox for recalls, and with it all that was cached", "error", err)
			return
		}
		if failed = err != nil; failed {
			continue
		}
		// A new master may not know of this holder, or may have lost a recall whose sender has stopped
		// waiting. If Redis does not say which master it is, any gap between leases may hide that.
		replaced := extension != nil && (m.history != history || history == "" && in.left(time.Now()) <= 0)
		if now := o.Link.Moves(); now != moves || replaced {
			moves = now
			o.Memory.DropAll()
		}
		handled = in.handle(m.messages)
		if extension != nil {
			history = m.history
		}
		if extension != nil && len(m.messages) < pageSize {
			close(in.lease.Swap(&lease{sent, make(chan struct{})}).replaced)
		}
	}
}

func (in *Inbox) close() {
	close(in.lease.Swap(nil).replaced)
	in.office.current.Store(nil)
	in.office.Memory.DropAll()
	in.end()
	// Ending the lease early spares other calls the wait.
	_ = in.office.Link.Write(context.Background(), in.key(), in.extension(0, in.Name.Lease(), false)...)
}

func (in *Inbox) key() link.Key { return in.office.keyOf(in.Name, record.Inbox) }

// extension returns the command that runs extend.lua. It carries the source, as a pipeline cannot load a missing script.
func (in *Inbox) extension(term, ttl time.Duration, opening bool) []any {
	lease := in.office.keyOf(in.Name, record.InboxLease)
	return []any{"eval", extendScript, 2, in.key().Name, lease.Name, millis(term), millis(in.office.leaseTTL()), millis(ttl), strconv.FormatBool(opening)}
}

var errGone = errors.New("it has expired or been removed")

// mail is what a read has found. Only one with an extension learns the master's history.
type mail struct {
	messages []redis.XMessage
	history  string
}

// read removes the messages that have been handled, and returns the others. With block, it waits a
// while for some. It takes none away, so a lost reply loses nothing. An extension, unless it is nil,
// runs first. It proves that the inbox is still there, and on a master.
func (in *Inbox) read(ctx context.Context, extension []any, handled []string, block bool) (m mail, _ error) {
	key, patience := in.key(), in.Name.Lease()+time.Second/2
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	type replies struct {
		extended *redis.Cmd
		messages *redis.XStreamSliceCmd
	}
	args := redis.XReadArgs{Streams: []string{key.Name, "0"}, Count: pageSize, Block: -1}
	if block {
		args.Block = in.Name.Lease() / 5
		go in.wakeRedis(ctx)
	}
	r, err := link.Block(ctx, in.office.Link, key, patience, func(pipe redis.Pipeliner) (r replies) {
		if extension != nil {
			r.extended = pipe.Do(ctx, extension...)
		}
		if len(handled) > 0 {
			pipe.XDel(ctx, key.Name, handled...)
		}
		r.messages = pipe.XRead(ctx, &args)
		return r
	})
	if err != nil && !errors.Is(err, redis.Nil) {
		return m, err
	} else if extension != nil {
		reply, _ := r.extended.Text()
		var extended bool
		if m.history, extended = strings.CutPrefix(reply, "ok "); !extended {
			return m, cmp.Or(r.extended.Err(), errGone)
		}
	}
	switch {
	case errors.Is(r.messages.Err(), redis.Nil):
		return m, nil
	case len(r.messages.Val()) == 0:
		return m, cmp.Or(r.messages.Err(), errGone)
	}
	m.messages = r.messages.Val()[0].Messages
	return m, nil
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
		go func() { _, _, _ = o.post(context.Background(), sender, "", confirmField, strings.Join(tickets, " ")) }()
	}
	return handled
}
