package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"

	"github.com/coreos/go-oidc/v3/oidc"
	"golang.org/x/oauth2"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/login"
)

// What a login keeps in its Subject, for back-channel logout.
const (
	sessionIDKey = "oidc.sid"
	issuedAtKey  = "oidc.iat"
)

type provider struct {
	client   *http.Client
	oauth    *oauth2.Config
	verifier *oidc.IDTokenVerifier
}

// grant is the credential with which a browser comes back from the provider.
type grant struct {
	code string
	flow flow
}

func (grant) CredentialKind() string { return "oidc" }

// vouch is a login module. It trades the code for an ID token, and vouches for
// that token's subject to the identity-set module after it.
func (p provider) vouch(ctx context.Context, a *login.Attempt) error {
	g, ok := identity.FindCredential[grant](a.Credentials)
	if !ok {
		return identity.ErrInvalidCredentials
	}
	tokens, err := p.oauth.Exchange(oidc.ClientContext(ctx, p.client), g.code, oauth2.VerifierOption(g.flow.Verifier))
	if refusal, ok := errors.AsType[*oauth2.RetrieveError](err); ok && refusal.ErrorCode == "invalid_grant" {
		return fmt.Errorf("%w: the provider refused the code", identity.ErrInvalidCredentials)
	} else if err != nil {
		return fmt.Errorf("%w: %w", identity.ErrUnavailable, err)
	}
	raw, _ := tokens.Extra("id_token").(string)
	token, err := p.verifier.Verify(ctx, raw)
	if err != nil {
		return fmt.Errorf("%w: %w", identity.ErrInvalidCredentials, err)
	}
	var claims struct {
		SessionID string `json:"sid"`
	}
	if token.Nonce != g.flow.Nonce || token.Subject == "" || token.Claims(&claims) != nil {
		return fmt.Errorf("%w: the ID token is malformed, or for another login", identity.ErrInvalidCredentials)
	}
	a.Subject.Data[sessionIDKey] = claims.SessionID
	a.Subject.Data[issuedAtKey] = strconv.FormatInt(token.IssuedAt.Unix(), 10)
	a.Vouch(token.Subject)
	return nil
}
