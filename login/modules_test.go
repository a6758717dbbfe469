package login_test

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/login"
)

// people holds alice, bob and the disabled carol, in any case, with the
// password "s3cr3t".
type people struct{}

var auth = identity.DirectoryAuthenticator{Directory: people{}}

func (people) FindUser(_ context.Context, name string) (identity.User, error) {
	switch id := strings.ToLower(name); id {
	case "alice", "bob", "carol":
		return identity.User{ID: id, Disabled: id == "carol"}, nil
	}
	return identity.User{}, identity.ErrUnknownUser
}

func (people) CheckPassword(_ context.Context, _ identity.User, p identity.Password) (bool, error) {
	return p.Reveal() == "s3cr3t", nil
}

func (people) Memberships(context.Context, identity.User) ([]identity.Membership, error) {
	return []identity.Membership{{Type: "member", Group: "/staff"}}, nil
}

func vouch(name string, err error) login.Func {
	return func(_ context.Context, a *login.Attempt) error { a.Vouch(name); return err }
}

func certificateOf(name string, validFor time.Duration) identity.Certificate {
	return identity.Certificate{VerifiedChain: []*x509.Certificate{{
		Subject: pkix.Name{CommonName: name}, EmailAddresses: []string{"bob"}, NotAfter: time.Now().Add(validFor),
	}}}
}

func TestStandardModules(t *testing.T) {
	type modules = []login.Module
	type creds = []identity.Credential
	var (
		password    = login.Default{Authenticator: auth}
		identitySet = login.IdentitySet{Authenticator: auth}
		certificate = login.Certificate{Authenticator: auth}
		byMail      = login.Certificate{Authenticator: auth, UserName: func(c []*x509.Certificate) (string, error) { return c[0].EmailAddresses[0], nil }}
		revoked     = login.Certificate{Authenticator: auth, UserName: func([]*x509.Certificate) (string, error) { return "alice", errBroken }}
		alice       = creds{identity.Username("ALICE"), identity.NewPassword("s3cr3t")}
		invalid     = identity.ErrInvalidCredentials
	)
	for _, c := range []struct {
		what    string
		modules modules // all required
		creds   creds
		userID  string
		err     error
	}{
		{"password", modules{password}, alice, "alice", nil},
		{"wrong password", modules{password}, creds{alice[0], identity.NewPassword("x")}, "", invalid},
		{"no credentials", modules{password}, creds{nil}, "", invalid},
		{"vouched", modules{vouch("ALICE", nil), identitySet}, nil, "alice", nil},
		{"vouched by a module that ignored", modules{vouch("alice", login.ErrIgnore), identitySet}, nil, "", invalid},
		{"vouched too late", modules{identitySet, vouch("alice", nil)}, alice, "", invalid},
		{"vouched but disabled", modules{vouch("carol", nil), identitySet}, nil, "", identity.ErrDisabled},
		{"vouched but unknown", modules{vouch("dave", nil), identitySet}, nil, "", invalid},
		{"vouched by the default module", modules{password, identitySet}, alice, "alice", nil},
		{"certificate", modules{certificate}, creds{certificateOf("Alice", time.Hour)}, "alice", nil},
		{"certificate by mail", modules{byMail}, creds{certificateOf("Alice", time.Hour)}, "bob", nil},
		{"revoked certificate", modules{revoked}, creds{certificateOf("alice", time.Hour)}, "", errBroken},
		{"expired certificate", modules{certificate}, creds{certificateOf("alice", -time.Hour)}, "", invalid},
		{"nameless certificate", modules{certificate}, creds{certificateOf("", time.Hour)}, "", invalid},
		{"disabled user's certificate", modules{certificate}, creds{certificateOf("carol", time.Hour)}, "", identity.ErrDisabled},
		{"two factors", modules{certificate, password}, append(creds{certificateOf("Alice", time.Hour)}, alice...), "alice", nil},
		{"two factors, one missing", modules{certificate, password}, alice, "", invalid},
		{"two factors of two users", modules{certificate, password}, append(creds{certificateOf("bob", time.Hour)}, alice...), "", invalid},
		{"vouched in another spelling", modules{vouch("Alice", nil), password}, alice, "alice", nil},
		{"another user vouched for before", modules{vouch("bob", nil), password}, alice, "", invalid},
		{"another user vouched for after", modules{password, vouch("bob", nil)}, alice, "", invalid},
		{"two users vouched for", modules{vouch("bob", nil), vouch("alice", nil), identitySet}, nil, "", invalid},
	} {
		var chain login.Chain
		for _, m := range c.modules {
			chain = append(chain, login.Step{Module: m})
		}
		who, err := chain.Login(t.Context(), c.creds...)
		if who.UserID != c.userID || !errors.Is(err, c.err) {
			t.Errorf("%s: got %q, %v; want %q, %v", c.what, who.UserID, err, c.userID, c.err)
		}
		if err == nil && fmt.Sprint(who.Memberships, who.Roles, who.Subject.SingleLogin) != "[member:/staff] [staff] false" {
			t.Errorf("%s: got %v", c.what, who)
		}
		if err := chain.Logout(t.Context(), who); err != nil {
			t.Errorf("%s: logout with nothing to undo: %v", c.what, err)
		}
	}
}

