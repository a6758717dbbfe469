package apptoken_test

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/oauth2"

	"github.com/rollcall/rollcall/apptoken"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/registrytest"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

const pastTheGrace = 10 * time.Second

var (
	alice        = identity.Identity{UserID: "alice", Roles: []string{"users"}}
	owner, thief = registry.Device{Address: "192.0.2.1"}, registry.Device{Address: "203.0.113.9"}
)

// site is an Issuer on each of two instances.
type site struct {
	t       *testing.T
	reg     *registry.Registry
	issuers [2]*apptoken.Issuer
	pass    func(time.Duration)
}

func newSite(t *testing.T, open func(registry.Config) *registry.Registry) *site {
	s := &site{t: t}
	for i := range s.issuers {
		s.reg = open(registry.Config{OpTimeout: testenv.Patience, Logger: new(testenv.Log).Logger(), CacheBytes: int64(i) << 20})
		s.issuers[i] = assert.Must(apptoken.New(s.reg, apptoken.Config{}))
	}
	return s
}

func onAClock(t *testing.T) (*site, *registrytest.Server) {
	_, server := registrytest.New(t, registry.Config{})
	s := newSite(t, func(cfg registry.Config) *registry.Registry { return server.NewRegistry(t, cfg) })
	s.pass = server.Advance
	return s, server
}

func onRedis(t *testing.T, d redistest.Deployment) *site {
	s := newSite(t, func(cfg registry.Config) *registry.Registry { return assert.Must(registry.New(d.NewClient(t), cfg)) })
	s.pass = func(d time.Duration) { // the servers share this machine's clock
		until := time.Now().Add(d + time.Millisecond)
		testenv.Eventually(t, "the time to pass", func() bool { return time.Now().After(until) })
	}
	return s
}

func everywhere(t *testing.T, test func(*site)) {
	t.Parallel()
	for name, start := range map[string]func(*testing.T) *site{
		"miniredis": func(t *testing.T) *site { s, _ := onAClock(t); return s },
		"server":    func(t *testing.T) *site { return onRedis(t, redistest.Start(t)) },
		"cluster":   func(t *testing.T) *site { return onRedis(t, redistest.StartCluster(t, redistest.ClusterConfig{})) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			test(start(t))
		})
	}
}

func TestMain(m *testing.M) {
	testenv.Overlap(4)
	m.Run()
}

func (s *site) login(opts ...registry.Option) apptoken.Tokens {
	s.t.Helper()
	tokens, _, err := s.issuers[0].Login(s.t.Context(), alice, append(opts, registry.WithDevice(owner))...)
	assert.OK(s.t, err)
	return tokens
}

func (s *site) refresh(old apptoken.Tokens) apptoken.Tokens {
	s.t.Helper()
	tokens, err := s.issuers[1].Refresh(s.t.Context(), old.Refresh, owner)
	assert.OK(s.t, err)
	return tokens
}

// fate is "live", or why a token opens nothing. It counts as use.
func (s *site) fate(token registry.Token) string {
	_, err := s.reg.Conversations.Get(s.t.Context(), token)
	if reason, ended := registry.EndReason(err); ended {
		return string(reason)
	} else if errors.Is(err, registry.ErrNotFound) {
		return "unknown"
	}
	assert.OK(s.t, err)
	return "live"
}

func TestRealReuseEndsTheConversationAndALostAnswerDoesNot(t *testing.T) {
	everywhere(t, func(s *site) {
		byAccess, byRefresh, lost, underWay := s.login(), s.login(), s.login(), s.login()
		current := []apptoken.Tokens{s.refresh(byAccess), s.refresh(s.refresh(byRefresh))}
		assert.Equal(s.t, "the new access token", s.fate(current[0].Access), "live")
		unseen := s.refresh(lost)
		assert.Equal(s.t, "the old access token", s.fate(lost.Access), "live")
		latest := s.refresh(s.refresh(underWay))
		assert.Equal(s.t, "a refresh that was overtaken twice gets the latest tokens", s.refresh(underWay) == latest, true)

		s.pass(pastTheGrace)
		assert.Equal(s.t, "a repeat gets the answer that was lost", s.refresh(lost) == unseen, true)
		assert.Equal(s.t, "after a repeat", s.fate(s.refresh(unseen).Access), "live")
		for i, copied := range []apptoken.Tokens{byAccess, byRefresh} {
			_, err := s.issuers[0].Refresh(s.t.Context(), copied.Refresh, thief)
			reason, _ := registry.EndReason(err)
			cause, _ := registry.EndCause(err)
			assert.Equal(s.t, "the copy", fmt.Sprint(reason, cause), "stolen{ a replaced refresh token came back from 203.0.113.9; the latest went to 192.0.2.1}")
			assert.Equal(s.t, "the owner's access token", s.fate(current[i].Access), "stolen")
			assert.Is(s.t, "the owner's refresh", assert.ErrorOf(s.issuers[0].Refresh(s.t.Context(), current[i].Refresh, owner)), registry.ErrNotFound)
		}
	})
}

