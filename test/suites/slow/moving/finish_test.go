package moving

import (
	"errors"
	"net/http"
	"sync"
	"testing"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
)

func (f *fleet) together(n int, do func(i int)) {
	var wg sync.WaitGroup
	for i := range n {
		wg.Go(func() { do(i) })
	}
	wg.Wait()
}

func TestALogoutThatOnlyAnOldInstanceSawHoldsAfterTheMove(t *testing.T) {
	eachLibrary(t, registry.Config{}, func(f *fleet) {
		var in, out []visitor
		for _, steps := range f.arrivals() {
			in, out = append(in, f.after(steps)), append(out, f.after(steps))
		}
		renewed, admin := f.after(f.arrivals()[0]), f.after(f.arrivals()[0])
		renewed.sees(f.old+"/renew", "")
		admin.sees(f.moving+"/impersonate?user=carol", "")
		in = append(in, renewed, f.after([]string{f.old + "/login?user=Alice", f.moving + "/who"}), f.after([]string{f.moving + "/login-last?user=alice"}))
		out = append(out, admin)
		for _, b := range out {
			b.sees(f.old+"/logout", "")
		}

		f.finish(len(out))
		f.finish(0)
		for _, b := range out {
			b.is("", f.last, f.moving)
		}
		for _, b := range in {
			b.is("alice", f.last, f.moving, f.last)
		}
		f.conversations("alice", len(in))
		f.conversations("carol", 0)
	})
}

func TestACopyUnderAPreviousIDDoesNotPassForASessionThatWasLoggedOut(t *testing.T) {
	eachLibrary(t, registry.Config{}, func(f *fleet) {
		b := f.after(f.arrivals()[0])
		b.copied().during(func() { b.sees(f.old+"/renew", "") })
		b.is("alice", f.moving)
		b.sees(f.old+"/logout", "")
		f.finish(1)
		b.is("", f.last)
	})
}

func TestAfterTheFinishAConversationOutlivesItsSession(t *testing.T) {
	eachLibrary(t, registry.Config{}, func(f *fleet) {
		b := f.after(f.arrivals()[0])
		f.finish(0)
		b.copied().sees(f.old+"/logout", "") // as when it idles out while only the last kind of instance is used
		b.is("alice", f.moving, f.last)

		other := f.after(f.arrivals()[0])
		f.finish(0)
		other.sees(f.last+"/logout", "")
		other.is("", f.moving, f.old)
	})
}

func TestAFaultyListOfSessionsLogsNobodyOutOfStepTwo(t *testing.T) {
	eachLibrary(t, registry.Config{}, func(f *fleet) {
		b, down := f.after(f.arrivals()[0]), errors.New("the store is down")
		_, err := f.sessions.FinishAdoption(f.Context(), func(func(*http.Request) error) error { return down })
		assert.Is(f.T, "a list that fails", err, down)
		b.is("alice", f.last)

		ended, err := f.sessions.FinishAdoption(f.Context(), func(func(*http.Request) error) error { return nil })
		assert.OK(f.T, err)
		assert.Equal(f.T, "what an empty list ended", ended, 1)
		b.is("alice", f.moving, f.last)

		plain, err := httpsession.New(f.registry(registry.Config{}), httpsession.Config{})
		assert.OK(f.T, err)
		if _, err := f.lib.finish(f.Context(), plain); err == nil {
			f.Error("a Manager that does not adopt has finished")
		}
	})
}

func TestAnOldSessionDoesNotUndoALaterLoginOnTheLastKindOfInstance(t *testing.T) {
	eachLibrary(t, registry.Config{}, func(f *fleet) {
		b := f.loggedInAgo("alice", "1m")
		b.sees(f.last+"/login?user=bob", "")
		b.is("bob", f.moving, f.last)
		b.is("", f.old)
	})
}

func TestAnImpersonationEndsWithItsActorsOldSession(t *testing.T) {
	eachLibrary(t, registry.Config{}, func(f *fleet) {
		for _, steps := range f.arrivals() {
			b := f.after(steps)
			b.sees(f.moving+"/impersonate?user=carol", "")
			b.sees(f.old+"/renew", "")
			b.is("carol", f.moving2, f.moving)
			b.sees(f.old+"/logout", "")
			copied := b.copied()
			b.is("", f.moving2)
			f.conversations("carol", 0)
			f.conversations("alice", 0)
			copied.is("", f.last)
		}
	})
}

func TestAVisitorsFirstRequestsInParallelShareOneCart(t *testing.T) {
	eachLibrary(t, registry.Config{}, func(f *fleet) {
		b := f.after([]string{f.old + "/put?items=tea"})
		var tokens sync.Map
		f.together(30, func(i int) {
			token, _ := b.copied().get([]string{f.moving, f.moving2}[i%2] + "/token")
			tokens.Store(token, true)
		})
		n := 0
		for token := range tokens.Range {
			n++
			c, err := f.admin.Get(f.Context(), registry.Token(token.(string)))
			assert.OK(f.T, err)
			items, _, err := cart.Get(c)
			assert.OK(f.T, err, f.admin.End(f.Context(), c.ID))
			assert.Equal(f.T, "the cart", items, "tea")
		}
		if n > 2 { // they may straddle the end of a half-minute
			f.Errorf("the requests got %d tokens", n)
		}
		b.sees(f.moving+"/put?items=milk", "") // an end is final, so this is another conversation
		b.sees(f.last+"/cart", "milk")
	})
}

func TestAFormOfAnImpersonationDoesNotRunAsItsActorWhoIsAdoptedAfresh(t *testing.T) {
	eachLibrary(t, registry.Config{}, func(f *fleet) {
		b := f.after(append(f.arrivals()[0], f.moving+"/impersonate?user=carol"))
		_, err := f.sessions.FinishAdoption(f.Context(), func(func(*http.Request) error) error { return nil })
		assert.OK(f.T, err) // the actor's conversation is now as after its idle timeout
		for range 2 {
			b.browser.Post(f.moving+"/member", nil).Want(http.StatusConflict, "")
		}
		b.get(f.moving+"/who", "Sec-Fetch-Mode", "navigate", "Sec-Fetch-Dest", "document")
		b.browser.Post(f.moving+"/member", nil).Want(http.StatusOK, "passed")
		b.is("alice", f.moving)
	})
}
