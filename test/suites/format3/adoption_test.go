package format3_test

import (
	"context"
	"net/http"
	"testing"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

// adopting takes a request's path for the user of its old session.
func (a app) adopting(t *testing.T) *httpsession.Manager {
	return assert.Must(httpsession.NewAdopting(t.Context(), a.reg, httpsession.Config{}, httpsession.Adoption{
		Read: func(r *http.Request) (httpsession.OldSession, error) {
			return httpsession.OldSession{ID: "old session", UserID: r.URL.Path[1:], AuthenticatedAt: firstProof}, nil
		},
		Destroy:  func(http.ResponseWriter, *http.Request) error { return nil },
		Identity: func(_ context.Context, name string) (identity.Identity, error) { return user(name), nil },
		MaxAge:   time.Hour,
	}))
}

func TestOldSessionsLeadToTheirConversations(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		m := f.app(moving).adopting(t)
		for _, name := range []string{"adopted", "tied"} {
			assert.Equal(t, name, visit(m, f.jars[name], "/"+name), served(f.id(name)))
		}
		assert.Equal(t, "the adopted session alone", visit(m, webtest.Jar{}, "/adopted"), served(f.id("adopted")))
		assert.Equal(t, "the tied session alone", visit(m, webtest.Jar{}, "/tied").id, "")
	})
}

func TestRevocationsKeepOldSessionsOut(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		// Everyone was revoked first, and later a user and a tag.
		between := registry.AuthenticatedAt(f.moment("between revocations"))
		adopter := assert.Must(f.app(evicting).convs.BeginAdoption(t.Context(), time.Hour))
		adopt := func(name string, opts ...registry.Option) error {
			_, _, err := adopter.Adopt(t.Context(), "old session", user(name), opts...)
			return err
		}
		assert.Equal(t, "everyone", reasonOf(adopt("other", registry.AuthenticatedAt(firstProof))), registry.ReasonRevoked)
		assert.Equal(t, "a user", reasonOf(adopt("revoked", between)), registry.ReasonRevoked)
		assert.Equal(t, "a tag", reasonOf(adopt("other", between, registry.WithTags(acme))), registry.ReasonRevoked)
		assert.OK(t, adopt("other", between))

		assert.Equal(t, "a user, where Redis does not evict", visit(f.app(moving).adopting(t), webtest.Jar{}, "/revoked").ended, registry.ReasonRevoked)
	})
}
