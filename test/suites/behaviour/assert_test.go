package behaviour

import (
	"errors"
	"fmt"
	"reflect"
	"sync"
	"time"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func (w *world) ok(errs ...error) {
	w.Helper()
	assert.OK(w, errs...)
}

func (w *world) is(err, want error) {
	w.Helper()
	if !errors.Is(err, want) {
		w.Fatalf("error = %v, want %v", err, want)
	}
}

// endedAs checks for an ErrNotFound with this reason, or with none if it is empty.
func (w *world) endedAs(err error, want registry.Reason) {
	w.Helper()
	w.is(err, registry.ErrNotFound)
	got, _ := registry.EndReason(err)
	equal(w, "the reason", got, want)
}

func equal[T any](w *world, what string, got, want T) {
	w.Helper()
	if !reflect.DeepEqual(got, want) {
		w.Fatalf("%s = %.1000s, want %.1000s", what, fmt.Sprintf("%+v", got), fmt.Sprintf("%+v", want))
	}
}

// holds checks an attribute in a snapshot.
func holds[T any](w *world, c *registry.Conversation, attr registry.Attr[T], want T) {
	w.Helper()
	got, found, err := attr.Get(c)
	if err != nil || !found {
		w.Fatalf("attribute %.40q: found = %t, error = %v", attr, found, err)
	}
	equal(w, fmt.Sprintf("attribute %.40q", attr), got, want)
}

func errOf[T any](_ T, err error) error          { return err }
func errOf2[T, U any](_ T, _ U, err error) error { return err }

// together runs f for 0 to n-1, all released at the same moment.
func together(n int, f func(i int) error) []error {
	errs, start := make([]error, n), make(chan struct{})
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() {
			<-start
			errs[i] = f(i)
		})
	}
	close(start)
	wg.Wait()
	return errs
}

// reach waits until the time has come. The servers share this machine's clock.
func reach(moment time.Time) { time.Sleep(time.Until(moment) + time.Millisecond) }

// await returns the next value of a channel.
func await[T any](w *world, what string, ch <-chan T) T {
	w.Helper()
	return testenv.Receive(w, what, ch)
}