func TestParallelRefreshesAllGetTheSameTokens(t *testing.T) {
	everywhere(t, func(s *site) {
		tokens := s.login()
		for range 3 {
			answers := make([]apptoken.Tokens, 20)
			var wg sync.WaitGroup
			for i := range answers {
				wg.Go(func() {
					answers[i] = assert.Must(s.issuers[i%2].Refresh(s.t.Context(), tokens.Refresh, owner))
					assert.Must(s.reg.Conversations.Get(s.t.Context(), answers[i].Access))
				})
			}
			wg.Wait()
			for _, answer := range answers {
				assert.Equal(s.t, "the answers agree, and are new", answer == answers[0] && answer.Refresh != tokens.Refresh && answer.Access != tokens.Access, true)
			}
			tokens = answers[0]
		}
	})
}

func TestEachTokenIsGoodOnlyForItsOwnJob(t *testing.T) {
	everywhere(t, func(s *site) {
		ctx, tokens, other := s.t.Context(), s.login(), s.login()
		for _, token := range []registry.Token{tokens.Refresh, tokens.Refresh[:len(tokens.Access)]} {
			assert.Equal(s.t, "a refresh token as an access token", s.fate(token), "unknown")
		}
		forged := registry.Token(string(tokens.Access.ID()) + "." + base64.RawURLEncoding.EncodeToString(make([]byte, 52)))
		for _, token := range []registry.Token{"", tokens.Access, forged, tokens.Refresh[:18] + other.Refresh[18:], tokens.Refresh + "\n", "\x00" + tokens.Refresh[1:]} {
			assert.Is(s.t, "a refresh", assert.ErrorOf(s.issuers[0].Refresh(ctx, token, thief)), registry.ErrNotFound)
			assert.OK(s.t, s.issuers[0].Logout(ctx, token))
		}
		c := assert.Must(s.reg.Conversations.Get(ctx, tokens.Access))
		assert.Equal(s.t, "devices after those", len(c.Trail().Devices), 1)
		assert.Is(s.t, "tokens for an access token", assert.ErrorOf(s.issuers[0].Issue(ctx, c)), registry.ErrNotFound)

		next := s.refresh(s.refresh(tokens))
		assert.OK(s.t, s.issuers[0].Logout(ctx, tokens.Refresh))
		assert.Equal(s.t, "after a logout by an old refresh token", s.fate(next.Access)+" "+s.fate(other.Access), "logout live")
	})
}

func TestP5_RedisHoldsNoneOfAnAppsTokens(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t, "--rdbcompression", "no")
	s := onRedis(t, server)
	first := s.login()
	next := s.refresh(first)
	var stored string
	for _, key := range server.Admin().Keys(t.Context(), "*").Val() {
		stored += key + server.Admin().Dump(t.Context(), key).Val()
	}
	assert.Equal(t, "the dump has the chain", strings.Contains(stored, "rollcall.refresh"), true)
	for _, token := range []registry.Token{first.Access, first.Refresh, next.Access, next.Refresh} {
		raw := string(assert.Must(base64.RawURLEncoding.DecodeString(string(token[19:]))))
		for _, part := range []string{string(token[19:35]), string(token[len(token)-16:]), raw[:12], raw[len(raw)-12:]} {
			assert.Equal(t, "Redis has a part of a token", strings.Contains(stored, part), false)
		}
	}
}

