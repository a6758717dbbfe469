package openid

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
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

// metadata is what counts here of a provider's configuration, beside its OAuth endpoints.
type metadata struct {
	Issuer        string   `json:"issuer"`
	KeysURL       string   `json:"jwks_uri"`
	EndSessionURL string   `json:"end_session_endpoint"`
	Algorithms    []string `json:"id_token_signing_alg_values_supported"`
	SendsIssuer   bool     `json:"authorization_response_iss_parameter_supported"`
}

// provider is one whose configuration has been read.
type provider struct {
	metadata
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
	found, err := oidc.NewProvider(oidc.ClientContext(ctx, d.client), d.cfg.Issuer)
	if err != nil {
		return nil, err
	}
	p, endpoint := &provider{client: d.client}, found.Endpoint()
	if err := found.Claims(&p.metadata); err != nil {
		return nil, err
	}
	err = cmp.Or(
		checkURL("authorization_endpoint", endpoint.AuthURL, d.cfg.InsecureHTTP),
		checkURL("token_endpoint", endpoint.TokenURL, d.cfg.InsecureHTTP),
		checkURL("jwks_uri", p.KeysURL, d.cfg.InsecureHTTP))
	if err == nil && p.EndSessionURL != "" {
		err = checkURL("end_session_endpoint", p.EndSessionURL, d.cfg.InsecureHTTP)
	}
	if err != nil {
		return nil, err
	}
	if d.cfg.ClientSecret.Reveal() == "" {
		endpoint.AuthStyle = oauth2.AuthStyleInParams
	}
	p.oauth = &oauth2.Config{
		ClientID: d.cfg.ClientID, ClientSecret: d.cfg.ClientSecret.Reveal(), Endpoint: endpoint, RedirectURL: d.cfg.RedirectURL,
		Scopes: append([]string{oidc.ScopeOpenID}, slices.DeleteFunc(slices.Clone(d.cfg.Scopes), func(s string) bool { return s == oidc.ScopeOpenID })...),
	}
	p.Algorithms = slices.DeleteFunc(p.Algorithms, func(name string) bool { return !slices.Contains(publicKeyAlgorithms, name) })
	p.keys = oidc.NewRemoteKeySet(oidc.ClientContext(context.Background(), d.client), p.KeysURL)
	return p, nil
}

// exchange trades a code for an ID token, which is yet to be verified.
func (p *provider) exchange(ctx context.Context, code, verifier string) (string, error) {
	tokens, err := p.oauth.Exchange(oidc.ClientContext(ctx, p.client), code, oauth2.VerifierOption(verifier))
	if refusal, ok := errors.AsType[*oauth2.RetrieveError](err); ok { // its text may repeat the request
		if refusal.ErrorCode == "invalid_grant" {
			return "", invalid("the provider refused the code")
		}
		err = fmt.Errorf("status %d, error %q", refusal.Response.StatusCode, refusal.ErrorCode)
	}
	if err != nil {
		return "", unavailable("the token endpoint failed", err)
	}
	raw, _ := tokens.Extra("id_token").(string)
	return raw, nil
}

// verify runs one of go-oidc's checks. It tells a bad token from keys that could not be
// fetched, which the errors of those checks do not.
func verify[T any](ctx context.Context, p *provider, raw string, check func(*oidc.IDTokenVerifier, context.Context, string) (*T, error)) (*T, error) {
	keys := &watchedKeys{KeySet: p.keys}
	token, err := check(oidc.NewVerifier(p.Issuer, keys, &oidc.Config{ClientID: p.oauth.ClientID, SupportedSigningAlgs: p.Algorithms}), ctx, raw)
	switch {
	case keys.outage != nil:
		return nil, unavailable("cannot fetch the provider's keys", keys.outage)
	case err != nil:
		return nil, invalid("%s", excerpt(err.Error()))
	}
	return token, nil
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
