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
	"github.com/rollcall/rollcall/test/rigs/testenv"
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
	equal(t, "type", got.header.Get("Content-Type"), "application/json")
	equal(t, "caching", got.header.Get("Cache-Control"), "no-store")
	at := c.Created.Unix()
	sameJSON(t, got.body, fmt.Sprintf(`{"active": true, "sub": "alice", "conversation": %q, "roles": ["admins"],
		"memberships": [{"type": "manager", "group": "/sales"}], "tags": ["tenant:acme"], "amr": ["otp", "pwd"],
		"iat": %d, "auth_time": %[2]d, "exp": %d, "max_exp": %d,
		"attributes": {"cart": [{"sku": "tea", "count": 2}], "odd": {"7": "+Inf"}}}`, c.ID, at, at+30*60, at+12*3600))

	token, c, err := s.app.Impersonate(t.Context(), token, identity.Identity{UserID: "bob\xff"})
	must(t, err)
	at = c.Created.Unix()
	sameJSON(t, r.ask("/introspect", token).body, fmt.Sprintf(`{"active": true, "sub": {"base64": "Ym9i/w=="}, "act": {"sub": "alice"},
		"conversation": %q, "roles": [], "memberships": [], "tags": [], "amr": [], "attributes": {},
		"iat": %d, "exp": %d, "max_exp": %d}`, c.ID, at, c.Expires.Unix(), at+3600))
}

func TestWhatIsNoUsersLoginIsInactiveAndNothingMore(t *testing.T) {
	s := newSite(t, registry.Config{})
	r := s.serve(nil)
	live, c := s.login(alice)
	ended, over := s.login(alice)
	must(t, s.app.End(t.Context(), over.ID))
	retired, _ := s.login(alice)
	_, err := s.app.Rotate(t.Context(), retired, 0)
	must(t, err)
	anonymous, _, err := s.app.CreateAnonymous(t.Context())
	must(t, err)
	pending, _, err := s.app.CreatePending(t.Context(), alice)
	must(t, err)
	damaged, _ := s.login(bob)
	for _, key := range s.redis.Admin().Keys(t.Context(), "*"+string(damaged.ID())[2:]).Val() {
		must(t, s.redis.Admin().HSet(t.Context(), key, "m", "\x00").Err())
	}
	if _, err := s.app.Peek(t.Context(), damaged); !errors.Is(err, registry.ErrDamaged) {
		t.Fatalf("the damaged record gives %v", err)
	}
	for what, token := range map[string]registry.Token{
		"nonsense": "\x00\xff", "an ID": registry.Token(c.ID), "forged": s.forged(live),
		"ended": ended, "retired": retired, "anonymous": anonymous, "pending": pending, "damaged": damaged,
	} {
		got := r.ask("/introspect", token)
		equal(t, what, fmt.Sprint(got.status, got.body), "200"+inactive)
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
		must(s.t, err)
		return now.Expires.After(c.Expires)
	}
}

func TestIntrospectionRenewsUnlessToldNotTo(t *testing.T) {
	s := newSite(t, registry.Config{})
	r := s.serve(nil, "--idle-timeout=1s", "--lifetime=1s") // these are not for the app's logins
	token, renewed := s.renewable()
	equal(t, "active", strings.Contains(r.ask("/introspect", token, "renew=false").body, `"active":true`), true)
	equal(t, "a misspelling", r.ask("/introspect", token, "renew=no").status, 400)
	equal(t, "renewed by those", renewed(), false)
	r.ask("/introspect", token)
	equal(t, "renewed", renewed(), true)
}

