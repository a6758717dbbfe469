package behaviour

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/registry"
)

func namesUpTo(n int) (names []string) {
	for i := range n {
		names = append(names, fmt.Sprint("name", i))
	}
	return names
}

func TestMethodsTagsClassesAndSecretsHaveTheirLimits(t *testing.T) {
	on(t, []backend{mini, server}, func(w *world) {
		a, text := w.instance(registry.Config{}), func(n int) string { return strings.Repeat("x", n) }
		for name, c := range map[string]struct {
			limit int
			with  func(n int) registry.Option
		}{
			"number of methods":   {32, func(n int) registry.Option { return registry.WithMethods(namesUpTo(n)...) }},
			"length of a method":  {1024, func(n int) registry.Option { return registry.WithMethods(text(n)) }},
			"number of tags":      {64, func(n int) registry.Option { return registry.WithTags(namesUpTo(n)...) }},
			"length of a tag":     {1024, func(n int) registry.Option { return registry.WithTags(text(n)) }},
			"length of the class": {1024, func(n int) registry.Option { return registry.WithLimit(text(n), 100_000, registry.Reject) }},
			"secret":              {4096, func(n int) registry.Option { return registry.Repeatable(text(n)) }},
		} {
			s := a.login(name, c.with(c.limit))
			_, _, err := a.Create(w.ctx, user(name), c.with(c.limit+1))
			w.is(err, registry.ErrTooLarge)
			w.mentions(err, name)
			a.lists(name, s)
		}

		s := a.login("alice", registry.WithMethods(namesUpTo(32)...))
		for _, err := range []error{
			errOf2(a.Reauthenticate(w.ctx, s.token, user("alice"), byCode)),
			errOf2(a.Reauthenticate(w.ctx, s.token, withTicket("alice", text(1<<20)))),
			errOf2(a.Reauthenticate(w.ctx, s.token, user("alice"), registry.WithAttributes(note.To(text(3<<20))))),
			errOf2(a.SetIdentity(w.ctx, s.token, withRoles("alice", namesUpTo(10_001)...))),
			errOf2(a.SetIdentity(w.ctx, s.token, user("alice"), registry.WithTags(namesUpTo(65)...))),
			errOf(a.EndTagged(w.ctx, text(1025))), errOf(a.CountTagged(w.ctx, text(1025))), errOf(collect(a.Tagged(w.ctx, text(1025)))),
		} {
			w.is(err, registry.ErrTooLarge)
		}
		a.live(s)
		w.is(errOf2(a.Reauthenticate(w.ctx, registry.Token(text(5000)), user("alice"))), registry.ErrNotFound)
	})
}

func TestAnOptionThatMakesNoSenseIsRefusedWithItsCause(t *testing.T) {
	on(t, []backend{mini}, func(w *world) {
		a, alice := w.instance(registry.Config{}), user("alice")
		admin := a.login("admin")
		for cause, errs := range map[string][]error{
			"method is empty":   {errOf2(a.Create(w.ctx, alice, registry.WithMethods("")))},
			"tag is empty":      {errOf2(a.Create(w.ctx, alice, registry.WithTags(""))), errOf(a.EndTagged(w.ctx, ""))},
			"far in the future": {errOf2(a.Create(w.ctx, alice, registry.AuthenticatedAt(time.Unix(time.Now().UnixMilli(), 0))))},
			"from 1 to 100000":  {errOf2(a.Create(w.ctx, alice, browsers(0, registry.Reject))), errOf2(a.Create(w.ctx, alice, browsers(100_001, registry.Reject)))},
			"policy":            {errOf2(a.Create(w.ctx, alice, browsers(1, 7)))},
			"anonymous":         {errOf2(a.CreateAnonymous(w.ctx, registry.WithTags("acme"))), errOf2(a.CreateAnonymous(w.ctx, browsers(1, registry.Reject)))},
			"no UserID":         {errOf2(a.CreatePending(w.ctx, user(""))), errOf2(a.Impersonate(w.ctx, admin.token, user("")))},
			"at most 1h":        {errOf2(a.CreatePending(w.ctx, alice, registry.WithTimeouts(0, time.Hour+1)))},
			"at most 24h":       {errOf2(a.Impersonate(w.ctx, admin.token, alice, registry.WithTimeouts(0, 24*time.Hour+1)))},
			"WithKey":           {errOf2(a.CreatePending(w.ctx, alice, registry.WithKey("key"))), errOf2(a.Impersonate(w.ctx, admin.token, alice, registry.WithKey("key")))},
		} {
			for _, err := range errs {
				w.mentions(err, cause)
			}
		}
		equal(w, "conversations stored", len(w.keys("*:c:*")), 1)
	})
}