func TestIdentitySetDistrustsAnOptionalModuleThatFailed(t *testing.T) {
	chain := login.Chain{step(login.Optional, vouch("alice", errBroken)), {Module: login.IdentitySet{Authenticator: auth}}}
	if who, err := chain.Login(t.Context()); !errors.Is(err, identity.ErrInvalidCredentials) {
		t.Errorf("got %v, %v", who, err)
	}
}

// aliased finds bob under every name once the password has been checked.
type aliased struct{ identity.Authenticator }

func (aliased) CreateIdentity(ctx context.Context, _ string) (identity.Identity, error) {
	return auth.CreateIdentity(ctx, "bob")
}

func TestOneUsersPasswordNeverGivesAnothersIdentity(t *testing.T) {
	chain := login.Chain{{Module: login.Default{Authenticator: aliased{auth}}}}
	who, err := chain.Login(t.Context(), identity.Username("alice"), identity.NewPassword("s3cr3t"))
	if err == nil || !strings.Contains(err.Error(), "another user") {
		t.Errorf("got %v, %v", who, err)
	}
}

func TestSingleLoginOfAnOptionalModuleHolds(t *testing.T) {
	for _, m := range []login.Module{
		login.Default{Authenticator: auth, SingleLogin: true},
		login.IdentitySet{Authenticator: auth, SingleLogin: true},
		login.Certificate{Authenticator: auth, SingleLogin: true},
	} {
		chain := login.Chain{{Module: vouch("alice", nil)}, step(login.Optional, m), {Module: login.Default{Authenticator: auth}}}
		who, err := chain.Login(t.Context(), identity.Username("alice"), identity.NewPassword("s3cr3t"), certificateOf("alice", time.Hour))
		if err != nil || !who.Subject.SingleLogin {
			t.Errorf("%T: got %v, %v", m, who, err)
		}
	}
}

func TestOnlyACertificateThatTheHandshakeVerifiedLogsIn(t *testing.T) {
	public, private, _ := ed25519.GenerateKey(nil)
	template := certificateOf("alice", time.Hour).VerifiedChain[0]
	der, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	if err != nil {
		t.Fatal(err)
	}
	trusted := x509.NewCertPool()
	leaf, _ := x509.ParseCertificate(der)
	trusted.AddCert(leaf)

	chain := login.Chain{{Module: login.Certificate{Authenticator: auth}}}
	for mode, want := range map[tls.ClientAuthType]string{
		tls.VerifyClientCertIfGiven: "alice", tls.RequireAnyClientCert: "", tls.NoClientCert: "",
	} {
		server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			who, _ := chain.Login(r.Context(), identity.ClientCertificate(r.TLS))
			_, _ = io.WriteString(w, who.UserID)
		}))
		server.TLS = &tls.Config{ClientAuth: mode, ClientCAs: trusted}
		server.StartTLS()
		t.Cleanup(server.Close)
		server.Client().Transport.(*http.Transport).TLSClientConfig.Certificates = []tls.Certificate{{Certificate: [][]byte{der}, PrivateKey: private}}
		response, err := server.Client().Get(server.URL)
		if err != nil {
			t.Fatal(err)
		}
		if got, _ := io.ReadAll(response.Body); string(got) != want {
			t.Errorf("%v: logged in %q, want %q", mode, got, want)
		}
		_ = response.Body.Close()
	}
	if _, err := chain.Login(t.Context(), identity.ClientCertificate(nil)); !errors.Is(err, identity.ErrInvalidCredentials) {
		t.Errorf("without TLS: %v", err)
	}
}