func TestOnlyAKnownCallerIsAnswered(t *testing.T) {
	s := newSite(t, registry.Config{})
	const next = secretWord + "-the-next-secret-0123456789"
	r := s.serve(variables{callersVariable: "orders:" + callerSecret + " orders:" + next + " search:" + next + "x"})
	nobody := s.serve(variables{callersVariable: ""})
	token, c := s.login(alice)
	form := tokenForm(token)
	for _, path := range []string{"/introspect", "/revoke"} {
		for what, got := range map[string]answer{
			"no one":                 r.post(path, form, ""),
			"empty":                  r.post(path, form, basic("", "")),
			"a wrong secret":         r.post(path, form, basic("orders", callerSecret[:32])),
			"another's secret":       r.post(path, form, basic("search", callerSecret)),
			"the user's own token":   r.post(path, form, "Bearer "+string(token)),
			"a secret in the URL":    r.post(path+"?client_id=orders&client_secret="+next, form, ""),
			"a replica with no list": nobody.post(path, form, basic("", "")),
		} {
			equal(t, what, fmt.Sprint(got.status, got.header.Get("WWW-Authenticate")), `401Basic realm="rollcall"`)
			equal(t, what, strings.Contains(got.body, `"error":"invalid_client"`), true)
		}
	}
	equal(t, "still live", s.live(c), true)
	for what, got := range map[string]answer{
		"as curl sends it":  r.post("/introspect", form, basic("orders", callerSecret)),
		"form-encoded":      r.post("/introspect", form, basic("orders", url.QueryEscape(callerSecret))),
		"its second secret": r.post("/introspect", form, basic("orders", next)),
		"in the body":       r.post("/introspect", form+"&client_id=orders&client_secret="+url.QueryEscape(callerSecret), ""),
	} {
		equal(t, what, strings.Contains(got.body, `"sub":"alice"`), true)
	}
}

func TestABadRequestIsRefusedAndNotCalledInactive(t *testing.T) {
	s := newSite(t, registry.Config{})
	r := s.serve(nil)
	token, _ := s.login(alice)
	known, form := basic("orders", callerSecret), tokenForm(token)
	for _, path := range []string{"/introspect", "/revoke"} {
		equal(t, "no token", r.post(path, "", known).status, 400)
		equal(t, "two tokens", r.post(path, form+"&"+form, known).status, 400)
		equal(t, "in the URL", r.post(path+"?"+form, "", known).status, 400)
		equal(t, "malformed", r.post(path, form+"&%zz", known).status, 400)
		equal(t, "JSON", send(t, http.MethodPost, r.private+path, `{"token":"x"}`, "Content-Type", "application/json", "Authorization", known).status, 400)
		equal(t, "GET", send(t, http.MethodGet, r.private+path+"?"+form, "", "Authorization", known).status, 405)
		equal(t, "a large body", r.post(path, form+"&x="+strings.Repeat("x", maxBody), known).status, 413)
		equal(t, "on the proxy's port", send(t, http.MethodPost, r.public+path, form, "Authorization", known).status, 404)
	}
	for _, address := range []string{r.public + "/auth", r.private + "/healthz"} {
		equal(t, "a large header", send(t, http.MethodGet, address, "", "Cookie", strings.Repeat("x", maxHeader+8192)).status, 431)
	}
}

func TestRevocationEndsWhatTheTokenOpensAndNothingElse(t *testing.T) {
	s := newSite(t, registry.Config{})
	r := s.serve(nil)
	retired, c := s.login(alice)
	token, err := s.app.Rotate(t.Context(), retired, 0)
	must(t, err)
	_, other := s.login(alice)
	for _, useless := range []registry.Token{"nonsense", registry.Token(c.ID), s.forged(token), retired} {
		equal(t, "a token that opens nothing", r.ask("/revoke", useless).status, 200)
	}
	equal(t, "live after those", s.live(c), true)
	for range 2 {
		equal(t, "revoked", r.ask("/revoke", token, "token_type_hint=unheard_of").status, 200)
		equal(t, "live", s.live(c), false)
	}
	equal(t, "the user's other login", s.live(other), true)

	pending, _, err := s.app.CreatePending(t.Context(), alice)
	must(t, err)
	equal(t, "a pending login", r.ask("/revoke", pending).status, 200)
	_, err = s.app.PeekPending(t.Context(), pending)
	reason, _ := registry.EndReason(err)
	equal(t, "its end", reason, registry.ReasonLogout)

	visitor, c, err := s.app.CreateAnonymous(t.Context())
	must(t, err)
	equal(t, "a visitor's", fmt.Sprint(r.ask("/revoke", visitor).status, s.live(c)), "200 false")
}

