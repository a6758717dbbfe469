package openid_test

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/login"
	"github.com/rollcall/rollcall/openid"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/oidctest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func TestTokensAreKeptOnlyIfAskedFor(t *testing.T) {
	k := newKeeper(t, oidctest.Client{}, func(cfg *openid.Config) { cfg.KeepTokens = false })
	_, c := k.enter()
	assert.Is(t, "a login", k.token(c).err, openid.ErrNoTokens)
	assert.Is(t, "no conversation", k.token(nil).err, openid.ErrNoTokens)
	assert.Equal(t, "attributes", len(c.AttributeNames()), 0)
}

func TestTokensAreKeptOnlyUnderAKeyRing(t *testing.T) {
	k := newKeeper(t, oidctest.Client{})
	if _, err := openid.New(onRedis(t, k.redis)(registry.Config{}), k.sessions, k.cfg); err == nil || !strings.Contains(err.Error(), "key ring") {
		t.Errorf("without a key ring, New gives %v", err)
	}
	b, c := k.enter()
	assert.Equal(t, "the token", k.token(c), outcome{token: k.Last().Access})
	assert.Equal(t, "refreshes", k.Refreshes(), 0)
	k.refresh(c)
	assert.OK(t, k.redis.Admin().ConfigSet(t.Context(), "rdbcompression", "no").Err(), k.redis.Admin().Save(t.Context()).Err())
	dump := string(assert.Must(os.ReadFile(filepath.Join(k.redis.Dir(), "dump.rdb"))))
	assert.Equal(t, "Redis has the attribute", strings.Contains(dump, "openid.tokens"), true)
	k.wantNoTokenIn("Redis", dump)

	k.want(http.StatusOK, b.Get(k.url+"/impersonate?user=bob"))
	assert.Is(t, "an impersonation", k.token(k.conversation(b)).err, openid.ErrNoTokens)
}

func TestTokensRunOutWithoutARefreshToken(t *testing.T) {
	k := newKeeper(t, oidctest.Client{}, func(cfg *openid.Config) { cfg.Scopes = nil })
	k.Set(oidctest.Terms{Life: time.Second})
	_, c := k.enter()
	k.wantLogged("offline_access")
	assert.Is(t, "the expired token", k.token(k.expired(c)).err, openid.ErrNoTokens)
}

func TestTokensAreRefreshedOnceForFiftyRequestsOnThreeInstances(t *testing.T) {
	k := newKeeper(t, oidctest.Client{})
	k.Set(oidctest.Terms{Life: time.Second})
	_, c := k.enter()
	k.Set(oidctest.Terms{Delay: 3 * time.Second})
	instances := []*openid.Client{k.client, k.instance(k.cfg), k.instance(k.cfg)}
	c = k.expired(c)
	var requests []<-chan outcome
	for i := range 50 {
		requests = append(requests, ask(t.Context(), instances[i%3], c))
	}
	got := map[outcome]int{}
	for _, request := range requests {
		got[testenv.Receive(t, "a token", request)]++
	}
	if got[outcome{token: k.Last().Access}] != 50 || k.Refreshes() != 1 {
		t.Fatalf("%d refreshes gave %v", k.Refreshes(), got)
	}
	k.Set(oidctest.Terms{})
	k.refresh(c) // the rotated token was stored
}

func TestTokensAreNotRefreshedAgainByWhoeverHasWaited(t *testing.T) {
	k := newKeeper(t, oidctest.Client{})
	_, c := k.enter()
	waiting := k.due(c)
	k.refresh(c)
	k.due(c) // the wait was so long
	assert.Equal(t, "the token", k.token(waiting), outcome{token: k.Last().Access})
	assert.Equal(t, "refreshes", k.Refreshes(), 1)
}

func TestTokensOutliveACallerThatHangsUp(t *testing.T) {
	k := newKeeper(t, oidctest.Client{})
	_, c := k.enter()
	k.Set(oidctest.Terms{Delay: 500 * time.Millisecond})
	ctx, hangUp := context.WithCancel(t.Context())
	done := ask(ctx, k.client, k.due(c))
	testenv.Eventually(t, "the rotation", func() bool { return k.Refreshes() == 1 })
	hangUp()
	testenv.Receive(t, "the call's end", done)
	k.Set(oidctest.Terms{})
	k.refresh(c)
}

func TestTokensOutliveARedisThatFailsAtTheWrite(t *testing.T) {
	k := newKeeper(t, oidctest.Client{})
	_, c := k.enter()
	limit := func(bytes string) { assert.OK(t, k.redis.Admin().ConfigSet(t.Context(), "maxmemory", bytes).Err()) }
	done := k.during(k.due(c), func() { limit("1") })
	testenv.Eventually(t, "a write to be refused", func() bool { return k.redis.Info("errorstat_OOM") != "" })
	limit("0")
	assert.Equal(t, "the token", testenv.Receive(t, "a token", done), outcome{token: k.Last().Access})
	k.refresh(c)
}

