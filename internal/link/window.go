package link

import (
	"context"
	"fmt"
	"time"
)

const (
	minWindow, firstWindow = 16, 512
	maxWaiting             = 20_000 // calls
)

// These are made once, so that a refusal costs little.
var (
	errOverloaded = fmt.Errorf("%w: too many calls are waiting; Redis, the network or this process is overloaded, or Redis does not answer", ErrUnavailable)
	errTooLate    = fmt.Errorf("%w (not sent: %w)", errOverloaded, context.DeadlineExceeded)
)

// window decides how much a pipeliner has under way, and which calls it turns
// away. Amounts are sums of the calls' weights.
//
// Its size is what Redis would answer within the target time, at the pace of the
// last pipeline. So it grows with distance, and shrinks when Redis is slow: the
// excess then waits here, where it can be refused at no cost to Redis.
type window struct {
	timeout time.Duration
	least   int // that size may shrink to

	size, underWay, queued int
	roundTrip              time.Duration // of a pipeline that met no queue
	usual                  time.Duration // what the next pipeline should take
	overloadedUntil        time.Time
}

// batch is the calls of one pipeline.
type batch struct {
	calls  []*call
	weight int
	load   int // all that was under way once it had left
	sent   time.Time
}

func newWindow(timeout time.Duration) window {
	return window{timeout: timeout, least: minWindow, size: firstWindow, roundTrip: timeout}
}

func (w *window) open() bool { return w.underWay < w.size }

// admit reports whether c may join those waiting. A burst or a pause may queue
// for half the timeout. Beyond that it is overload, and only a short wait is
// allowed until no call has been refused for as long.
func (w *window) admit(c *call, waiting []*call) bool {
	if len(waiting) > 0 && w.queued > w.size {
		patience := w.timeout / 2
		if c.arrived.Before(w.overloadedUntil) {
			patience = w.timeout / 16
		}
		if c.arrived.Sub(waiting[0].arrived) > patience {
			w.overloadedUntil = c.arrived.Add(w.timeout / 2)
			return false
		}
	}
	if len(waiting) >= maxWaiting {
		w.overloadedUntil = c.arrived.Add(w.timeout / 2)
		return false
	}
	w.queued += c.weight
	return true
}

// take fills half the window with the oldest calls. It fails those that were
// given up, or have waited until a reply would come too late.
func (w *window) take(waiting []*call) (b batch, rest []*call) {
	if len(waiting) == 0 {
		return b, nil
	}
	b.sent, b.calls = time.Now(), waiting[:0]
	replyBy := b.sent.Add(w.usual + w.usual/4)
	patience := w.timeout
	if b.sent.Before(w.overloadedUntil) {
		patience /= 2 // others have more time, and are enough to fill the window
	}
	for rest = waiting; len(rest) > 0 && b.weight < w.size/2; rest = rest[1:] {
		c := rest[0]
		w.queued -= c.weight
		if err := c.ctx.Err(); err != nil {
			c.finish(0, err)
		} else if c.waited && c.expiresBefore(replyBy, patience) {
			c.finish(0, errTooLate)
		} else {
			b.calls, b.weight = append(b.calls, c), b.weight+c.weight
		}
	}
	w.underWay += b.weight
	b.load = w.underWay
	return b, rest
}

func (c *call) expiresBefore(t time.Time, timeout time.Duration) bool {
	deadline, ok := c.ctx.Deadline()
	return ok && deadline.Before(t) || t.Sub(c.arrived) > timeout
}

// returned learns from a pipeline that has ended. One that failed may have done
// so at once, and tells nothing of the distance.
func (w *window) returned(b batch, answered bool) {
	took := max(time.Since(b.sent), time.Microsecond)
	w.underWay -= b.weight
	if answered && (took < w.roundTrip || len(b.calls) == 1 || w.size == w.least) {
		w.roundTrip = min(took, 2*w.roundTrip) // one pause is no change of distance
	}
	target := min(2*w.roundTrip+w.timeout/32, w.timeout/2)
	// At worst it halves, as the delay may have been this process's own.
	size := int(min(max(float64(b.load)*max(float64(target)/float64(took), 0.5), float64(w.least)), 1<<30))
	if took > target || size > w.size { // a light load says nothing against a heavier one
		w.size = size
	}
	w.usual = min(took, target)
}
