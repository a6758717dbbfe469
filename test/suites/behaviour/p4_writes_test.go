package behaviour

import (
	"fmt"
	"sync/atomic"
	"testing"

	"github.com/rollcall/rollcall/registry"
)

func numbered(i int) registry.Attr[int] { return registry.Attr[int](fmt.Sprint("attr", i)) }

// connect-redis 75
func TestP4_AHundredAttributesWrittenInParallelAreAllThere(t *testing.T) {
	alsoOverTLS(t, func(w *world) {
		a, b := w.pair(registry.Config{})
		s := a.login("alice")
		snapshots := []*registry.Conversation{s.Conversation, b.live(s)}
		w.ok(together(100, func(i int) error { return numbered(i).Set(w.ctx, snapshots[i%2], i) })...)
		stored := b.live(s)
		for i := range 100 {
			holds(w, stored, numbered(i), i)
			holds(w, snapshots[i%2], numbered(i), i)
		}
	})
}

func TestP4_ConcurrentUpdatesAllCount(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{})
		s := a.login("alice")
		snapshots := []*registry.Conversation{s.Conversation, b.live(s)}
		n := w.scaled(60)
		returned := make([]atomic.Bool, n+1)
		w.ok(together(n, func(i int) error {
			v, err := counter.Update(w.ctx, snapshots[i%2], increment)
			if err == nil && returned[v].Swap(true) {
				return fmt.Errorf("two updates returned %d", v)
			}
			return err
		})...)
		holds(w, a.live(s), counter, n)
	})
}

func TestP4_UpdateStartsAgainAfterAnotherWriteAndWritesNothingOnError(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{})
		s := a.login("alice")
		rival := b.live(s)
		var given []int
		w.ok(errOf(counter.Update(w.ctx, s.Conversation, func(n int) (int, error) {
			if given = append(given, n); len(given) == 1 {
				return n + 1, counter.Set(w.ctx, rival, 10)
			}
			return n + 1, nil
		})))
		equal(w, "the values that change was given", given, []int{0, 10})
		holds(w, s.Conversation, counter, 11)

		_, err := counter.Update(w.ctx, s.Conversation, func(int) (int, error) { return 99, errUpstream })
		w.is(err, errUpstream)
		holds(w, b.live(s), counter, 11)
	})
}

func TestP4_SeveralChangesAreMadeAllOrNone(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{})
		s := a.login("alice", registry.WithAttributes(note.To("first"), numbered(0).To(0)))
		w.ok(s.Apply(w.ctx, counter.To(1), note.To("second"), numbered(0).Unset(), counter.To(2)))
		if s.Apply(w.ctx, counter.To(3), registry.Attr[func()]("code").To(func() {})) == nil {
			w.Error("a function was stored")
		}
		for _, c := range []*registry.Conversation{s.Conversation, b.live(s)} {
			equal(w, "names", c.AttributeNames(), []string{"counter", "note"})
			holds(w, c, counter, 2)
			holds(w, c, note, "second")
		}
		w.ok(note.Delete(w.ctx, s.Conversation), note.Delete(w.ctx, s.Conversation))
		equal(w, "names after Delete", b.live(s).AttributeNames(), []string{"counter"})
	})
}

func TestP4_ACallThatIsSentTwiceTakesEffectOnce(t *testing.T) {
	everywhere(t, func(w *world) {
		cfg := registry.Config{MaxPerUser: 2}
		resend := &resender{}
		a, b := w.instanceOn(w.hooked(resend), cfg), w.instance(cfg)
		first, second, s := a.login("alice"), a.login("alice"), a.login("alice")
		b.ended(first, registry.ReasonEvicted)
		b.lists("alice", second, s)

		w.ok(errOf(counter.Update(w.ctx, s.Conversation, increment)))
		holds(w, b.live(s), counter, 1)

		rival := b.live(s)
		var rivalErr error
		var overwritten string
		overwrite := func() {
			_, rivalErr = note.Update(w.ctx, rival, func(old string) (string, error) { overwritten = old; return "later", nil })
		}
		resend.between.Store(&overwrite)
		w.ok(note.Set(w.ctx, s.Conversation, "earlier"), rivalErr)
		equal(w, "what the rival overwrote between the two runs", overwritten, "earlier")
		holds(w, b.live(s), note, "later")

		var err error
		s.token, err = a.Rotate(w.ctx, s.token, 0)
		w.ok(err)
		b.live(s)

		n, err := a.EndUser(w.ctx, "alice")
		w.ok(err)
		equal(w, "ended", n, 2)
		logouts := w.listen(a)
		logouts.once(registry.ReasonEvicted, first)
		logouts.once(registry.ReasonRevoked, second, s)
	})
}

func TestP4_AVisitorsWriteDuringTheLoginIsCarriedOver(t *testing.T) {
	everywhere(t, func(w *world) {
		pause := &resender{}
		a, b := w.instanceOn(w.hooked(pause), registry.Config{}), w.instance(registry.Config{})
		visitor := b.visit(registry.WithAttributes(note.To("early"), numbered(0).To(0)))
		var writeErr error
		write := func() { writeErr = visitor.Apply(w.ctx, note.To("late"), counter.To(1), numbered(0).Unset()) }
		pause.between.Store(&write)
		s := a.login("alice", registry.Replacing(visitor.ID))
		w.ok(writeErr)
		for _, c := range []*registry.Conversation{s.Conversation, b.live(s)} {
			equal(w, "names", c.AttributeNames(), []string{"counter", "note"})
			holds(w, c, note, "late")
		}
	})
}
