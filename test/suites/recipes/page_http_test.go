package recipes

import (
	"context"
	"net/http"
	"net/netip"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

// All below is the Go of docs/http.md, but for the cross-site login, which test/suites/slow/examples runs in a browser.

func guarded(reg *registry.Registry, shop, admin http.Handler) (http.Handler, error) {
	sessions, err := httpsession.New(reg, httpsession.Config{LoginURL: "/login"})
	if err != nil {
		return nil, err
	}
	mux := http.NewServeMux()
	mux.Handle("/", shop) // for everyone
	mux.Handle("/admin/", sessions.RequireRole("admins")(admin))
	return http.NewCrossOriginProtection().Handler(sessions.Wrap(mux)), nil
}

func userName(r *http.Request) string {
	if c, ok := registry.FromContext(r.Context()); ok && !c.Anonymous() {
		return c.Identity.UserID
	}
	return "a visitor"
}

func trusting(reg *registry.Registry, app http.Handler) (http.Handler, error) {
	protection := http.NewCrossOriginProtection()
	if err := protection.AddTrustedOrigin("https://www.example.com"); err != nil {
		return nil, err
	}
	sessions, err := httpsession.New(reg, httpsession.Config{CrossOrigin: protection})
	if err != nil {
		return nil, err
	}
	return protection.Handler(sessions.Wrap(app)), nil
}

var behindProxy = httpsession.Config{TrustedProxies: []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}}

var config = httpsession.Config{NoRenew: func(r *http.Request) bool { return r.URL.Path == "/inbox/poll" }}

func stream(ctx context.Context, c *registry.Conversation, news <-chan string, send func(string) error) error {
	ctx, cancel := reg.Conversations.Watch(ctx, c)
	defer cancel()
	for {
		select {
		case item := <-news:
			if err := send(item); err != nil {
				return err
			}
		case <-ctx.Done():
			if reason, ok := registry.EndReason(context.Cause(ctx)); ok {
				return send("signed out: " + string(reason))
			}
			return context.Cause(ctx)
		}
	}
}

func behindContainer(app http.Handler, users identity.Authenticator) (http.Handler, error) {
	filter, err := sessions.WrapUpstream(httpsession.Upstream{
		Login: func(r *http.Request) (httpsession.UpstreamLogin, bool) {
			s, ok := containerSession(r)
			return httpsession.UpstreamLogin{SessionID: s.ID, UserID: s.User, At: s.LoggedIn}, ok
		},
		Identity: users.CreateIdentity,
		Ended:    endContainerSession,
	})
	if err != nil {
		return nil, err
	}
	return filter(app), nil
}
