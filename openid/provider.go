package openid

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"
)

const (
	providerTimeout = 10 * time.Second
	maxResponse     = 1 << 20
	// discoveryPause is how long a failure to read the provider's configuration stands.
	discoveryPause = time.Second
)

// publicKeyAlgorithms leaves out "none", and HMAC, whose key the client has too.
var publicKeyAlgorithms = []string{
	oidc.RS256, oidc.RS384, oidc.RS512, oidc.PS256, oidc.PS384, oidc.PS512, oidc.ES256, oidc.ES384, oidc.ES512, oidc.EdDSA,
}

// metadata is what counts here of a provider's configuration.
type metadata struct {
	Issuer          string   `json:"issuer"`
	AuthorizeURL    string   `json:"authorization_endpoint"`
	TokenURL        string   `json:"token_endpoint"`
	KeysURL         string   `json:"jwks_uri"`
	UserInfoURL     string   `json:"userinfo_endpoint"`
	EndSessionURL   string   `json:"end_session_endpoint"`
	RevocationURL   string   `json:"revocation_endpoint"`
	ChallengeURL    string   `json:"mfa_challenge_endpoint"`
	Algorithms      []string `json:"id_token_signing_alg_values_supported"`
	ClientMethods   []string `json:"token_endpoint_auth_methods_supported"`
	Claims          []string `json:"claims_supported"`
	SendsIssuer     bool     `json:"authorization_response_iss_parameter_supported"`
	HasFrontChannel bool     `json:"frontchannel_logout_supported"`
}

// provider is one whose configuration has been read.
type provider struct {
	metadata
	habits
	found  *oidc.Provider
	client *http.Client
	oauth  *oauth2.Config
	keys   oidc.KeySet
}

// discovery reads a provider's configuration until that succeeds, for all callers together.
type discovery struct {
	cfg    Config
	client *http.Client

	mu     sync.Mutex
	latest *reading
}

type reading struct {
	done chan struct{} // closed once the rest is set
	at   time.Time
	p    *provider
	err  error
}

func newDiscovery(cfg Config) *discovery {
	client := *cmp.Or(cfg.HTTPClient, &http.Client{})
	client.Timeout = cmp.Or(client.Timeout, providerTimeout)
	if client.Transport == nil {
		client.Transport = http.DefaultTransport
	}
	client.Transport = checkedTransport{client.Transport, cfg.InsecureHTTP}
	return &discovery{cfg: cfg, client: &client}
}

func (d *discovery) provider(ctx context.Context) (*provider, error) {
	d.mu.Lock()
	r := d.latest
	if r == nil || r.worthRepeating() {
		r = &reading{done: make(chan struct{})}
		d.latest = r
		go func() {
			defer close(r.done)
			if r.p, r.err = d.read(context.WithoutCancel(ctx)); r.err != nil {
				r.err = unavailable("cannot use the configuration of "+d.cfg.Issuer, r.err)
			}
			r.at = time.Now()
		}()
	}
	d.mu.Unlock()
	select {
	case <-r.done:
		return r.p, r.err
	case <-ctx.Done():
		return nil, unavailable("gave up waiting for the configuration of "+d.cfg.Issuer, ctx.Err())
	}
}

func (r *reading) worthRepeating() bool {
	select {
	case <-r.done:
		return r.err != nil && time.Since(r.at) >= discoveryPause
	default:
		return false
	}
}

func (d *discovery) read(ctx context.Context) (*provider, error) {
	// The issuer is compared below, for a message that says what to change.
	found, err := oidc.NewProvider(oidc.InsecureIssuerURLContext(oidc.ClientContext(ctx, d.client), d.cfg.Issuer), d.cfg.Issuer)
	if err != nil {
		return nil, err
	}
	p := &provider{found: found, client: d.client}
	if err := found.Claims(&p.metadata); err != nil {
		return nil, err
	}
	if err := p.check(d.cfg); err != nil {
		return nil, err
	}
	p.learnHabits()
	// The order of the list means nothing: Hydra starts with the method that its clients refuse by default.
	style := oauth2.AuthStyleInHeader
	if d.cfg.ClientSecret.Reveal() == "" || d.cfg.SecretInBody ||
		slices.Contains(p.ClientMethods, "client_secret_post") && !slices.Contains(p.ClientMethods, "client_secret_basic") {
		style = oauth2.AuthStyleInParams
	}
	p.oauth = &oauth2.Config{
		ClientID: d.cfg.ClientID, ClientSecret: d.cfg.ClientSecret.Reveal(), RedirectURL: d.cfg.RedirectURL,
		Endpoint: oauth2.Endpoint{AuthURL: p.AuthorizeURL, TokenURL: p.TokenURL, AuthStyle: style},
		Scopes:   append([]string{oidc.ScopeOpenID}, slices.DeleteFunc(slices.Clone(d.cfg.Scopes), func(s string) bool { return s == oidc.ScopeOpenID })...),
	}
	p.keys = oidc.NewRemoteKeySet(oidc.ClientContext(context.Background(), d.client), p.KeysURL)
	return p, nil
}

