package serve

import (
	"encoding/base64"
	"errors"
	"fmt"
	"math"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/codec"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

const inactive = `{"active":false}`

// forged has a genuine token's public ID, and another secret.
func (s site) forged(token registry.Token) registry.Token {
	other, _ := s.login(bob)
	return registry.Token(token.ID()) + other[len(other.ID()):]
}

func TestIntrospectionShowsIdentityTagsDeadlinesAndOnlyTheNamedAttributes(t *testing.T) {
	s := newSite(t, registry.Config{})
	r := s.serve(nil, "--attribute=cart", "--attribute=absent", "--attribute=odd")
	type item struct {
		SKU   string `json:"sku"`
		Count int    `json:"count"`
	}
	token, c := s.login(alice, registry.WithTags("tenant:acme"), registry.WithMethods("pwd", "otp"), registry.WithAttributes(
		registry.Attr[[]item]("cart").To([]item{{"tea", 2}}), registry.Attr[string]("card").To("4111"),
		registry.Attr[map[int]float64]("odd").To(map[int]float64{7: math.Inf(1)}),
	))
	got := r.ask("/introspect", token, "token_type_hint=refresh_token")
	assert.Equal(t, "type", got.Header.Get("Content-Type"), "application/json")
	assert.Equal(t, "caching", got.Header.Get("Cache-Control"), "no-store")
	at := c.Created.Unix()
	sameJSON(t, got.Body, fmt.Sprintf(`{"active": true, "sub": "alice", "conversation": %q, "roles": ["admins"],
		"memberships": [{"type": "manager", "group": "/sales"}], "tags": ["tenant:acme"], "amr": ["otp", "pwd"],
		"iat": %d, "auth_time": %[2]d, "exp": %d, "max_exp": %d,
		"attributes": {"cart": [{"sku": "tea", "count": 2}], "odd": {"7": "+Inf"}}}`, c.ID, at, at+30*60, at+12*3600))

	token, c, err := s.app.Impersonate(t.Context(), token, identity.Identity{UserID: "bob\xff"})
	assert.OK(t, err)
	at = c.Created.Unix()
	sameJSON(t, r.ask("/introspect", token).Body, fmt.Sprintf(`{"active": true, "sub": {"base64": "Ym9i/w=="}, "act": {"sub": "alice"},
		"conversation": %q, "roles": [], "memberships": [], "tags": [], "amr": [], "attributes": {},
		"iat": %d, "exp": %d, "max_exp": %d}`, c.ID, at, c.Expires.Unix(), at+3600))
}

func TestWhatIsNoUsersLoginIsInactiveAndNothingMore(t *testing.T) {
	s := newSite(t, registry.Config{})
	r := s.serve(nil)
	live, c := s.login(alice)
	ended, over := s.login(alice)
	assert.OK(t, s.app.End(t.Context(), over.ID))
	retired, _ := s.login(alice)
	_, err := s.app.Rotate(t.Context(), retired, 0)
	assert.OK(t, err)
	anonymous, _, err := s.app.CreateAnonymous(t.Context())
	assert.OK(t, err)
	pending, _, err := s.app.CreatePending(t.Context(), alice)
	assert.OK(t, err)
	damaged, _ := s.login(bob)
	for _, key := range s.redis.Admin().Keys(t.Context(), "*"+string(damaged.ID())[2:]).Val() {
		assert.OK(t, s.redis.Admin().HSet(t.Context(), key, "m", "\x00").Err())
	}
	if _, err := s.app.Peek(t.Context(), damaged); !errors.Is(err, registry.ErrDamaged) {
		t.Fatalf("the damaged record gives %v", err)
	}
	for what, token := range map[string]registry.Token{
		"nonsense": "\x00\xff", "an ID": registry.Token(c.ID), "forged": s.forged(live),
		"ended": ended, "retired": retired, "anonymous": anonymous, "pending": pending, "damaged": damaged,
	} {
		got := r.ask("/introspect", token)
		assert.Equal(t, what, fmt.Sprint(got.Status, got.Body), "200"+inactive)
	}
}

// renewable returns a login that any use would now renew, and whether one has.
func (s site) renewable() (_ registry.Token, renewed func() bool) {
	token, c := s.login(alice, registry.WithTimeouts(20*time.Second, 0))
	testenv.Eventually(s.t, "a twentieth of the idle timeout", func() bool {
		return s.redis.Admin().Time(s.t.Context()).Val().Sub(c.Created) > 1100*time.Millisecond
	})
	return token, func() bool {
		now, err := s.app.PeekID(s.t.Context(), c.ID)
		assert.OK(s.t, err)
		return now.Expires.After(c.Expires)
	}
}

func TestIntrospectionRenewsUnlessToldNotTo(t *testing.T) {
	s := newSite(t, registry.Config{})
	r := s.serve(nil, "--idle-timeout=1s", "--lifetime=1s") // these are not for the app's logins
	token, renewed := s.renewable()
	assert.Equal(t, "active", strings.Contains(r.ask("/introspect", token, "renew=false").Body, `"active":true`), true)
	assert.Equal(t, "a misspelling", r.ask("/introspect", token, "renew=no").Status, 400)
	assert.Equal(t, "renewed by those", renewed(), false)
	r.ask("/introspect", token)
	assert.Equal(t, "renewed", renewed(), true)
}

func TestOnlyAKnownCallerIsAnswered(t *testing.T) {
	s := newSite(t, registry.Config{})
	const next = secretWord + "-the-next-secret-0123456789"
	r := s.serve(variables{callersVariable: "orders:" + callerSecret + " orders:" + next + " search:" + next + "x"})
	nobody := s.serve(variables{callersVariable: ""})
	token, c := s.login(alice)
	form := tokenForm(token)
	for _, path := range []string{"/introspect", "/revoke"} {
		for what, got := range map[string]webtest.Page{
			"no one":                 r.post(path, form, ""),
			"empty":                  r.post(path, form, basic("", "")),
			"a wrong secret":         r.post(path, form, basic("orders", callerSecret[:32])),
			"another's secret":       r.post(path, form, basic("search", callerSecret)),
			"the user's own token":   r.post(path, form, "Bearer "+string(token)),
			"a secret in the URL":    r.post(path+"?client_id=orders&client_secret="+next, form, ""),
			"a replica with no list": nobody.post(path, form, basic("", "")),
		} {
			assert.Equal(t, what, fmt.Sprint(got.Status, got.Header.Get("WWW-Authenticate")), `401Basic realm="rollcall"`)
			assert.Equal(t, what, strings.Contains(got.Body, `"error":"invalid_client"`), true)
		}
	}
	assert.Equal(t, "still live", s.live(c), true)
	for what, got := range map[string]webtest.Page{
		"as curl sends it":  r.post("/introspect", form, basic("orders", callerSecret)),
		"form-encoded":      r.post("/introspect", form, basic("orders", url.QueryEscape(callerSecret))),
		"its second secret": r.post("/introspect", form, basic("orders", next)),
		"in the body":       r.post("/introspect", form+"&client_id=orders&client_secret="+url.QueryEscape(callerSecret), ""),
	} {
		assert.Equal(t, what, strings.Contains(got.Body, `"sub":"alice"`), true)
	}
}

func TestABadRequestIsRefusedAndNotCalledInactive(t *testing.T) {
	s := newSite(t, registry.Config{})
	r := s.serve(nil)
	token, _ := s.login(alice)
	known, form := basic("orders", callerSecret), tokenForm(token)
	for _, path := range []string{"/introspect", "/revoke"} {
		assert.Equal(t, "no token", r.post(path, "", known).Status, 400)
		assert.Equal(t, "two tokens", r.post(path, form+"&"+form, known).Status, 400)
		assert.Equal(t, "in the URL", r.post(path+"?"+form, "", known).Status, 400)
		assert.Equal(t, "malformed", r.post(path, form+"&%zz", known).Status, 400)
		assert.Equal(t, "JSON", webtest.Send(t, http.MethodPost, r.private+path, `{"token":"x"}`, "Content-Type", "application/json", "Authorization", known).Status, 400)
		assert.Equal(t, "GET", webtest.Send(t, http.MethodGet, r.private+path+"?"+form, "", "Authorization", known).Status, 405)
		assert.Equal(t, "a large body", r.post(path, form+"&x="+strings.Repeat("x", maxBody), known).Status, 413)
		assert.Equal(t, "on the proxy's port", webtest.Send(t, http.MethodPost, r.public+path, form, "Authorization", known).Status, 404)
	}
	for _, address := range []string{r.public + "/auth", r.private + "/healthz"} {
		assert.Equal(t, "a large header", webtest.Send(t, http.MethodGet, address, "", "Cookie", strings.Repeat("x", maxHeader+8192)).Status, 431)
	}
}

func TestRevocationEndsWhatTheTokenOpensAndNothingElse(t *testing.T) {
	s := newSite(t, registry.Config{})
	r := s.serve(nil)
	retired, c := s.login(alice)
	token, err := s.app.Rotate(t.Context(), retired, 0)
	assert.OK(t, err)
	_, other := s.login(alice)
	for _, useless := range []registry.Token{"nonsense", s.forged(token)} {
		assert.Equal(t, "a token that opens nothing", r.ask("/revoke", useless).Status, 200)
	}
	id := registry.Token(c.ID)
	for mistake, cause := range map[registry.Token]string{
		id: "public ID", id + "\n": "public ID", "msg_" + id: "public ID",
		token + "\n": "the token alone", "Bearer " + token: "the token alone", "__Host-rollcall=" + token: "the token alone",
	} {
		got := r.ask("/revoke", mistake)
		assert.Equal(t, cause, fmt.Sprint(got.Status, strings.Contains(got.Body, cause), strings.Contains(got.Body, string(id))), "400 true false")
	}
	assert.Equal(t, "live after those", s.live(c), true)
	for range 2 {
		assert.Equal(t, "revoked", r.ask("/revoke", token, "token_type_hint=unheard_of").Status, 200)
		assert.Equal(t, "live", s.live(c), false)
	}
	assert.Equal(t, "the user's other login", s.live(other), true)

	retired, c = s.login(alice)
	assert.Must(s.app.Rotate(t.Context(), retired, 0))
	assert.Equal(t, "a token that has been replaced", r.ask("/revoke", retired).Status, 200)
	assert.Equal(t, "live after that", s.live(c), false)

	pending, _, err := s.app.CreatePending(t.Context(), alice)
	assert.OK(t, err)
	assert.Equal(t, "a pending login", r.ask("/revoke", pending).Status, 200)
	_, err = s.app.PeekPending(t.Context(), pending)
	reason, _ := registry.EndReason(err)
	assert.Equal(t, "its end", reason, registry.ReasonLogout)

	visitor, c, err := s.app.CreateAnonymous(t.Context())
	assert.OK(t, err)
	assert.Equal(t, "a visitor's", fmt.Sprint(r.ask("/revoke", visitor).Status, s.live(c)), "200 false")
}

func TestARevocationWaitsForAnotherReplicasCache(t *testing.T) {
	s := newSite(t, registry.Config{})
	holder, other := s.serve(nil, "--cache-bytes=1048576"), s.serve(nil)
	metrics := func(r *replica) string { return webtest.Send(t, http.MethodGet, r.private+"/metrics", "").Body }
	token, _ := s.login(alice)
	testenv.Eventually(t, "an answer from memory", func() bool {
		for range 6 {
			holder.ask("/introspect", token)
		}
		return strings.Contains(metrics(holder), `outcome="hit"`)
	})
	assert.Equal(t, "revoked", other.ask("/revoke", token).Status, 200)
	assert.Equal(t, "the holder's answer", holder.ask("/introspect", token).Body, `{"active":false}`)
	assert.Equal(t, "it was recalled", strings.Contains(metrics(other), "rollcall_cache_recall_duration_seconds_count"), true)
}

func TestARevocationThatNoReplicaConfirmsFailsEachTime(t *testing.T) {
	s := newSite(t, registry.Config{})
	r := s.serve(nil, "--wait-replicas=1")
	token, c := s.login(alice)
	s.allow("-wait")
	for range 2 {
		assert.Equal(t, "status, and live on the master", fmt.Sprint(r.ask("/revoke", token).Status, s.live(c)), "503 false")
	}
}

func TestAFailureOfRedisIs503AndNeverAnAnswer(t *testing.T) {
	s := newSite(t, registry.Config{})
	r := s.serve(nil)
	token, c := s.login(alice)
	unavailable := func(what string, got webtest.Page) {
		t.Helper()
		assert.Equal(t, what, fmt.Sprint(got.Status, got.Header.Get("Retry-After"), strings.Contains(got.Body, "active")), "5031false")
	}
	s.allow("-@scripting")
	unavailable("an end that is refused", r.ask("/revoke", token))
	assert.Equal(t, "live", s.live(c), true)
	s.allow("+@scripting")
	assert.Equal(t, "ready", webtest.Send(t, http.MethodGet, r.private+"/readyz", "").Status, 200)

	s.allow("-@all")
	unavailable("introspection", r.ask("/introspect", token))
	unavailable("revocation", r.ask("/revoke", token))
	assert.Equal(t, "forward auth", r.auth("/auth", token).Status, 503)
	assert.Equal(t, "forward auth that redirects", r.auth("/auth/redirect", token).Status, 503)
	assert.Equal(t, "ready", webtest.Send(t, http.MethodGet, r.private+"/readyz", "").Status, 503)
	assert.Equal(t, "alive", webtest.Send(t, http.MethodGet, r.private+"/healthz", "").Status, 200)
	assert.Equal(t, "the token in the log", r.log.Contains(string(token)), false)
}

func TestTheAppsKeysOpenItsValuesAndWithoutThemNothingIsGuessed(t *testing.T) {
	random, err := base64.StdEncoding.DecodeString(key)
	assert.OK(t, err)
	secret, err := codec.NewSecret(random)
	assert.OK(t, err)
	ring, err := codec.NewKeyRing(codec.Key{ID: "1", Secret: secret})
	assert.OK(t, err)
	s := newSite(t, registry.Config{KeyRing: ring})
	with, without := s.serve(variables{keysVariable: "2:" + otherKey + " 1:" + key}, "--attribute=theme"), s.serve(nil, "--attribute=theme")

	theme := registry.WithAttributes(registry.Attr[string]("theme").To("dark"))
	plain, _ := s.login(bob, theme)
	sealed, c := s.login(identity.Identity{UserID: "bob", Subject: identity.Subject{Data: map[string]string{"a": "b"}}}, theme)
	assert.Equal(t, "with the keys", strings.Contains(with.ask("/introspect", sealed).Body, `"attributes":{"theme":"dark"}`), true)
	assert.Equal(t, "a value without them", strings.Contains(without.ask("/introspect", plain).Body, `"attributes":{},"unreadable_attributes":["theme"]`), true)
	assert.Equal(t, "a Subject without them", without.ask("/introspect", sealed).Status, 503)
	assert.Equal(t, "revoked without them", without.ask("/revoke", sealed).Status, 200)
	assert.Equal(t, "live", s.live(c), false)
}
