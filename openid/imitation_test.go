package openid_test

import (
	"crypto/rand"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rollcall/rollcall/openid"
)

// vendor is how a provider behaves as it comes, by its documents or its source.
type vendor struct {
	authorize, endSession, userinfo string // the paths
	discovery                       claims // what else it publishes; nil takes an entry out
	method                          string // the only one that its default client may use, or ""
	// These are alice's claims, by where it puts them.
	inIDToken, inUserinfo, inAccessToken claims
	authTime                             string // "always", "asked" or "never"
	sid                                  bool
	anewFor                              string // the prompt that makes it authenticate again; "*" if it keeps no session
	// refusesLogout tells the requests that end on its error page.
	refusesLogout func(url.Values) bool
	returnsBy     string // the parameter that names the page after a logout
	inLogoutToken claims // nil if it has no back channel

	cfg openid.Config
}

func never(url.Values) bool { return false }

func returnsWithoutHint(q url.Values) bool {
	return q.Has("post_logout_redirect_uri") && !q.Has("id_token_hint")
}

const zitadelRoles, standardReturn = "urn:zitadel:iam:org:project:roles", "post_logout_redirect_uri"

var (
	verified    = claims{"email": "alice@example.com", "email_verified": true}
	bothMethods = []string{"client_secret_post", "client_secret_basic"}
	tellsTime   = claims{"claims_supported": []string{"sub", "auth_time"}, "token_endpoint_auth_methods_supported": bothMethods}
)

var vendors = map[string]vendor{
	"Keycloak": {
		authorize: "/protocol/openid-connect/auth", endSession: "/protocol/openid-connect/logout", userinfo: "/protocol/openid-connect/userinfo", discovery: tellsTime,
		inIDToken: verified, inAccessToken: claims{"resource_access": claims{"app.example.com": claims{"roles": []string{"admins"}}}},
		authTime: "always", sid: true, anewFor: "login", refusesLogout: never, returnsBy: standardReturn, inLogoutToken: claims{"exp": nil},
		cfg: openid.Config{RolesClaim: "resource_access.app.example.com.roles"},
	},
	"Entra": {
		authorize: "/oauth2/v2.0/authorize", endSession: "/oauth2/v2.0/logout", userinfo: "/oidc/userinfo", method: "client_secret_post",
		discovery: overlay(tellsTime, claims{"token_endpoint_auth_methods_supported": []string{"client_secret_post", "private_key_jwt"}, "frontchannel_logout_supported": true}),
		inIDToken: claims{"email": "alice@example.com", "xms_edov": true, "roles": []string{"admins"}},
		authTime:  "asked", sid: true, anewFor: "login", refusesLogout: never, returnsBy: standardReturn, cfg: openid.Config{RolesClaim: "roles"},
	},
	"Google": {
		authorize: "/o/oauth2/v2/auth", userinfo: "/v1/userinfo", discovery: claims{"end_session_endpoint": nil},
		inIDToken: overlay(verified, claims{"hd": "example.com"}), authTime: "never", anewFor: "select_account",
	},
	"Okta": {
		authorize: "/oauth2/v1/authorize", endSession: "/oauth2/v1/logout", userinfo: "/oauth2/v1/userinfo", discovery: tellsTime, method: "client_secret_basic",
		inIDToken: claims{"email": "alice@example.com"}, inUserinfo: overlay(verified, claims{"groups": []string{"admins"}}),
		authTime: "always", anewFor: "login", refusesLogout: func(q url.Values) bool { return !q.Has("id_token_hint") }, returnsBy: standardReturn,
		cfg: openid.Config{RolesClaim: "groups"},
	},
	"Auth0": {
		authorize: "/authorize", endSession: "/oidc/logout", userinfo: "/userinfo",
		discovery: overlay(tellsTime, claims{"end_session_endpoint": nil, "mfa_challenge_endpoint": "https://id.example/mfa/challenge"}),
		inIDToken: overlay(verified, claims{"https://example.com/roles": []string{"admins"}}),
		authTime:  "asked", sid: true, anewFor: "login", refusesLogout: never, returnsBy: standardReturn, inLogoutToken: claims{},
		cfg: openid.Config{RolesClaim: "https://example.com/roles"},
	},
	"Cognito": {
		authorize: "/oauth2/authorize", endSession: "/logout", userinfo: "/oauth2/userInfo", discovery: claims{"end_session_endpoint": nil},
		inIDToken: overlay(verified, claims{"email_verified": "true", "cognito:groups": []string{"admins"}}), authTime: "always", anewFor: "login",
		refusesLogout: func(q url.Values) bool { return !q.Has("logout_uri") || !q.Has("client_id") }, returnsBy: "logout_uri",
		cfg: openid.Config{RolesClaim: "cognito:groups"},
	},
	"Zitadel": {
		authorize: "/oauth/v2/authorize", endSession: "/oidc/v1/end_session", userinfo: "/oidc/v1/userinfo", discovery: tellsTime,
		inIDToken:  claims{"aud": []string{"another-app", clientID, "the-project"}, "azp": clientID},
		inUserinfo: overlay(verified, claims{zitadelRoles: claims{"admins": claims{"17": "acme.example"}}}),
		authTime:   "always", sid: true, anewFor: "login", refusesLogout: never, returnsBy: standardReturn, inLogoutToken: claims{}, cfg: openid.Config{RolesClaim: zitadelRoles},
	},
	"Authentik": {
		authorize: "/application/o/authorize/", endSession: "/application/o/app/end-session/", userinfo: "/application/o/userinfo/", discovery: tellsTime,
		inIDToken: overlay(verified, claims{"groups": []string{"admins"}}), authTime: "always", sid: true, anewFor: "login",
		refusesLogout: returnsWithoutHint, returnsBy: standardReturn, inLogoutToken: claims{"exp": nil}, cfg: openid.Config{RolesClaim: "groups"},
	},
	"Dex": {
		authorize: "/auth", userinfo: "/userinfo", discovery: claims{"end_session_endpoint": nil},
		inIDToken: overlay(verified, claims{"groups": []string{"admins"}}), authTime: "never", anewFor: "*", cfg: openid.Config{RolesClaim: "groups"},
	},
	"Hydra": {
		authorize: "/oauth2/auth", endSession: "/oauth2/sessions/logout", userinfo: "/userinfo", method: "client_secret_basic",
		discovery: claims{"token_endpoint_auth_methods_supported": bothMethods},
		inIDToken: overlay(verified, claims{"roles": []string{"admins"}}), authTime: "always", sid: true, anewFor: "login",
		refusesLogout: returnsWithoutHint, returnsBy: standardReturn, inLogoutToken: claims{"exp": nil, "sub": nil}, cfg: openid.Config{RolesClaim: "roles"},
	},
}

