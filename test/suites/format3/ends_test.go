package format3_test

import (
	"context"
	"testing"
	"time"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func TestTombstonesSayWhy(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		a, ctx := f.app(ended), t.Context()
		for _, reason := range []registry.Reason{registry.ReasonLogout, registry.ReasonRevoked, registry.ReasonEvicted, registry.ReasonReplaced, registry.ReasonStolen} {
			a.endedAs(t, "tombstone "+string(reason), reason)
		}
		got, _ := registry.EndCause(assert.ErrorOf(a.convs.Get(ctx, f.token("tombstone revoked"))))
		assert.Equal(t, "the cause", got, cause)
		assert.Equal(t, "the end of a key", reasonOf(assert.ErrorOf(a.convs.LookupOrRegister(ctx, "ended key", user("tombstone logout")))), registry.ReasonLogout)
	})
}

func TestAMarkedAllowanceRefusesUnknownKeys(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		for name, want := range map[string]error{"flooder": registry.ErrNotFound, "another": nil} {
			assert.Is(t, name, assert.ErrorOf(f.app(flooded).convs.LookupOrRegister(t.Context(), "key of "+name, user(name))), want)
		}
	})
}

// logout is what a listener must be told of the conversation with that name.
type logout struct {
	name    string
	reason  registry.Reason
	cause   registry.Cause
	attempt int
}

// delivers runs a group's listener until the group has finished those logouts.
func (a app) delivers(t *testing.T, group string, logouts ...logout) {
	t.Helper()
	events := make(chan registry.Ended, 16)
	listener := expiry.Listener{Registry: a.reg, Group: group, Logout: func(_ context.Context, e registry.Ended) error {
		events <- e
		return nil
	}}
	stop, got := testenv.Background(t, listener.Run), map[registry.ID]registry.Ended{}
	for range logouts {
		e := testenv.Receive(t, "a logout of "+group, events)
		got[e.ID] = e
	}
	stop()
	assert.Equal(t, "the further logouts of "+group, len(events), 0)
	for _, want := range logouts {
		e, ok := got[a.id(want.name)]
		if !ok {
			t.Fatalf("%s did not get the logout of %s", group, want.name)
		}
		a.intact(t, want.name, e.Conversation)
		assert.Equal(t, "the logout for "+group, logout{want.name, e.Reason, e.Cause, e.Attempt}, want)
		if !e.Last || e.DataLost || e.At.Before(e.Created) || e.At.After(a.moment("written")) {
			t.Errorf("%s got the logout of %s as %+v", group, want.name, e)
		}
	}
}

func TestOneGroupGetsItsLogouts(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		f.app(ended).delivers(t, "default", logout{"queued", registry.ReasonRevoked, cause, 1}, logout{"expired", registry.ReasonIdle, registry.Cause{}, 1})
	})
}

func TestEachGroupGetsWhatItHadNotFinished(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		a, attempt := f.app(grouped), func(name string, n int) logout { return logout{name, registry.ReasonLogout, cause, n} }
		f.after(5 * time.Minute) // leases and pauses are over
		a.delivers(t, "billing", attempt("failed", 2), attempt("stuck", 1))
		a.delivers(t, "chat", attempt("stuck", 2))
		a.delivers(t, "default", attempt("half done", 1), attempt("failed", 1), attempt("stuck", 1))
		for _, name := range []string{"half done", "failed", "stuck"} {
			a.endedAs(t, name, registry.ReasonLogout)
			key := record.NewKeys(grouped, 0).Conversation(record.ID(f.id(name))).Name
			assert.Equal(t, "whether the last group has left the cart of "+name, assert.Must(f.client.HExists(t.Context(), key, "acart").Result()), false)
		}
	})
}

func TestWhatACacheHasLeftIsClearedUp(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		a, ctx := f.app(cached), t.Context()
		recalls := func() int { return len(assert.Must(f.client.Keys(ctx, cached+":*:recalls").Result())) }
		assert.Equal(t, "the lists of recalls", recalls(), 1)
		testenv.Background(t, func(ctx context.Context) error { // the cache's lease has to run out
			for passed := time.Duration(0); link.Sleep(ctx, 10*time.Millisecond); f.after(passed) {
				passed += 50 * time.Millisecond
			}
			return nil
		})
		c := a.get(t, "held")
		f.intact(t, "held", c)
		assert.OK(t, cart.Delete(ctx, c))
		assert.Equal(t, "whether a write came before the lease's end", f.client.Time(ctx).Val().Before(f.moment("lease ends")), false)
		a.endedAs(t, "unrecalled", registry.ReasonLogout)
		assert.OK(t, assert.ErrorOf(a.convs.EndUser(ctx, "unrecalled")))
		testenv.Eventually(t, "the revocation to finish the recall", func() bool { return recalls() == 0 })
	})
}
