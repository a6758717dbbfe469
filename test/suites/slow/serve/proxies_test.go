//go:build unix

package serve

import (
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

// echo is an app that tells what it got, with every header that might be Rollcall's unless that is empty.
func echo(w http.ResponseWriter, r *http.Request) {
	body, _ := io.ReadAll(r.Body)
	fmt.Fprintf(w, "app: %s %s %q", r.Method, r.RequestURI, body)
	if cookies := strings.Join(r.Header["Cookie"], "|"); cookies != "" {
		fmt.Fprintf(w, " Cookie=%s", cookies)
	}
	for name, values := range r.Trailer {
		r.Header[name] = append(r.Header[name], values...)
	}
	for _, name := range slices.Sorted(maps.Keys(r.Header)) {
		if value := strings.Join(r.Header[name], "|"); strings.HasPrefix(strings.ToLower(name), "rollcall") && value != "" {
			fmt.Fprintf(w, " %s=%s", name, value)
		}
	}
}

// user is someone who is logged in, and what the app should be told of them.
type user struct {
	token   registry.Token
	headers string
}

func (u user) cookie(more ...string) []string {
	return append([]string{"Cookie", "__Host-rollcall=" + string(u.token)}, more...)
}

var spellings = []string{
	"Rollcall-User", "Rollcall-Roles", "Rollcall-Memberships", "Rollcall-Conversation", "Rollcall-Actor",
	"rollcall-roles", "ROLLCALL-ROLES", "Rollcall_Roles", "rollcall_user", "Rollcall.Roles", "Rollcall-Tenant", "rOLLCALL_tenant",
}

func TestBehindEachProxy(t *testing.T) {
	t.Parallel()
	redis := redistest.Start(t)
	reg := newRegistry(t, redis, "")
	app := httptest.NewServer(http.HandlerFunc(echo))
	t.Cleanup(app.Close)
	login := func(t *testing.T, who identity.Identity, headers string) user {
		token, c, err := reg.Conversations.Create(t.Context(), who)
		assert.OK(t, err)
		return user{token, fmt.Sprintf(" Rollcall-Conversation=%s %s", c.ID, headers)}
	}
	bob := login(t, identity.Identity{UserID: "bob"}, "Rollcall-User=bob")
	zoe := login(t, identity.Identity{UserID: "Zoë {http.request.uri}", Roles: []string{"night shift", "a,b"}, Memberships: []identity.Membership{{Type: "manager", Group: "/sales"}}},
		"Rollcall-Memberships=manager:%2Fsales Rollcall-Roles=night%20shift,a%2Cb Rollcall-User=Zo%C3%AB%20%7Bhttp.request.uri%7D")
	many := login(t, identity.Identity{UserID: "many", Roles: slices.Repeat([]string{"some-role"}, 1200)}, "")
	token, c, err := reg.Conversations.Impersonate(t.Context(), bob.token, identity.Identity{UserID: "carol"})
	assert.OK(t, err)
	asCarol := user{token, fmt.Sprintf(" Rollcall-Actor=bob Rollcall-Conversation=%s Rollcall-User=carol", c.ID)}

	// The library's handler, unlike the command, refuses only the names that it does not set, so it shows what a proxy removes by itself.
	sessions, err := httpsession.New(reg, httpsession.Config{})
	assert.OK(t, err)
	lenient := httptest.NewServer(sessions.ForwardAuth(nil))
	t.Cleanup(lenient.Close)
	rollcall := startServe(t, redis, []string{"ROLLCALL_SIGNING_KEYS=" + newSigningKey("EC")}, "--login-url", "/login", "--trusted-origin", "https://www.example.test")

	fronts := map[string]string{}
	for name := range proxies {
		fronts[name] = testenv.FreeAddress(t)
		startProxy(t, name, fronts[name], rollcall.listen, app.Listener.Addr().String())
	}
	each := func(what string, test func(t *testing.T, proxy, front string)) {
		for name, front := range fronts {
			t.Run(what+"/"+name, func(t *testing.T) { test(t, name, "http://"+front) })
		}
	}
	const reached = `app: GET / ""`

	each("the app learns who it is", func(t *testing.T, _, front string) {
		assert.Equal(t, "a form", webtest.Send(t, "POST", front+"/a%2Fb?role=x&q=1", "form", zoe.cookie()...).Body, `app: POST /a%2Fb?role=x&q=1 "form"`+zoe.headers)
		assert.Equal(t, "no roles", webtest.Send(t, "GET", front, "", bob.cookie()...).Body, reached+bob.headers)
		assert.Equal(t, "many roles", strings.Count(webtest.Send(t, "GET", front, "", many.cookie()...).Body, "some-role"), 1200)
	})
	each("a service gets its JWT, and never the client's", func(t *testing.T, _, front string) {
		signed := webtest.Send(t, "GET", "http://"+rollcall.listen+"/auth?audience=orders", "", bob.cookie()...).Header.Get("Rollcall-Jwt")
		webtest.Send(t, "GET", front+"/orders/", "", bob.cookie()...).Want(200, " Rollcall-Jwt="+signed+" Rollcall-User=bob")
		for _, name := range []string{"Rollcall-Jwt", "Rollcall-Provider-Token"} {
			if got := webtest.Send(t, "GET", front, "", bob.cookie(name, signed)...); got.Status != 403 && got.Body != reached+bob.headers {
				t.Errorf("with %s: %d %s", name, got.Status, got.Body)
			}
		}
	})
	each("too many roles are never cut short", func(t *testing.T, _, front string) {
		with := func(n int) webtest.Page {
			return webtest.Send(t, "GET", front, "", login(t, identity.Identity{UserID: "more", Roles: slices.Repeat([]string{"some-role-of-twenty"}, n)}, "").cookie()...)
		}
		assert.Equal(t, "roles within the limit", strings.Count(with(2400).Body, "some-role"), 2400)
		assert.Equal(t, "the status beyond it", with(2500).Status, 403)
	})
	each("the app gets its own cookies and none of Rollcall's", func(t *testing.T, _, front string) {
		const own = `theme="{http.request.uri} $uri"; cart=1`
		got := webtest.Send(t, "GET", front, "", "Cookie", own+"; __Host-rollcall.0123abcd="+string(bob.token)+"; __Host-rollcall="+string(bob.token))
		assert.Equal(t, "the app's answer", got.Body, reached+" Cookie="+own+bob.headers)
	})
	each("a route's login may be optional", func(t *testing.T, _, front string) {
		const blog = `app: GET /blog/a ""`
		assert.Equal(t, "a user", webtest.Send(t, "GET", front+"/blog/a", "", bob.cookie()...).Body, blog+bob.headers)
		assert.Equal(t, "a visitor", webtest.Send(t, "GET", front+"/blog/a", "").Body, blog)
		if got := webtest.Send(t, "GET", front+"/blog/a", "", "Rollcall-User", "forged"); got.Status != 403 && got.Body != blog {
			t.Errorf("a forged header: %d %s", got.Status, got.Body)
		}
		for _, path := range []string{"/blog/../a", "/a/../blog/b", "/a/%2e%2e/blog/b", "/blog/..;/a", "/blog/..%2fa"} {
			if got := webtest.Send(t, "GET", front+path, ""); got.Status == 200 && got.Body != `app: GET /blog/b ""` {
				t.Errorf("%s: %s", path, got.Body)
			}
		}
		for _, path := range []string{"/admin/?login=none", "/admin", "/Admin/a", "//admin/a"} {
			assert.Equal(t, path, webtest.Send(t, "GET", front+path, "", bob.cookie()...).Status, 403)
		}
	})
	each("a preflight passes, and a service worker's navigation is sent to log in", func(t *testing.T, _, front string) {
		cors := []string{"Origin", "https://other.test", "Access-Control-Request-Method", "PUT", "X-Forwarded-Method", "OPTIONS", "Sec-Fetch-Mode", "cors"}
		assert.Equal(t, "a preflight", webtest.Send(t, "OPTIONS", front+"/admin/", "", bob.cookie(cors...)...).Body, `app: OPTIONS /admin/ ""`)
		assert.Equal(t, "a GET that calls itself one", webtest.Send(t, "GET", front, "", cors...).Status, 401)
		for mode, want := range map[string]int{"same-origin": 303, "navigate": 303, "cors": 401} {
			assert.Equal(t, mode, webtest.Send(t, "GET", front, "", "Sec-Fetch-Mode", mode, "Sec-Fetch-Dest", "empty", "Accept", "text/html,*/*").Status, want)
		}
	})
	each("a large upload and its large answer arrive whole", func(t *testing.T, _, front string) {
		body := strings.Repeat("x", 8<<20)
		got := webtest.Send(t, "POST", front+"/blog/", body, bob.cookie()...)
		assert.Equal(t, "the status and the bytes", fmt.Sprint(got.Status, len(got.Body)), fmt.Sprint(200, len(`app: POST /blog/ ""`+body+bob.headers)))
	})
	each("others are turned away", func(t *testing.T, _, front string) {
		ended := login(t, identity.Identity{UserID: "dave"}, "")
		assert.OK(t, reg.Conversations.End(t.Context(), ended.token.ID()))
		got := webtest.Send(t, "GET", front+"/a%20b?c=1&d=2", "", ended.cookie("X-Forwarded-Uri", "/forged", "X-Forwarded-Method", "POST")...)
		assert.Equal(t, "a page", fmt.Sprint(got.Status, got.Header.Get("Location")), "303/login?next=%2Fa%2520b%3Fc%3D1%26d%3D2")
		webtest.Send(t, "POST", front, "form", "Accept", "text/html", "Referer", front+"/edit?a=1").Want(401, `href="/edit?a=1"`)
		assert.Equal(t, "an API's client", webtest.Send(t, "GET", front, "", "Accept", "application/json").Status, 401)
		assert.Equal(t, "a WebSocket", webtest.Send(t, "GET", front, "", "Sec-Fetch-Mode", "websocket", "Connection", "Upgrade", "Upgrade", "websocket").Status, 401)
	})
	each("another origin does not act as the user", func(t *testing.T, _, front string) {
		socket := []string{"Connection", "Upgrade", "Upgrade", "websocket", "Sec-WebSocket-Version", "13"}
		for origin, want := range map[string]int{front: 200, "https://www.example.test": 200, "https://blog.example.test": 403} {
			assert.Equal(t, "a form from "+origin, webtest.Send(t, "POST", front, "form", bob.cookie("Origin", origin)...).Status, want)
			assert.Equal(t, "a WebSocket from "+origin, webtest.Send(t, "GET", front, "", append(bob.cookie("Origin", origin), socket...)...).Status, want)
			assert.Equal(t, "a read from "+origin, webtest.Send(t, "GET", front, "", bob.cookie("Origin", origin)...).Status, 200)
		}
	})
	each("nor does the page of an impersonation that has ended", func(t *testing.T, _, front string) {
		admin := login(t, identity.Identity{UserID: "erin"}, "")
		ended, c, err := reg.Conversations.Impersonate(t.Context(), admin.token, identity.Identity{UserID: "frank"})
		assert.OK(t, err)
		assert.OK(t, reg.Conversations.End(t.Context(), c.ID))
		send := func(method string) int {
			return webtest.Send(t, method, front, "", "Cookie", "__Host-rollcall="+string(ended)+"; __Host-rollcall-actor="+string(admin.token)).Status / 100
		}
		assert.Equal(t, "a form, a page and a form", fmt.Sprint(send("POST"), send("GET"), send("POST")), "4 2 2")
	})
	each("a client's headers never reach the app", func(t *testing.T, proxy, front string) {
		for _, name := range spellings {
			removed := proxy == "caddy" || proxy == "nginx" && strings.ContainsAny(name, "_.") // as docs/serve.md says
			got := webtest.Send(t, "GET", front, "", bob.cookie(name, "forged", name, "forged")...)
			if removed && got.Body != reached+bob.headers || !removed && got.Status != 403 {
				t.Errorf("with %s: %d %s", name, got.Status, got.Body)
			}
			if got = webtest.Send(t, "GET", front, "", bob.cookie(name, "forged", "Connection", name)...); got.Status != 403 && got.Body != reached+bob.headers {
				t.Errorf("with %s, named in Connection: %d %s", name, got.Status, got.Body)
			}
		}
	})
	each("nor does a trailer", func(t *testing.T, _, front string) {
		r, err := http.NewRequestWithContext(t.Context(), http.MethodPost, front, io.MultiReader(strings.NewReader("form")))
		assert.OK(t, err)
		r.Header.Set("Cookie", bob.cookie()[1])
		r.Trailer, r.Close = http.Header{"Rollcall-Roles": {"forged"}}, true
		resp, err := new(http.Transport).RoundTrip(r)
		assert.OK(t, err)
		defer resp.Body.Close()
		body, err := io.ReadAll(resp.Body)
		assert.OK(t, err)
		assert.Equal(t, "the app's answer", string(body), `app: POST / "form"`+bob.headers)
	})
	each("a client cannot remove Rollcall's", func(t *testing.T, _, front string) {
		for _, headers := range [][]string{
			{"Connection", "Rollcall-Actor"}, {"Connection", "close, rollcall-actor,ROLLCALL-USER"}, {"Connection", "keep-alive", "Connection", "Rollcall-Actor"},
			{"Connection", "Upgrade, Rollcall-Actor", "Upgrade", "websocket"},
		} {
			assert.Equal(t, fmt.Sprint(headers), webtest.Send(t, "GET", front, "", asCarol.cookie(headers...)...).Body, reached+asCarol.headers)
		}
	})
	each("only the login's routes are public", func(t *testing.T, _, front string) {
		for _, path := range []string{"/metrics", "/introspect", "/readyz", "/.rollcall/metrics", "/.rollcall/../metrics", "/.rollcall/%2e%2e/metrics", "/.rollcall-auth"} {
			if got := webtest.Send(t, "GET", front+path, "", bob.cookie()...); got.Status/100 == 2 && !strings.HasPrefix(got.Body, "app:") {
				t.Errorf("%s: %d %.100s", path, got.Status, got.Body)
			}
		}
	})
	each("a client cannot put a question of its own", func(t *testing.T, _, front string) {
		for _, path := range []string{"/envoy/cookies=keep&any_role=night%20shift&any_role=%2f..%2f..%2f.rollcall%2fx/", "/auth/../.rollcall/x", "/.rollcall/../auth?cookies=keep"} {
			got := webtest.Send(t, "GET", front+path, "", zoe.cookie()...)
			assert.Equal(t, path, got.Header.Get("Cookie")+got.Header.Get("Rollcall-User"), "")
		}
	})
	each("nor have Rollcall set a cookie", func(t *testing.T, _, front string) {
		for _, path := range []string{"/again", "/.rollcall/again", "/.rollcall/../again", "/again/../.rollcall/x"} {
			got := webtest.Send(t, "POST", front+path, "", "Rollcall-Again", "Location=/&Set-Cookie=forged%3D1")
			assert.Equal(t, path, got.Header.Get("Set-Cookie"), "")
		}
	})
	each("by itself the proxy removes", func(t *testing.T, proxy, _ string) {
		front := testenv.FreeAddress(t)
		startProxy(t, proxy, front, lenient.Listener.Addr().String(), app.Listener.Addr().String())
		for _, name := range spellings {
			got := webtest.Send(t, "GET", "http://"+front, "", bob.cookie(name, "forged")...)
			if proxy != "caddy" && name == "Rollcall-Tenant" {
				assert.Equal(t, name, got.Status, 403)
			} else {
				assert.Equal(t, name, got.Body, reached+bob.headers)
			}
		}
	})

	assert.OK(t, redis.Admin().Do(t.Context(), "acl", "setuser", "default", "-hgetall").Err())
	each("a failure of Redis is 503", func(t *testing.T, _, front string) {
		assert.Equal(t, "status", webtest.Send(t, "GET", front, "", bob.cookie()...).Status, 503)
	})
	rollcall.Kill()
	each("without Rollcall nobody gets in", func(t *testing.T, _, front string) {
		assert.Equal(t, "the class of the status", webtest.Send(t, "GET", front, "", bob.cookie()...).Status/100, 5)
	})
}