// imitation is an app whose provider acts as a vendor's does. That has one browser, and alice
// answers each of its prompts at once. Its sessions are an hour old unless a prompt has just made them.
type imitation struct {
	signedApp
	vendor

	mu                 sync.Mutex
	session            string // "" if there is none
	authenticated      int64
	prompts, exchanges int
	codes              map[string]claims
}

func imitate(t *testing.T, v vendor) *imitation {
	newRegistry, _ := onMiniredis(t)
	m := &imitation{vendor: v, codes: map[string]claims{}}
	m.app = newApp(t)
	v.cfg.PostLogoutURL, v.cfg.ExtraClaims = m.app.url+"/bye", []string{"email_verified"}
	m.signedApp = startSigned(m.app, newRegistry, v.cfg)
	at := m.signer.url
	m.replaced.Store(discoveryPath, answer(http.StatusOK, overlay(m.configuration(claims{
		"authorization_endpoint": at + v.authorize, "end_session_endpoint": at + v.endSession, "userinfo_endpoint": at + v.userinfo,
	}), v.discovery)))
	for path, handle := range map[string]http.HandlerFunc{v.authorize: m.authorizes, "/token": m.exchangesCode, v.endSession: m.endsSession, v.userinfo: m.tellsUserinfo} {
		m.replaced.Store(path, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			m.mu.Lock()
			defer m.mu.Unlock()
			handle(w, r)
		}))
	}
	return m
}

// counts returns how often alice was asked to authenticate, and how many codes came.
func (m *imitation) counts() (prompts, exchanges int) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.prompts, m.exchanges
}

// with reads or changes the provider's state.
func (m *imitation) with(f func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	f()
}

func (m *imitation) authorizes(w http.ResponseWriter, r *http.Request) {
	q := r.URL.Query()
	back := url.Values{"state": {q.Get("state")}}
	switch prompt := q.Get("prompt"); {
	case !slices.Contains([]string{"", "none", "login", m.anewFor}, prompt):
		back.Set("error", "invalid_request")
	case prompt == "none" && m.session == "":
		back.Set("error", "login_required")
	default:
		m.authenticated = ago(time.Hour)
		if m.session == "" || prompt == m.anewFor || m.anewFor == "*" {
			m.prompts, m.authenticated = m.prompts+1, ago(0)
		}
		if m.session == "" {
			m.session = rand.Text()
		}
		token := overlay(alice, m.inIDToken, claims{"nonce": q.Get("nonce")})
		if m.authTime == "always" || m.authTime == "asked" && q.Has("max_age") {
			token["auth_time"] = m.authenticated
		}
		if m.sid {
			token["sid"] = m.session
		}
		back.Set("code", rand.Text())
		m.codes[back.Get("code")] = token
	}
	http.Redirect(w, r, q.Get("redirect_uri")+"?"+back.Encode(), http.StatusFound)
}

func (m *imitation) exchangesCode(w http.ResponseWriter, r *http.Request) {
	_, _, basic := r.BasicAuth()
	method, token := map[bool]string{true: "client_secret_basic", false: "client_secret_post"}[basic], m.codes[r.PostFormValue("code")]
	delete(m.codes, r.PostFormValue("code"))
	switch m.exchanges++; {
	case m.method != "" && method != m.method:
		answer(http.StatusUnauthorized, claims{"error": "invalid_client"})(w, r)
	case token == nil:
		answer(http.StatusBadRequest, claims{"error": "invalid_grant"})(w, r)
	default:
		access := m.sign(alice, claims{"aud": "account", "azp": clientID}, m.inAccessToken)
		answer(http.StatusOK, claims{"token_type": "Bearer", "access_token": access, "id_token": m.sign(token)})(w, r)
	}
}

func (m *imitation) tellsUserinfo(w http.ResponseWriter, r *http.Request) {
	if !strings.HasPrefix(r.Header.Get("Authorization"), "Bearer ey") {
		answer(http.StatusUnauthorized, nil)(w, r)
		return
	}
	answer(http.StatusOK, overlay(alice, m.inUserinfo))(w, r)
}

func (m *imitation) endsSession(w http.ResponseWriter, r *http.Request) {
	if q := r.URL.Query(); m.refusesLogout(q) {
		http.Error(w, "the provider's error page", http.StatusBadRequest)
	} else if m.session = ""; q.Has(m.returnsBy) {
		http.Redirect(w, r, q.Get(m.returnsBy), http.StatusFound)
	}
}
