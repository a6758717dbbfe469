package behaviour

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

func TestUserIDsKeysAndAttributeNamesAreOnlyData(t *testing.T) {
	names := []string{
		"{tag}", "}{", "a:b", "a", "a b", " ", "a\x00b", "a\r\nb", "\xff\xfe", "Zoë 张伟 🙂", "*", "%s%d", "m", "A", "'); return 1 --",
		strings.Repeat("n", 4096),
	}
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{MaxPerUser: 1, OnLimit: registry.Reject})
		var sessions []session
		var changes []registry.Change
		for _, name := range append([]string{""}, names...) {
			changes = append(changes, registry.Attr[string](name).To(name))
		}
		for _, name := range names {
			sessions = append(sessions, a.loginAs(fullUser(name), registry.WithKey(name), registry.WithAttributes(changes...)))
		}
		for i, name := range names {
			c, err := b.Lookup(w.ctx, name)
			w.ok(err)
			equal(w, "identity", c.Identity, fullUser(name))
			equal(w, "the number of attributes", len(c.AttributeNames()), len(changes))
			w.ok(errOf(registry.Attr[string](name).Update(w.ctx, c, func(v string) (string, error) { return v + "!", nil })))
			b.lists(name, sessions[i])
			n, err := b.EndUser(w.ctx, name)
			w.ok(err)
			equal(w, "ended", n, 1)
		}
		for i, event := range w.listen(b).once(registry.ReasonRevoked, sessions...) {
			holds(w, event.Conversation, registry.Attr[string](names[i]), names[i]+"!")
			holds(w, event.Conversation, registry.Attr[string](""), "")
		}
	})
}

const blob = registry.Attr[[]byte]("blob")

func manyAttributes(n int) []registry.Change {
	changes := make([]registry.Change, n)
	for i := range changes {
		changes[i] = numbered(i).To(i)
	}
	return changes
}

func memberOfMany(n int) identity.Identity {
	who := user("alice")
	for i := range n {
		who.Memberships = append(who.Memberships, identity.Membership{Type: "member", Group: fmt.Sprint("/org/unit/", i)})
	}
	return who
}

func TestLimitsAreWellAboveRealUse(t *testing.T) {
	everywhere(t, func(w *world) {
		a, b := w.pair(registry.Config{})
		who, large := memberOfMany(2000), bytes.Repeat([]byte{0xa5}, 1<<20)
		s := a.loginAs(who, registry.WithAttributes(manyAttributes(1000)...))
		w.ok(blob.Set(w.ctx, s.Conversation, large))
		c := b.live(s)
		equal(w, "identity", c.Identity, who)
		equal(w, "the number of attributes", len(c.AttributeNames()), 1001)
		holds(w, c, numbered(999), 999)
		got, _, err := blob.Get(c)
		w.ok(err)
		equal(w, "the large value is intact", bytes.Equal(got, large), true)
	})
}

func TestWhatIsTooLargeIsRefusedWithoutACallToRedis(t *testing.T) {
	on(t, []backend{mini}, func(w *world) {
		spy := &commandSpy{}
		a := w.instanceOn(w.hooked(spy), registry.Config{})
		s := a.login("alice")
		spy.names.Clear()
		long, bigSubject := strings.Repeat("n", 4097), user("alice")
		bigSubject.Subject.Data = map[string]string{"k": strings.Repeat("v", 1<<20)}
		for what, err := range map[string]error{
			"value":          blob.Set(w.ctx, s.Conversation, make([]byte, 2<<20)),
			"attribute name": registry.Attr[int](long).Set(w.ctx, s.Conversation, 1),
			"attributes":     errOf2(a.Create(w.ctx, user("alice"), registry.WithAttributes(manyAttributes(2001)...))),
			"memberships":    errOf2(a.Create(w.ctx, memberOfMany(10001))),
			"identity":       a.reg.Identities.Register(w.ctx, memberOfMany(10001)),
			"user ID":        errOf2(a.Create(w.ctx, user(long))),
			"key":            errOf(a.Register(w.ctx, long, user("alice"))),
			"Subject":        errOf2(a.Create(w.ctx, bigSubject)),
			"device":         errOf2(a.Create(w.ctx, user("alice"), registry.WithDevice(registry.Device{UserAgent: long + long}))),
		} {
			if !errors.Is(err, registry.ErrTooLarge) {
				w.Errorf("too large a %s gave %v", what, err)
			}
		}
		for name := range spy.names.Range {
			w.Errorf("%v was sent", name)
		}
	})
}

func TestAFullConversationRefusesMoreAndLosesNothing(t *testing.T) {
	on(t, plainRedis, func(w *world) {
		a := w.instance(registry.Config{})
		s := a.login("alice", registry.WithAttributes(manyAttributes(2000)...))
		w.is(s.Apply(w.ctx, numbered(0).To(-1), note.To("one more")), registry.ErrTooLarge)
		holds(w, a.live(s), numbered(0), 0)
		w.ok(s.Apply(w.ctx, manyAttributes(2000)...), s.Apply(w.ctx, numbered(0).Unset(), note.To("in its place")))

		heavy, value := a.login("bob"), make([]byte, 2<<20-100)
		for i := range 8 {
			w.ok(registry.Attr[[]byte](fmt.Sprint(i)).Set(w.ctx, heavy.Conversation, value))
		}
		w.is(blob.Set(w.ctx, heavy.Conversation, value), registry.ErrTooLarge)
		w.ok(registry.Attr[[]byte]("0").Delete(w.ctx, heavy.Conversation), blob.Set(w.ctx, heavy.Conversation, value))
	})
}

func TestAVisitorWithAFullConversationCanLogIn(t *testing.T) {
	on(t, plainRedis, func(w *world) {
		a := w.instance(registry.Config{})
		visitor := a.visit(registry.WithAttributes(manyAttributes(2000)...))
		c := a.live(a.login("alice", registry.Replacing(visitor.ID), registry.WithAttributes(note.To("the login's own"))))
		holds(w, c, note, "the login's own")
		equal(w, "the number of attributes", len(c.AttributeNames()), 2000)
		equal(w, "warnings of the one left behind", w.log.Count("did not carry over"), 1)
	})
}
