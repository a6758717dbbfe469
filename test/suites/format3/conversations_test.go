package format3_test

import (
	"context"
	"fmt"
	"testing"
	"time"

	"github.com/rollcall/rollcall/lock"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func TestConversationsOpenWhole(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		a := f.app(plain)
		for _, name := range []string{
			"bare", "long", "classed", "unproved", "single", "peeked", "new visitor", "returned visitor", "settled visitor", "actor", "impersonated",
			"provisional", "completed", "repeated", "followed", "switched", "stepped up", "rotated", "in grace", "cut", "issuer", "locked",
		} {
			f.intact(t, name, a.get(t, name))
		}
		f.intact(t, "classed", assert.Must(a.convs.Lookup(t.Context(), "ticket")))
		f.intact(t, "tokenless", assert.Must(a.convs.Lookup(t.Context(), "session")))
	})
}

func TestASealedConversationNeedsItsKeyRing(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		f.intact(t, "sealed", f.app(sealed).get(t, "sealed"))
		f.appWith(registry.Config{Prefix: sealed}).refuses(t, "sealed", registry.ErrSealed)
	})
}

func TestAPendingLoginKeepsItsTries(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		a := f.app(plain)
		a.refuses(t, "pending", registry.ErrNotFound)
		f.intact(t, "pending", assert.Must(a.convs.PeekPending(t.Context(), f.token("pending"))))
		for i, want := range []error{nil, nil, registry.ErrNoMoreTries} {
			assert.Is(t, fmt.Sprint("try ", 4+i), assert.ErrorOf(a.convs.TryPending(t.Context(), f.token("pending"))), want)
		}
	})
}

func TestARepeatJoinsItsLogin(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		a, ctx := f.app(plain), t.Context()
		token, _, err := a.convs.Create(ctx, user("repeated"), usual(registry.Repeatable("form"))...)
		assert.OK(t, err)
		assert.Equal(t, "the repeated login", token.ID(), f.id("repeated"))

		try := assert.Must(a.convs.TryPending(ctx, f.token("completed before")))
		token, _, err = try.Complete(ctx, provedAgain("completed"), append(secondFactor, registry.WithDevice(laptop), registry.Provisional())...)
		assert.OK(t, err)
		assert.Equal(t, "the repeated completion", token.ID(), f.id("completed"))
	})
}

func TestAProvisionalLoginGivesWayToItsClientsNext(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		a := f.app(plain)
		_, next, err := a.convs.Create(t.Context(), user("provisional"), registry.Provisional(f.id("replaced visitor")))
		assert.OK(t, err)
		a.endedAs(t, "provisional", registry.ReasonReplaced)
		carried, _, err := cart.Get(next)
		assert.OK(t, err)
		same(t, "the cart", carried, items)
	})
}

func TestAnImpersonationEndsWithTheActorsNext(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		a := f.app(plain)
		_, _, err := a.convs.Impersonate(t.Context(), f.token("actor"), user("another"))
		assert.OK(t, err)
		a.refuses(t, "impersonated", registry.ErrNotFound)
	})
}

func TestOnEndIsToldOfActorsAndPendingLogins(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		notices := make(chan registry.Notice, 2)
		a := f.appWith(registry.Config{Prefix: plain, OnEnd: func(_ context.Context, n registry.Notice) { notices <- n }})
		for _, want := range []registry.Notice{{UserID: "impersonated", Actor: "actor"}, {UserID: "pending", Pending: true}} {
			want.ID, want.Reason = f.id(want.UserID), registry.ReasonRevoked
			assert.OK(t, assert.ErrorOf(a.convs.EndUser(t.Context(), want.UserID)))
			assert.Equal(t, "the notice", testenv.Receive(t, "a notice", notices), want)
		}
	})
}

func TestALockIsHeldUntilItsLeaseEnds(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		a, nothing := f.app(plain), func(context.Context, *registry.Conversation) error { return nil }
		c := a.get(t, "locked")
		soon, cancel := context.WithTimeout(t.Context(), 200*time.Millisecond)
		defer cancel()
		assert.Is(t, "taking the lock", lock.Do(soon, a.reg, c, "refresh", time.Minute, nothing), context.DeadlineExceeded)
		f.after(10 * time.Minute)
		assert.OK(t, lock.Do(testenv.Context(t), a.reg, c, "refresh", time.Minute, nothing))
	})
}
