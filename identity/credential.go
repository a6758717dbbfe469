package identity

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"log/slog"
)

// Credential is something that a client presents at login: a [Username], a
// [Password], a [Certificate] or a type of the app's own.
type Credential interface {
	// CredentialKind names the kind, such as "password". It is never secret.
	CredentialKind() string
}

// FindCredential returns the first credential of type T.
func FindCredential[T Credential](creds []Credential) (T, bool) {
	for _, c := range creds {
		if found, ok := c.(T); ok {
			return found, true
		}
	}
	var none T
	return none, false
}

// Username is the name that the user typed. It may differ from their user ID.
type Username string

// CredentialKind returns "username".
func (Username) CredentialKind() string { return "username" }

// Password is a secret that only [Password.Reveal] gives up: fmt, slog and
// encoders never see it. The zero value is the empty password.
type Password struct {
	// A closure, because reflection can read any field that holds data, and fmt
	// does so when a Password sits in an unexported field.
	reveal func() string
}

const redacted = "[redacted]"

// NewPassword wraps secret.
func NewPassword(secret string) Password {
	return Password{reveal: func() string { return secret }}
}

// Reveal returns the secret, for the code that checks it.
func (p Password) Reveal() string {
	if p.reveal == nil {
		return ""
	}
	return p.reveal()
}

// CredentialKind returns "password".
func (Password) CredentialKind() string { return "password" }

// Format prints "[redacted]", whatever the verb.
func (Password) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, redacted) }

// LogValue logs "[redacted]".
func (Password) LogValue() slog.Value { return slog.StringValue(redacted) }

// MarshalText returns "[redacted]".
func (Password) MarshalText() ([]byte, error) { return []byte(redacted), nil }

// Certificate is a client certificate that has been verified, and whose holder
// has proved that they have its key. The zero value logs nobody in.
type Certificate struct {
	// VerifiedChain leads from the client's certificate, first, to a trusted
	// root. Set it yourself only from the result of [x509.Certificate.Verify].
	VerifiedChain []*x509.Certificate
}

// ClientCertificate returns the certificate that a TLS handshake verified, as
// in ClientCertificate(r.TLS). It returns the zero Certificate if state is nil,
// the client sent none, or the server accepted one without verifying it.
func ClientCertificate(state *tls.ConnectionState) Certificate {
	if state == nil || len(state.VerifiedChains) == 0 {
		return Certificate{}
	}
	return Certificate{VerifiedChain: state.VerifiedChains[0]}
}

// CredentialKind returns "certificate".
func (Certificate) CredentialKind() string { return "certificate" }
