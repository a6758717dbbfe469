package behaviour

import (
	"strings"
	"testing"

	"github.com/rollcall/rollcall/registry"
)

func TestP4_OfPopsThatRaceOneGetsTheValue(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(w.sealing("k"))
		s := a.login("alice", registry.WithAttributes(note.To("stale")))
		snapshots := []*registry.Conversation{a.live(s), b.live(s), a.live(s), b.live(s)}
		w.ok(note.Set(w.ctx, s.Conversation, "saved"))
		got := make([]string, len(snapshots))
		w.ok(together(len(got), func(i int) (err error) {
			got[i], _, err = note.Pop(w.ctx, snapshots[i])
			return err
		})...)
		equal(w, "what they got", strings.Join(got, ""), "saved")
		for _, c := range append(snapshots, a.live(s)) {
			equal(w, "attributes", len(c.AttributeNames()), 0)
		}
	})
}

func TestPopSendsNothingForNoValueAndKeepsOneThatDoesNotFit(t *testing.T) {
	everywhere(t, func(w *world) {
		a, commands := w.counted()
		s := a.login("alice", registry.WithAttributes(note.To("text")))
		equal(w, "commands", commands(func() {
			for _, c := range []*registry.Conversation{s.Conversation, nil} {
				_, found, err := counter.Pop(w.ctx, c)
				w.ok(err)
				equal(w, "found", found, false)
			}
		}), 0)
		w.mentions(errOf2(registry.Attr[int](note).Pop(w.ctx, s.Conversation)), `"note"`)
		holds(w, a.live(s), note, "text")
		w.ok(a.End(w.ctx, s.ID))
		w.endedAs(errOf2(note.Pop(w.ctx, s.Conversation)), registry.ReasonLogout)
	})
}
