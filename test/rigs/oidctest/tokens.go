package oidctest

import (
	"encoding/base64"
	"encoding/json"
	"net/http"
	"net/url"
	"testing"
	"time"

	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

// Tokens controls and watches the tokens of one client that has a secret.
type Tokens struct {
	t          testing.TB
	provider   *Provider
	id, secret string
}

// Tokens takes what [Provider.AddClient] has returned.
func (p *Provider) Tokens(t testing.TB, id, secret string) Tokens { return Tokens{t, p, id, secret} }

// Terms are how the provider treats a client.
type Terms struct {
	// Life is that of new access tokens, in whole seconds. Default: an hour.
	Life time.Duration
	// Delay holds back the answer to a refresh, when the refresh token has been rotated already.
	Delay time.Duration
	// Down answers 503 to the client's requests for tokens and for revocations.
	Down bool
}

// Set replaces the client's terms.
func (c Tokens) Set(terms Terms) {
	c.t.Helper()
	c.provider.post(c.t, "/terms", struct {
		Terms
		Client string
	}{terms, c.id})
}

// Answer is one of the token endpoint. A refusal has no tokens.
type Answer struct {
	// Refreshed says that a refresh token was presented, and no code.
	Refreshed       bool
	Access, Refresh string
}

// Issued returns the answers that the client has had, oldest first.
func (c Tokens) Issued() (answers []Answer) {
	c.t.Helper()
	assert.OK(c.t, json.Unmarshal(c.provider.post(c.t, "/issued", c.id), &answers))
	return answers
}

// Last returns the latest of those.
func (c Tokens) Last() Answer {
	c.t.Helper()
	answers := c.Issued()
	return answers[len(answers)-1]
}

// Refreshes counts the refreshes that were granted or refused.
func (c Tokens) Refreshes() (n int) {
	c.t.Helper()
	for _, answer := range c.Issued() {
		if answer.Refreshed {
			n++
		}
	}
	return n
}

// Active asks the introspection endpoint whether a token works.
func (c Tokens) Active(token string) bool {
	c.t.Helper()
	var answer struct{ Active bool }
	assert.OK(c.t, json.Unmarshal([]byte(c.send("/token/introspection", token)), &answer))
	return answer.Active
}

// Revoke revokes a token. A refresh token takes with it all that the client has from that session.
func (c Tokens) Revoke(token string) {
	c.t.Helper()
	c.send("/token/revocation", token)
}

func (c Tokens) send(path, token string) string {
	c.t.Helper()
	return webtest.Send(c.t, http.MethodPost, c.provider.Issuer+path, url.Values{"token": {token}}.Encode(),
		"Content-Type", webtest.FormType, "Authorization", "Basic "+base64.StdEncoding.EncodeToString([]byte(c.id+":"+c.secret))).Want(http.StatusOK, "").Body
}
