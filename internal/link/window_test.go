package link

import (
	"context"
	"errors"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9"
)

// queue is a window and the calls that wait for it, on a test's own clock.
type queue struct {
	window
	waiting []*call
}

func (q *queue) offer(ctx context.Context, n int) (admitted int) {
	for range n {
		c := &call{ctx: ctx, weight: 1, arrived: time.Now(), waited: true, done: make(chan struct{})}
		if q.admit(c, q.waiting) {
			q.waiting, admitted = append(q.waiting, c), admitted+1
		}
	}
	return admitted
}

// send has the next pipeline answered after took, and returns its length.
func (q *queue) send(took func(calls int) time.Duration) int {
	var b batch
	b, q.waiting = q.take(q.waiting)
	time.Sleep(took(len(b.calls)))
	q.returned(b, true)
	return len(b.calls)
}

func always(d time.Duration) func(int) time.Duration { return func(int) time.Duration { return d } }

func TestTheWindowGrowsWithDistanceAndShrinksWithASlowServer(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q, sent := queue{window: newWindow(2 * time.Second)}, 0
		for range 15 {
			q.offer(t.Context(), 5000-len(q.waiting))
			sent = q.send(always(50 * time.Millisecond))
		}
		if sent < 2000 {
			t.Errorf("at 50 ms a pipeline took %d calls", sent)
		}
		for range 5 {
			q.offer(t.Context(), 500)
			sent = q.send(func(calls int) time.Duration { return time.Duration(50+calls) * time.Millisecond })
		}
		if sent == 0 || sent > 200 {
			t.Errorf("at 1 ms a call a pipeline took %d calls", sent)
		}
	})
}

func TestALoneCallLeavesRoomForABurst(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q := queue{window: newWindow(250 * time.Millisecond)}
		for range 6 {
			q.offer(t.Context(), 1)
			q.send(always(50 * time.Millisecond))
		}
		q.offer(t.Context(), 200)
		if sent := q.send(always(50 * time.Millisecond)); sent != 200 {
			t.Errorf("the first pipeline took %d of 200 calls", sent)
		}
	})
}

func TestACallThatWouldBeAnsweredTooLateIsNotSent(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q := queue{window: newWindow(2 * time.Second)}
		q.offer(t.Context(), 1)
		q.send(always(100 * time.Millisecond))

		q.offer(t.Context(), 1)
		time.Sleep(1950 * time.Millisecond)
		for _, left := range []time.Duration{50 * time.Millisecond, 200 * time.Millisecond} {
			ctx, cancel := context.WithTimeout(t.Context(), left)
			defer cancel()
			q.offer(ctx, 1)
		}
		old, hasty, fit := q.waiting[0], q.waiting[1], q.waiting[2]
		if b, _ := q.take(q.waiting); len(b.calls) != 1 || b.calls[0] != fit || !errors.Is(old.err, errTooLate) || !errors.Is(hasty.err, errTooLate) {
			t.Errorf("%d calls were sent; the others got %v and %v", len(b.calls), old.err, hasty.err)
		}
	})
}

func TestABurstQueuesAndOverloadDoesNotUntilItHasPassed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q := queue{window: newWindow(2 * time.Second)}
		expect := func(when string, offered, want int) {
			t.Helper()
			if got := q.offer(t.Context(), offered); got != want {
				t.Errorf("%s, %d of %d calls were admitted, want %d", when, got, offered, want)
			}
		}
		empty := func() {
			for len(q.waiting) > 0 {
				q.send(always(0))
			}
		}
		expect("in a burst", 1000, 1000)
		time.Sleep(900 * time.Millisecond)
		expect("in a pause", 1000, 1000)
		time.Sleep(200 * time.Millisecond)
		expect("after half the timeout", 1000, 0)
		empty()
		q.size = minWindow
		expect("in a burst soon after", 1000, 1000)
		time.Sleep(200 * time.Millisecond)
		expect("while the overload lasts", 1000, 0)
		empty()
		q.size = minWindow
		time.Sleep(time.Second)
		expect("after the overload", 1000, 1000)
		time.Sleep(200 * time.Millisecond)
		expect("up to the bound", maxWaiting, maxWaiting-1000)
	})
}

func TestTheUrgentWindowRefusesNothingAfterSlowPipelines(t *testing.T) {
	client := redis.NewClient(&redis.Options{}) // never used
	defer client.Close()
	q := queue{window: newLink(t, client, 2*time.Second).nodeOf(client).urgent.window}
	synctest.Test(t, func(t *testing.T) {
		for _, took := range []time.Duration{time.Millisecond, 300 * time.Millisecond, 300 * time.Millisecond} {
			q.offer(t.Context(), 2)
			q.send(always(took))
		}
		q.offer(t.Context(), 200)
		time.Sleep(1100 * time.Millisecond)
		if admitted, sent := q.offer(t.Context(), 50), q.send(always(0)); admitted != 50 || sent != 250 {
			t.Errorf("%d of 50 late calls were admitted, and %d of 250 sent", admitted, sent)
		}
	})
}

func TestAReplyIsWeighedUntilItShrinks(t *testing.T) {
	var weights replyWeights
	const id, samePlace = replyID(1<<32 + 7), replyID(2<<32 + 7)
	note := func(id replyID, size int, err error) {
		weights.note(id, redis.NewMapStringStringResult(map[string]string{"f": strings.Repeat("x", size)}, err))
	}
	note(id, 1<<20, nil)
	note(samePlace, 10, nil)
	note(id, 0, errNoReply)
	if got, other := weights.weight(id), weights.weight(samePlace); got != 1025 || other != 1 {
		t.Errorf("the weights are %d and %d", got, other)
	}
	if note(id, 10, nil); weights.weight(id) != 1 {
		t.Errorf("after a small reply the weight is %d", weights.weight(id))
	}
}
