package testenv

import (
	"context"
	"sync"
	"testing"
	"time"
)

// Patience is how long a test waits for something that should happen at once.
// It is generous so that a loaded machine does not fail a sound test.
const Patience = 30 * time.Second

// Eventually polls cond until it is true, and fails the test after [Patience].
// what completes the sentence "timed out waiting for ...". cond answers false
// for a state that may pass, and ends the test only for one that cannot, such as
// a process that has exited.
func Eventually(t testing.TB, what string, cond func() bool) {
	t.Helper()
	deadline := time.Now().Add(Patience)
	for pause := time.Millisecond; !cond(); pause = min(2*pause, 25*time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out after %v waiting for %s", Patience, what)
		}
		time.Sleep(pause)
	}
}

// Receive returns the next value of a channel, and fails the test after [Patience].
func Receive[T any](t testing.TB, what string, ch <-chan T) (v T) {
	t.Helper()
	select {
	case v = <-ch:
	case <-time.After(Patience):
		t.Fatalf("timed out after %v waiting for %s", Patience, what)
	}
	return v
}

// Context returns a context that ends with the test, or after [Patience].
func Context(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), Patience)
	t.Cleanup(cancel)
	return ctx
}

// Background calls run, such as a listener's Run, in a goroutine. When the test ends or calls stop,
// it cancels run's context and waits. An error from run fails the test.
func Background(t testing.TB, run func(context.Context) error) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	done := make(chan error, 1)
	go func() { done <- run(ctx) }()
	stop = sync.OnceFunc(func() {
		cancel()
		if err := <-done; err != nil {
			t.Errorf("in the background: %v", err)
		}
	})
	t.Cleanup(stop)
	return stop
}
