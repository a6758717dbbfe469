package redistest

import (
	"path/filepath"
	"testing"

	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// StartTLS is [Start] for a server that speaks only TLS, with a certificate
// made for it. Its clients trust that certificate; see also [Server.CAFile].
func StartTLS(t testing.TB, args ...string) *Server {
	t.Helper()
	s := newServer(t)
	keyFile := filepath.Join(s.dir, "key.pem")
	s.tls = testenv.WriteCertificate(t, s.CAFile(), keyFile)
	s.tls.ServerName = host
	s.configure(append([]string{
		"--port", "0", "--tls-port", s.port, "--tls-auth-clients", "no",
		"--tls-cert-file", s.CAFile(), "--tls-key-file", keyFile, "--tls-ca-cert-file", s.CAFile(),
	}, args...))
	s.run(t)
	return s
}

// CAFile returns the PEM file that a client of a [StartTLS] server must trust.
func (s *Server) CAFile() string { return filepath.Join(s.dir, "cert.pem") }
