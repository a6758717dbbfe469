package openid_test

import (
	"bytes"
	"context"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rollcall/rollcall/codec"
	"github.com/rollcall/rollcall/openid"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
)

func TestAnUnsoundLogoutTokenEndsAndStoresNothing(t *testing.T) {
	a := withSigner(t, openid.Config{})
	b := a.logIn(alice)
	for name, flaw := range map[string]claims{
		"another key":            {"key": newKey()},
		"no signature":           {"alg": "none"},
		"another issuer":         {"iss": "https://other.example"},
		"another client":         {"aud": "other"},
		"expired":                {"exp": ago(time.Minute)},
		"no exp, and an old iat": {"exp": nil, "iat": ago(11 * time.Minute)},
		"no iat":                 {"iat": nil},
		"an iat of tomorrow":     {"iat": ago(-24 * time.Hour)},
		"no jti":                 {"jti": nil},
		"no events":              {"events": nil},
		"another event":          {"events": claims{"other": claims{}}},
		"an event that is null":  {"events": claims{logoutEvent: nil}},
		"an event that is false": {"events": claims{logoutEvent: false}},
		"a nonce":                {"nonce": ""},
		"neither sub nor sid":    {"sub": nil},
		"over 64 KiB":            {"padding": strings.Repeat("x", 50_000)},
	} {
		t.Log(name)
		a.sendLogout(http.StatusBadRequest, a.logoutToken(overlay(alice, flaw)))
	}
	a.sendLogout(http.StatusBadRequest, "")
	a.sendLogout(http.StatusBadRequest, "a.b.c")
	sound := a.logoutToken(alice)
	a.want(http.StatusBadRequest, a.browser().Post(a.url+"/auth/backchannel?logout_token="+sound, nil))
	a.want(http.StatusBadRequest, a.browser().Post(a.url+"/auth/backchannel", url.Values{"logout_token": {sound, sound}}))
	a.want(http.StatusMethodNotAllowed, a.browser().Get(a.url+"/auth/backchannel?logout_token="+sound))
	if a.wantUser("alice", b); a.stored() != 1 {
		t.Errorf("Redis has %d conversations", a.stored())
	}
	a.want(http.StatusOK, a.browser().Post(a.url+"/auth/backchannel", url.Values{"logout_token": {sound}, "other": {"ignored"}}))
	a.wantUser("", b)
}

func TestWhichLoginALogoutTokenEnds(t *testing.T) {
	a := withSigner(t, openid.Config{})
	earlier := ago(time.Minute)
	for name, test := range map[string]struct {
		login, logout claims
		ends          bool
	}{
		"sid alone":                   {claims{"sid": "a"}, claims{"sid": "a", "sub": nil}, true},
		"sid and sub":                 {claims{"sid": "b"}, claims{"sid": "b"}, true},
		"sub alone":                   {claims{"sid": "c"}, nil, true},
		"another sid":                 {claims{"sid": "d"}, claims{"sid": "e"}, false},
		"the sid, and another sub":    {claims{"sid": "f"}, claims{"sid": "f", "sub": "bob"}, false},
		"a sid that spells the sub":   {claims{"sid": "g"}, claims{"sid": "a sid that spells the sub", "sub": nil}, false},
		"a very long sid":             {claims{"sid": strings.Repeat("h", 5000)}, claims{"sid": strings.Repeat("h", 5000)}, true},
		"authenticated since":         {claims{"sid": "i", "auth_time": ago(0)}, claims{"sid": "i", "iat": earlier}, false},
		"logged in since":             {nil, claims{"iat": earlier}, false},
		"a late code of that session": {claims{"sid": "j"}, claims{"sid": "j", "iat": earlier}, true},
		"a late code of that user":    {claims{"auth_time": ago(time.Hour)}, claims{"iat": earlier}, true},
	} {
		user := claims{"sub": name}
		b := a.logIn(overlay(user, test.login))
		a.sendLogout(http.StatusOK, a.logoutToken(overlay(user, test.logout)))
		if ended := a.conversation(b) == nil; ended != test.ends {
			t.Errorf("%s: ended is %v", name, ended)
		}
	}
}

func TestALogoutTokenReachesOnlyItsOwnProvidersLogins(t *testing.T) {
	newRegistry, _ := onMiniredis(t)
	a, other := withSignerOn(t, newRegistry, openid.Config{}), withSignerOn(t, newRegistry, openid.Config{})
	user := claims{"sub": "alice", "sid": "1"}
	b, byPassword := a.logIn(user), a.browser()
	byPassword.Get(a.url + "/password?user=alice")
	other.sendLogout(http.StatusOK, other.logoutToken(user))
	other.sendLogout(http.StatusOK, other.logoutToken(alice))
	a.wantUser("alice", b)
	a.sendLogout(http.StatusOK, a.logoutToken(alice))
	a.wantUser("", b)
	a.wantUser("alice", byPassword)
}

func TestEitherSessionOfAStepUpEndsTheConversation(t *testing.T) {
	a := withSigner(t, openid.Config{})
	for _, ending := range []string{"old", "new"} {
		b := a.logIn(claims{"sub": ending, "sid": ending + "old"})
		a.want(http.StatusSeeOther, a.try(b, claims{"sub": ending, "sid": ending + "new", "auth_time": ago(0)}))
		a.sendLogout(http.StatusOK, a.logoutToken(claims{"sid": ending + ending}))
		a.wantUser("", b)
	}
}