func TestAnAccessTokenIsShortLivedAndARefreshKeepsTheLoginAlive(t *testing.T) {
	const day = 24 * time.Hour
	s, _ := onAClock(t)
	tokens, idle := s.login(), s.login()
	assert.Equal(t, "ExpiresIn", tokens.ExpiresIn, 10*time.Minute)
	s.pass(10*time.Minute - time.Millisecond)
	assert.Equal(t, "just before", s.fate(tokens.Access), "live")
	s.pass(time.Millisecond)
	assert.Equal(t, "then", s.fate(tokens.Access), "unknown")
	for range 3 {
		s.pass(29 * day)
		tokens = s.refresh(tokens)
	}
	assert.Is(t, "a login that was idle", assert.ErrorOf(s.issuers[0].Refresh(t.Context(), idle.Refresh, owner)), registry.ErrNotFound)
	s.pass(3*day - 11*time.Minute)
	assert.Equal(t, "ExpiresIn near the end of the lifetime", s.refresh(tokens).ExpiresIn, time.Minute)
}

func TestAStepUpOrARepeatedLoginIsNoTheft(t *testing.T) {
	s, _ := onAClock(t)
	first, second := s.login(registry.Repeatable("form")), s.login(registry.Repeatable("form"))
	assert.Equal(t, "a repeat's conversation", second.Access.ID(), first.Access.ID())
	stepped, _, err := s.reg.Conversations.Reauthenticate(t.Context(), first.Access, alice, registry.WithMethods("otp"))
	assert.OK(t, err)
	assert.Equal(t, "the step-up's token", s.fate(stepped), "live")
	s.pass(time.Hour)
	for _, tokens := range []apptoken.Tokens{first, second} {
		assert.Equal(t, "the proof after a refresh", assert.Must(s.reg.Conversations.Get(t.Context(), s.refresh(tokens).Access)).ProvedWithin("otp", 0), true)
	}
}

func TestARefreshThatOvertakesAStepUpKeepsItsAccessToken(t *testing.T) {
	s, _ := onAClock(t)
	first := s.login()
	stepped, _, err := s.reg.Conversations.Reauthenticate(t.Context(), first.Access, alice, registry.WithMethods("otp"))
	assert.OK(t, err)
	next := s.refresh(first)
	assert.Equal(t, "the step-up's token", s.fate(stepped), "live")
	s.pass(time.Minute)
	assert.Equal(t, "the first token, and the refreshed one", s.fate(first.Access)+" "+s.fate(next.Access), "unknown live")
}

func TestARefreshTokenIsNothingToTheLoginThatReplacedItsOwn(t *testing.T) {
	s, _ := onAClock(t)
	first, second := s.login(registry.Repeatable("form")), s.login(registry.Repeatable("form"), registry.WithTags("other"))
	moved := strings.Replace(string(first.Refresh), string(first.Access.ID()), string(second.Access.ID()), 1)
	assert.Equal(t, "it is refused", errors.Is(assert.ErrorOf(s.issuers[0].Refresh(t.Context(), registry.Token(moved), thief)), registry.ErrNotFound), true)
	assert.Equal(t, "the two logins", s.fate(first.Access)+" "+s.fate(second.Access), "replaced live")
}

func TestALoginWithNoRoomForItsTokensLeavesNoConversation(t *testing.T) {
	s, _ := onAClock(t)
	var full []registry.Option
	for i := range 2000 {
		full = append(full, registry.WithAttributes(registry.Attr[int](fmt.Sprint(i)).To(i)))
	}
	_, _, err := s.issuers[0].Login(t.Context(), alice, full...)
	assert.Equal(t, "it is too large", errors.Is(err, registry.ErrTooLarge), true)
	assert.Equal(t, "conversations", len(assert.Must(s.reg.Conversations.List(t.Context(), "alice"))), 0)
	assert.Equal(t, "an access token's time, under a shorter idle timeout", s.login(registry.WithTimeouts(time.Minute, 0)).ExpiresIn, time.Minute)
}