func TestTokensOfAStepUpWinOverARefreshUnderWay(t *testing.T) {
	for name, refused := range map[string]bool{"granted": false, "refused": true} {
		t.Run(name, func(t *testing.T) {
			k := newKeeper(t, oidctest.Client{})
			b, c := k.enter()
			if refused {
				k.Revoke(k.Last().Refresh)
			}
			got := testenv.Receive(t, "a token", k.during(k.due(c), func() {
				k.forgetProvider(b)
				k.stepUp(b)
			}))
			assert.Equal(t, "the token", got, outcome{token: k.Last().Access})
			k.refresh(c)
			k.end(c, k.listen())
			k.wantActive(false, slices.DeleteFunc(k.Issued(), func(a oidctest.Answer) bool { return a.Access == "" })...)
		})
	}
}

func TestTokensCanBeRefreshedAfterAStepUpThatGaveNoRefreshToken(t *testing.T) {
	k := newKeeper(t, oidctest.Client{})
	b, c := k.enter()
	k.omit("refresh_token")
	k.stepUp(b)
	k.refresh(c)
}

func TestTokensBringTheCurrentRoles(t *testing.T) {
	k := newKeeper(t, oidctest.Client{})
	_, laptop := k.enter()
	b, phone := k.enter()
	k.give("admins", "staff")
	k.refresh(laptop)
	k.wantRoles(laptop, "admins", "staff")
	k.wantRoles(phone, "admins", "staff")

	k.give("staff") // as at the phone's login
	k.refresh(phone)
	k.wantRoles(phone, "staff")

	k.give("admins", "staff")
	k.refresh(phone)
	k.give("staff")
	k.stepUp(b) // it hears the same as the login did
	k.refresh(phone)
	k.wantRoles(phone, "staff")

	k.give()
	k.refresh(phone)
	k.wantRoles(phone)
}

func TestTokensLeaveTheAppsRolesUntilTheProvidersChange(t *testing.T) {
	k := newKeeper(t, oidctest.Client{})
	_, c := k.enter()
	assert.OK(t, k.reg.Identities.Register(t.Context(), identity.Identity{UserID: k.user, Roles: []string{"editors"}}))
	k.refresh(c)
	k.wantRoles(c, "editors")
	k.give("admins")
	k.refresh(c)
	k.wantRoles(c, "admins")
}

func TestTokensOnlyTakeFromRolesThatAStepUpHasSet(t *testing.T) {
	k := newKeeper(t, oidctest.Client{})
	b, c := k.enter()
	k.give("admins", "staff")
	k.stepUp(b)
	k.give("editors", "staff")
	k.refresh(c)
	k.wantRoles(c, "staff")
}

func TestTokensWithoutAnIDTokenTakeNoRolesThatOnlyItHad(t *testing.T) {
	k := newKeeper(t, oidctest.Client{})
	_, c := k.enter()
	k.omit("id_token")
	k.give() // so userinfo lacks the claim
	k.refresh(c)
	k.wantRoles(c, "staff")
	k.wantLogged("was in the ID token")
	k.give("admins")
	k.refresh(c)
	k.wantRoles(c, "admins")
}

func TestTokensTakeNoRolesWhileUserinfoFails(t *testing.T) {
	k := newKeeper(t, oidctest.Client{}, func(cfg *openid.Config) { cfg.RolesClaim = "teams" })
	_, c := k.enter()
	k.give()
	for _, status := range []int{http.StatusForbidden, http.StatusBadGateway} {
		k.onAnswer.Store(new(func(resp *http.Response) {
			if resp.Request.URL.Path == "/me" {
				resp.StatusCode, resp.Status = status, map[int]string{http.StatusForbidden: "403 Forbidden", http.StatusBadGateway: "502 Bad Gateway"}[status]
			}
		}))
		k.refresh(c)
		k.wantRoles(c, "staff")
	}
	k.onAnswer.Store(nil)
	k.refresh(c)
	k.wantRoles(c)
}

func TestTokensThatAreRefusedEndTheConversation(t *testing.T) {
	k := newKeeper(t, oidctest.Client{}, func(cfg *openid.Config) {
		cfg.Chain = login.Chain{{Module: login.Func(func(ctx context.Context, a *login.Attempt) error {
			if claims, _ := identity.FindCredential[openid.Claims](a.Credentials); !claims.Identity.HasRole("staff") {
				return openid.ErrNotAllowed
			}
			return openid.Identify(ctx, a)
		})}}
	})
	other, second := k.enter()
	b, c := k.enter()
	k.Revoke(k.Last().Refresh)
	assert.Is(t, "the provider's refusal", k.token(k.due(c)).err, registry.ErrNotFound)
	k.wantUser("", b)
	k.wantUser(k.user, other)

	k.give("alumni")
	assert.Is(t, "the chain's refusal", k.token(k.due(second)).err, registry.ErrNotFound)
	k.wantUser("", other)
}