func TestAReplayedLogoutTokenWritesNothingAndSparesALaterLogin(t *testing.T) {
	a := withSigner(t, openid.Config{})
	user := claims{"sub": "alice", "sid": "1"} // a provider that uses a sid again, and gives no auth_time
	token := a.logoutToken(user)
	a.sendLogout(http.StatusOK, token)
	a.redis.Advance(time.Second)
	b := a.logIn(user)
	a.sendLogout(http.StatusOK, token)
	a.wantUser("alice", b)
	a.sendLogout(http.StatusOK, a.logoutToken(user))
	a.wantUser("", b)

	if a.redis.Advance(21 * time.Minute); a.stored() != 0 {
		t.Errorf("Redis still has %d conversations", a.stored())
	}
}

func TestALogoutThatOvertakesACallbackRefusesIt(t *testing.T) {
	a := withSigner(t, openid.Config{})
	for name, logout := range map[string]claims{"a": {"sid": "a"}, "b": {"sub": "b"}, "c": {"sub": "c", "sid": "c"}} {
		b := a.browser()
		request := a.begin(b, "")
		a.sendLogout(http.StatusOK, a.logoutToken(logout))
		a.want(http.StatusForbidden, b.Get(a.callback(request, claims{"sub": name, "sid": name, "iat": ago(-5 * time.Second)})))
		if left, err := a.reg.Conversations.List(t.Context(), name); len(left) > 0 || err != nil || len(a.cookies(b, "")) > 0 {
			t.Errorf("%v leaves %d conversations, %v, and the cookies %v", logout, len(left), err, a.cookies(b, ""))
		}
	}
	b := a.browser()
	request := a.begin(b, "")
	a.sendLogout(http.StatusOK, a.logoutToken(claims{"sub": "alice", "iat": ago(time.Minute)}))
	a.want(http.StatusSeeOther, b.Get(a.callback(request, claims{"sub": "alice", "auth_time": ago(0)})))
}

func TestALogoutDuringACallbackLeavesNoConversation(t *testing.T) {
	t.Parallel()
	a := withSignerOn(t, onRedis(t, redistest.Start(t)), openid.Config{})
	for i := range 5 {
		b, user := a.browser(), claims{"sub": "alice", "sid": string(rune('a' + i))}
		callback := a.callback(a.begin(b, ""), user)
		var both sync.WaitGroup
		both.Go(func() { b.Get(callback) })
		a.sendLogout(http.StatusOK, a.logoutToken(user))
		both.Wait()
		a.wantUser("", b)
	}
}

func TestALogoutThatRedisMissedIsNotAcknowledgedAndCanComeAgain(t *testing.T) {
	a := withSigner(t, openid.Config{})
	b, token := a.logIn(alice), a.logoutToken(alice)
	a.redis.SetUnavailable(true)
	a.sendLogout(http.StatusServiceUnavailable, token)
	a.redis.SetUnavailable(false)
	a.sendLogout(http.StatusOK, token)
	a.wantUser("", b)
}

func TestAFullRedisStillEndsTheConversation(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	a := withSignerOn(t, onRedis(t, server), openid.Config{})
	b := a.logIn(alice)
	assert.OK(t, server.NewClient(t).ConfigSet(t.Context(), "maxmemory", "1").Err())
	a.sendLogout(http.StatusServiceUnavailable, a.logoutToken(alice)) // as it could not be recorded
	a.wantUser("", b)
}

func TestALoginThatCannotBeCheckedAgainstLogoutsGetsNoCookie(t *testing.T) {
	newRegistry, server := onMiniredis(t)
	a := withSignerOn(t, func(cfg registry.Config) *registry.Registry {
		cfg.OnRegister = func(context.Context, *registry.Conversation) { server.SetUnavailable(true) }
		return newRegistry(cfg)
	}, openid.Config{})
	b := a.browser()
	if a.want(http.StatusServiceUnavailable, a.try(b, alice)); len(a.cookies(b, "")) > 0 {
		t.Errorf("the browser has %v", a.cookies(b, ""))
	}
}

// withKeyRing gives each instance the next of the keys.
func withKeyRing(t *testing.T, newRegistry backend, keys ...byte) backend {
	return func(cfg registry.Config) *registry.Registry {
		secret, err := codec.NewSecret(bytes.Repeat(keys[:1], 32))
		assert.OK(t, err)
		cfg.KeyRing, err = codec.NewKeyRing(codec.Key{ID: string(keys[:1]), Secret: secret})
		assert.OK(t, err)
		keys = append(keys[1:], keys[0])
		return newRegistry(cfg)
	}
}

func TestAnInstanceThatCannotOpenAConversationStillEndsIt(t *testing.T) {
	newRegistry, _ := onMiniredis(t)
	a := withSignerOn(t, withKeyRing(t, newRegistry, '1', '2'), openid.Config{})
	a.logIn(alice)
	a.sendLogout(http.StatusOK, a.logoutToken(alice)) // the instances take turns, so this is not the callback's
	if n, err := a.reg.Conversations.CountUsers(t.Context()); n != 0 || err != nil {
		t.Errorf("%d users are online, %v", n, err)
	}
}

func TestAProvidersLogoutIsNamedAsTheCause(t *testing.T) {
	a := withSigner(t, openid.Config{})
	c := a.conversation(a.logIn(alice))
	a.sendLogout(http.StatusOK, a.logoutToken(alice))
	cause, _ := registry.EndCause(assert.ErrorOf(a.reg.Conversations.Renew(t.Context(), c)))
	if !strings.HasPrefix(cause.By, "provider:http://127.0.0.1:") || cause.Note != "back-channel logout" {
		t.Errorf("the cause is %+v", cause)
	}
}