// A phone loses answers, refreshes twice at once, and sleeps. From some point on, a copy of it does the same.
func TestNoHonestAppIsLoggedOutAndEveryCopyIsCaught(t *testing.T) {
	t.Parallel()
	s, _ := onAClock(t)
	for seed := range uint64(20) {
		random := rand.New(rand.NewPCG(seed, 1))
		step := func(held *apptoken.Tokens, mayLose bool) error {
			s.pass([]time.Duration{11 * time.Second, 10 * time.Minute, 48 * time.Hour}[random.IntN(3)])
			old := *held
			for range 1 + random.IntN(2) {
				answer, err := s.issuers[random.IntN(2)].Refresh(t.Context(), old.Refresh, owner)
				if err != nil {
					return err
				} else if !mayLose || random.IntN(3) > 0 {
					*held = answer
					assert.Equal(t, "an answer's access token", s.fate(answer.Access), "live")
				}
			}
			return nil
		}
		phone := s.login()
		for range 12 {
			assert.OK(t, step(&phone, true))
		}
		both := []apptoken.Tokens{phone, phone}
		first := random.IntN(2)
		assert.OK(t, step(&both[first], false))
		reason, _ := registry.EndReason(step(&both[1-first], true))
		assert.Equal(t, fmt.Sprint("seed ", seed), reason, registry.ReasonStolen)
	}
}

func TestARefreshThatRedisHasLostIsNotTakenForATheft(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s := onRedis(t, server)
	first := s.login()
	assert.OK(t, server.Admin().Save(t.Context()).Err())
	lost := s.refresh(first)
	server.Restart(t)
	assert.Is(t, "the lost token", assert.ErrorOf(s.issuers[0].Refresh(t.Context(), lost.Refresh, owner)), registry.ErrNotFound)
	assert.Equal(t, "the conversation", s.fate(first.Access), "live")
}

func TestAStockClientRefreshesAndIsToldWhatToDoNext(t *testing.T) {
	s, redis := onAClock(t)
	mux := http.NewServeMux()
	mux.HandleFunc("/token", s.issuers[0].ServeToken)
	mux.HandleFunc("/revoke", s.issuers[0].ServeRevocation)
	server := httptest.NewServer(mux)
	defer server.Close()
	stock := oauth2.Config{ClientID: "phone", Endpoint: oauth2.Endpoint{TokenURL: server.URL + "/token"}}
	refresh := func(token string) (*oauth2.Token, string) {
		next, err := stock.TokenSource(context.Background(), &oauth2.Token{RefreshToken: token}).Token()
		if refusal, ok := errors.AsType[*oauth2.RetrieveError](err); ok {
			return nil, fmt.Sprint(refusal.Response.StatusCode, " ", refusal.ErrorCode)
		}
		assert.OK(t, err)
		return next, s.fate(registry.Token(next.AccessToken))
	}
	next, outcome := refresh(string(s.login().Refresh))
	assert.Equal(t, "a refresh", fmt.Sprint(outcome, " ", next.TokenType, " ", next.ExpiresIn), "live Bearer 600")
	redis.SetUnavailable(true)
	_, outcome = refresh(next.RefreshToken)
	assert.Equal(t, "without Redis", outcome, "503 temporarily_unavailable")
	revoke := func(token string) webtest.Page {
		return webtest.NewBrowser(t).Post(server.URL+"/revoke", url.Values{"token": {token}})
	}
	revoke(next.RefreshToken).Want(http.StatusServiceUnavailable, "")
	redis.SetUnavailable(false)

	revoke(next.RefreshToken+"\n").Want(http.StatusBadRequest, "nothing has ended")
	other := s.login()
	for _, token := range []string{next.RefreshToken, string(other.Access), "unknown"} {
		revoke(token).Want(http.StatusOK, "")
	}
	for _, token := range []string{next.RefreshToken, string(other.Refresh)} {
		_, outcome = refresh(token)
		assert.Equal(t, "after a logout", outcome, "400 invalid_grant")
	}

	for body, want := range map[string]string{
		"grant_type=password":                                                "unsupported_grant_type",
		"grant_type=refresh_token":                                           "give refresh_token once",
		"grant_type=refresh_token&refresh_token=a&refresh_token=b":           "give refresh_token once",
		"grant_type=refresh_token&refresh_token=" + strings.Repeat("x", 2e4): "up to 16384 bytes",
	} {
		page := webtest.Send(t, http.MethodPost, server.URL+"/token", body, "Content-Type", webtest.FormType).Want(http.StatusBadRequest, want)
		assert.Equal(t, "Cache-Control", page.Header.Get("Cache-Control"), "no-store")
	}
	webtest.Send(t, http.MethodGet, server.URL+"/token?grant_type=refresh_token&refresh_token="+string(s.login().Refresh), "").Want(http.StatusMethodNotAllowed, "")
}