func TestTokensOutliveAWrongClientSecret(t *testing.T) {
	k := newKeeper(t, oidctest.Client{})
	_, c := k.enter()
	old, wrong := k.Last().Access, k.cfg
	wrong.ClientSecret = identity.NewPassword("last year's")
	assert.Equal(t, "the token", testenv.Receive(t, "a token", ask(t.Context(), k.instance(wrong), k.due(c))), outcome{token: old})
	k.wantLogged("invalid_client")
	k.refresh(c)
}

func TestTokensOutliveAProviderThatIsDown(t *testing.T) {
	k := newKeeper(t, oidctest.Client{})
	k.Set(oidctest.Terms{Life: time.Second})
	b, c := k.enter()
	k.Set(oidctest.Terms{Down: true})
	var calls atomic.Int64
	k.onAnswer.Store(new(func(*http.Response) { calls.Add(1) }))
	c = k.expired(c)
	for range 5 {
		err := k.token(c).err
		assert.Is(t, "the expired token", err, identity.ErrUnavailable)
		k.wantNoTokenIn("the error", fmt.Sprint(err))
	}
	k.wantUser(k.user, b)

	k.Set(oidctest.Terms{})
	testenv.Eventually(t, "the pause to end", func() bool { return k.client.IsDue(k.reread(c)) })
	assert.Is(t, "a request that has waited since the outage", k.token(c).err, identity.ErrUnavailable)
	assert.Equal(t, "calls to the provider", calls.Load(), 1)
	assert.Equal(t, "the next request's token works", k.Active(k.token(k.reread(c)).token), true)
}

func TestTokensAreRevokedAtLogoutOnceTheProviderIsUp(t *testing.T) {
	k := newKeeper(t, oidctest.Client{})
	results := k.listen()
	_, other := k.enter()
	_, c := k.enter()
	k.refresh(c)
	last := k.Last()
	k.Set(oidctest.Terms{Down: true})
	assert.OK(t, k.reg.Conversations.End(t.Context(), c.ID))
	err := testenv.Receive(t, "the logout", results)
	assert.Is(t, "the first try", err, identity.ErrUnavailable)
	k.wantActive(true, last)
	k.Set(oidctest.Terms{})
	for errors.Is(err, identity.ErrUnavailable) {
		err = testenv.Receive(t, "another try", results)
	}
	k.wantActive(false, last)
	k.refresh(other)
}

func TestTokensOfOneSessionAreRevokedWithItsLastConversation(t *testing.T) {
	k := newKeeper(t, oidctest.Client{})
	results := k.listen()
	b, first := k.enter()
	second, third := k.enterAgain(b), k.enterAgain(b)
	k.end(first, results)
	k.refresh(third)
	got := testenv.Receive(t, "the call's end", k.during(k.due(second), func() { k.end(second, results) }))
	assert.Is(t, "a refresh during the logout", got.err, registry.ErrNotFound)
	k.refresh(third)
	k.end(third, results)
	k.wantActive(false, k.Issued()...)
}

func TestTokensThatArriveAfterTheLogoutAreRevoked(t *testing.T) {
	k := newKeeper(t, oidctest.Client{})
	_, c := k.enter()
	got := testenv.Receive(t, "the call's end", k.during(k.due(c), func() { assert.OK(t, k.reg.Conversations.End(t.Context(), c.ID)) }))
	assert.Is(t, "the refresh", got.err, registry.ErrNotFound)
	k.wantActive(false, k.Last())
}

func TestTokensWithoutASidSpareALaterLoginUnlessTheEndWasAskedFor(t *testing.T) {
	k := newKeeper(t, oidctest.Client{NoSessionID: true})
	b, first := k.enter()
	second := k.enterAgain(b)
	assert.OK(t, k.client.RevokeTokens(t.Context(), registry.Ended{Conversation: first, Reason: registry.ReasonIdle}))
	k.refresh(second)

	_, elsewhere := k.enter()
	k.end(elsewhere, k.listen())
	k.wantActive(false, k.Last())
}

func TestTokensAtGoogleNeedItsParametersAndLastUntilTheUsersLastLogout(t *testing.T) {
	newRegistry, _ := onMiniredis(t)
	a := withSignerOn(t, withKeyRing(t, newRegistry, '1'), openid.Config{KeepTokens: true})
	a.replaced.Store(discoveryPath, answer(http.StatusOK, a.configuration(claims{
		"authorization_endpoint": a.signer.url + vendors["Google"].authorize, "revocation_endpoint": a.signer.url + "/revoke",
	})))
	var revoked testenv.Log
	a.replaced.Store("/revoke", http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { revoked.Logger().Info(r.PostFormValue("token")) }))
	request := a.begin(a.browser(), "?prompt=login")
	assert.Equal(t, "access_type", request.Get("access_type"), "offline")
	assert.Equal(t, "prompt", request.Get("prompt"), "select_account consent")

	results, laptop, phone := a.listen(), a.conversation(a.logIn(alice)), a.conversation(a.logIn(alice))
	a.end(laptop, results)
	assert.Equal(t, "revoked at the first logout", revoked.String(), "")
	a.end(phone, results)
	assert.Equal(t, "revoked at the last", revoked.Contains("the-refresh-token"), true)
}