func TestARevocationWaitsForAnotherReplicasCache(t *testing.T) {
	s := newSite(t, registry.Config{})
	holder, other := s.serve(nil, "--cache-bytes=1048576"), s.serve(nil)
	metrics := func(r *replica) string { return send(t, http.MethodGet, r.private+"/metrics", "").body }
	token, _ := s.login(alice)
	testenv.Eventually(t, "an answer from memory", func() bool {
		for range 6 {
			holder.ask("/introspect", token)
		}
		return strings.Contains(metrics(holder), `outcome="hit"`)
	})
	equal(t, "revoked", other.ask("/revoke", token).status, 200)
	equal(t, "the holder's answer", holder.ask("/introspect", token).body, `{"active":false}`)
	equal(t, "it was recalled", strings.Contains(metrics(other), "rollcall_cache_recall_duration_seconds_count"), true)
}

func TestARevocationThatNoReplicaConfirmsFailsEachTime(t *testing.T) {
	s := newSite(t, registry.Config{})
	r := s.serve(nil, "--wait-replicas=1")
	token, c := s.login(alice)
	s.allow("-wait")
	for range 2 {
		equal(t, "status, and live on the master", fmt.Sprint(r.ask("/revoke", token).status, s.live(c)), "503 false")
	}
}

func TestAFailureOfRedisIs503AndNeverAnAnswer(t *testing.T) {
	s := newSite(t, registry.Config{})
	r := s.serve(nil)
	token, c := s.login(alice)
	unavailable := func(what string, got answer) {
		t.Helper()
		equal(t, what, fmt.Sprint(got.status, got.header.Get("Retry-After"), strings.Contains(got.body, "active")), "5031false")
	}
	s.allow("-@scripting")
	unavailable("an end that is refused", r.ask("/revoke", token))
	equal(t, "live", s.live(c), true)
	s.allow("+@scripting")
	equal(t, "ready", send(t, http.MethodGet, r.private+"/readyz", "").status, 200)

	s.allow("-@all")
	unavailable("introspection", r.ask("/introspect", token))
	unavailable("revocation", r.ask("/revoke", token))
	equal(t, "forward auth", r.auth("/auth", token).status, 503)
	equal(t, "forward auth that redirects", r.auth("/auth/redirect", token).status, 503)
	equal(t, "ready", send(t, http.MethodGet, r.private+"/readyz", "").status, 503)
	equal(t, "alive", send(t, http.MethodGet, r.private+"/healthz", "").status, 200)
	equal(t, "the token in the log", r.log.Contains(string(token)), false)
}

func TestTheAppsKeysOpenItsValuesAndWithoutThemNothingIsGuessed(t *testing.T) {
	random, err := base64.StdEncoding.DecodeString(key)
	must(t, err)
	secret, err := codec.NewSecret(random)
	must(t, err)
	ring, err := codec.NewKeyRing(codec.Key{ID: "1", Secret: secret})
	must(t, err)
	s := newSite(t, registry.Config{KeyRing: ring})
	with, without := s.serve(variables{keysVariable: "2:" + otherKey + " 1:" + key}, "--attribute=theme"), s.serve(nil, "--attribute=theme")

	theme := registry.WithAttributes(registry.Attr[string]("theme").To("dark"))
	plain, _ := s.login(bob, theme)
	sealed, c := s.login(identity.Identity{UserID: "bob", Subject: identity.Subject{Data: map[string]string{"a": "b"}}}, theme)
	equal(t, "with the keys", strings.Contains(with.ask("/introspect", sealed).body, `"attributes":{"theme":"dark"}`), true)
	equal(t, "a value without them", strings.Contains(without.ask("/introspect", plain).body, `"attributes":{},"unreadable_attributes":["theme"]`), true)
	equal(t, "a Subject without them", without.ask("/introspect", sealed).status, 503)
	equal(t, "revoked without them", without.ask("/revoke", sealed).status, 200)
	equal(t, "live", s.live(c), false)
}
