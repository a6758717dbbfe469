package behaviour

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/cachetest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// mute is a hook that, once it is on, lets an instance's scripts run and keeps their replies from
// it for the rest of the test. So no recall of that instance's can follow.
type mute struct {
	noHook
	on   atomic.Bool
	over <-chan struct{}
}

func (m *mute) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		err := next(ctx, cmds)
		if m.on.Load() && slices.ContainsFunc(cmds, func(c redis.Cmder) bool { return c.Name() == "evalsha" && c.Err() == nil }) {
			<-m.over
		}
		return err
	}
}

// interruptible is a context that ends when it is told to, with the error given.
type interruptible struct {
	context.Context
	done chan struct{}
	err  error
}

func (c interruptible) Done() <-chan struct{} { return c.done }

func (c interruptible) Err() error {
	select {
	case <-c.done:
		return c.err
	default:
		return nil
	}
}

// interrupt has a new instance make a change, and ends the call's context once Redis has that.
// prepare runs just before the call.
func (w *world) interrupt(plain probed, cfg registry.Config, s session, ch change, cause error, prepare func()) {
	w.Helper()
	hook := &mute{over: w.Context().Done()}
	in := w.instanceWith(w.hooked(hook), cfg)
	rehearsal := change{name: "rehearsal"}.start(in)
	w.ok(ch.make(w.ctx, in, rehearsal)) // so that Redis has the script
	s = in.open(s)
	before, ctx, result := plain.answer(s.token), interruptible{w.ctx, make(chan struct{}), cause}, make(chan error)
	prepare()
	hook.on.Store(true)
	go func() { result <- ch.make(ctx, in, s) }()
	testenv.Eventually(w, ch.name+" to be stored", func() bool { return plain.answer(s.token) != before })
	close(ctx.done)
	w.is(<-result, cause)
}

// interruptibleChanges each take one script.
func interruptibleChanges() []change {
	return slices.DeleteFunc(changes(), func(ch change) bool {
		return !slices.Contains([]string{"Set", "Pop", "Rotate", "Reauthenticate", "SetIdentity", "Identities.Register"}, ch.name)
	})
}

// A hold lasts a minute, which is longer than the test waits.
func TestP9_AChangeReachesTheCachesWhateverBecomesOfItsCaller(t *testing.T) {
	everywhere(t, func(w *world) {
		plain, holder := w.uncached(registry.Config{}), w.cached(registry.Config{})
		for i, ch := range interruptibleChanges() {
			cause, size := []error{context.Canceled, context.DeadlineExceeded}[i%2], []int64{0, cachetest.Bytes}[i/2%2]
			s := ch.start(plain.instance)
			w.interrupt(plain, registry.Config{CacheBytes: size}, s, ch, cause, func() { holder.hold(s) })
			testenv.Eventually(w, "the holder to show "+ch.name, func() bool { return holder.answer(s.token) == plain.answer(s.token) })
		}
	})
}

func TestP9_TheRepeatOfAnInterruptedChangeWaitsForTheCaches(t *testing.T) {
	everywhere(t, func(w *world) {
		plain, repeater := w.uncached(registry.Config{}), w.uncached(registry.Config{})
		slow, _ := w.slowHolder()
		for _, ch := range interruptibleChanges() {
			s := ch.start(repeater.instance)
			before, recalls := plain.answer(s.token), repeater.Recalls()
			w.interrupt(plain, registry.Config{}, s, ch, context.Canceled, func() { slow.hold(s) })
			if err := ch.make(w.ctx, repeater.instance, s); !errors.Is(err, registry.ErrRotated) {
				w.ok(err)
			}
			w.ok(agree("the repeat of "+ch.name, s.token, before, plain, slow))
			equal(w, fmt.Sprint("the repeat of ", ch.name, " has waited"), repeater.Recalls() > recalls, true)
		}
	})
}
