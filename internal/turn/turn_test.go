package turn

import (
	"context"
	"slices"
	"testing"
	"testing/synctest"
	"time"
)

// withFrontTaken returns Lines in which the line of "key" has a call at its front.
func withFrontTaken(t *testing.T) (*Lines, *Turn) {
	s := new(Lines)
	first := s.In("key", time.Minute)
	if !first.Wait(t.Context()) {
		t.Fatal("the first call got no turn")
	}
	t.Cleanup(func() {
		if first.Leave(); len(s.byKey) > 0 {
			t.Error("a line is left over")
		}
	})
	return s, first
}

func TestTurnsComeInTheOrderOfArrival(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, first := withFrontTaken(t)
		var order []int
		for i := range 100 {
			go func() {
				turn := s.In("key", time.Minute)
				defer turn.Leave()
				if turn.Wait(t.Context()) {
					order = append(order, i)
				}
			}()
			synctest.Wait()
		}
		first.Leave()
		if synctest.Wait(); len(order) != 100 || !slices.IsSorted(order) {
			t.Errorf("the turns were %v", order)
		}
	})
}

func TestAWaitForATurnEnds(t *testing.T) {
	for name, c := range map[string]struct{ deadline, cancel, want time.Duration }{
		"when it is cancelled":               {time.Hour, time.Second, time.Second},
		"with a quarter of the time left":    {4 * time.Second, time.Hour, 3 * time.Second},
		"when the turn in front is too long": {time.Hour, time.Hour, time.Minute},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s, _ := withFrontTaken(t)
				ctx, cancel := context.WithTimeout(t.Context(), c.deadline)
				defer cancel()
				defer time.AfterFunc(c.cancel, cancel).Stop()
				began := time.Now()
				if s.In("key", time.Minute).Wait(ctx) || time.Since(began) != c.want {
					t.Errorf("it ended after %v, want no turn after %v", time.Since(began), c.want)
				}
			})
		})
	}
}

func TestALineFormsAgainAfterATurnThatWasTooLong(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s, slow := withFrontTaken(t)
		time.Sleep(time.Minute + time.Second)
		next := s.In("key", time.Hour)
		defer next.Leave()
		if !next.Wait(t.Context()) {
			t.Fatal("the next call got no turn")
		}
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if slow.Wait(ctx) {
			t.Error("two calls have the turn")
		}
	})
}