const (
	oneTenant      = "an issuer with {tenantid} stands for all of Entra's tenants, which is not supported; put your tenant's ID in its place"
	needsPublicKey = "the provider signs with the client secret (HS256), which is not supported; give it a signing key, and choose RS256"
)

func (m *metadata) check(cfg Config) error {
	listed := len(m.Algorithms)
	m.Algorithms = slices.DeleteFunc(m.Algorithms, func(name string) bool { return !slices.Contains(publicKeyAlgorithms, name) })
	switch {
	case strings.Contains(m.Issuer, "{tenantid}"):
		return errors.New(oneTenant)
	case m.Issuer != cfg.Issuer:
		return fmt.Errorf("its issuer did not match; it calls itself %q, so write the same, to the last slash", m.Issuer)
	case listed > 0 && len(m.Algorithms) == 0:
		return errors.New(needsPublicKey)
	}
	err := cmp.Or(
		checkURL("authorization_endpoint", m.AuthorizeURL, cfg.InsecureHTTP),
		checkURL("token_endpoint", m.TokenURL, cfg.InsecureHTTP),
		checkURL("jwks_uri", m.KeysURL, cfg.InsecureHTTP))
	if err == nil && m.EndSessionURL != "" {
		err = checkURL("end_session_endpoint", m.EndSessionURL, cfg.InsecureHTTP)
	}
	return err
}

// exchange trades a code for tokens, which are yet to be verified.
func (p *provider) exchange(ctx context.Context, code, verifier string) (*oauth2.Token, error) {
	tokens, err := p.oauth.Exchange(oidc.ClientContext(ctx, p.client), code, oauth2.VerifierOption(verifier))
	if refusal, ok := errors.AsType[*oauth2.RetrieveError](err); ok { // its text may repeat the request
		if refusal.ErrorCode == "invalid_grant" {
			return nil, errCodeRefused
		}
		if err = fmt.Errorf("status %d, error %q", refusal.Response.StatusCode, refusal.ErrorCode); refusal.Response.StatusCode < 500 {
			method := map[oauth2.AuthStyle]string{oauth2.AuthStyleInHeader: "client_secret_basic", oauth2.AuthStyleInParams: "client_secret_post"}
			advice := "check the client's ID and secret, and that it may use " + method[p.oauth.Endpoint.AuthStyle] + " (SecretInBody, or --secret-in-body, chooses)"
			if p.oauth.ClientSecret == "" {
				advice = "no client secret is set, so the client must be a public one"
			}
			err = fmt.Errorf("%w; %s", err, advice)
		}
	}
	if err != nil {
		return nil, unavailable("the token endpoint failed", err)
	}
	return tokens, nil
}

// verify checks a token that the provider has signed. It tells a bad token from keys that could not
// be fetched, which the errors of go-oidc do not.
func (p *provider) verify(ctx context.Context, raw string, checks oidc.Config) (*oidc.IDToken, error) {
	keys := &watchedKeys{KeySet: p.keys}
	checks.ClientID, checks.SupportedSigningAlgs = p.oauth.ClientID, p.Algorithms
	switch token, err := oidc.NewVerifier(p.Issuer, keys, &checks).Verify(ctx, raw); {
	case keys.outage != nil:
		return nil, unavailable("cannot fetch the provider's keys", keys.outage)
	case err == nil:
		return token, nil
	case strings.Contains(err.Error(), `algorithm "HS`):
		return nil, invalid("%s", needsPublicKey)
	case strings.Count(raw, ".") == 4:
		return nil, invalid("the token is encrypted, which is not supported; take the encryption key off the client")
	default:
		return nil, invalid("%s", excerpt(err.Error()))
	}
}

type watchedKeys struct {
	oidc.KeySet
	outage error
}

func (k *watchedKeys) VerifySignature(ctx context.Context, jwt string) ([]byte, error) {
	payload, err := k.KeySet.VerifySignature(ctx, jwt)
	k.outage = errors.Unwrap(err) // a wrong signature has no further cause
	return payload, err
}

// checkedTransport holds every call to the provider, also after a redirect, to TLS and to a size.
type checkedTransport struct {
	next     http.RoundTripper
	insecure bool
}

func (t checkedTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	if r.URL.Scheme != "https" && !t.insecure {
		if r.Body != nil {
			r.Body.Close()
		}
		return nil, errors.New("it has no TLS, and InsecureHTTP is not set")
	}
	resp, err := t.next.RoundTrip(r)
	if err == nil {
		resp.Body = http.MaxBytesReader(nil, resp.Body, maxResponse)
	}
	return resp, err
}
