package redistest

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// StartTLS is [Start] for a server that speaks only TLS, with a certificate
// made for it. Its clients trust that certificate; see also [Server.CAFile].
func StartTLS(t testing.TB, args ...string) *Server {
	t.Helper()
	s := newServer(t)
	keyFile := filepath.Join(s.dir, "key.pem")
	roots := x509.NewCertPool()
	roots.AddCert(writeCertificate(t, s.CAFile(), keyFile))
	s.tls = &tls.Config{RootCAs: roots, ServerName: host, MinVersion: tls.VersionTLS12}
	s.configure(append([]string{
		"--port", "0", "--tls-port", s.port, "--tls-auth-clients", "no",
		"--tls-cert-file", s.CAFile(), "--tls-key-file", keyFile, "--tls-ca-cert-file", s.CAFile(),
	}, args...))
	s.run(t)
	return s
}

// CAFile returns the PEM file that a client of a [StartTLS] server must trust.
func (s *Server) CAFile() string { return filepath.Join(s.dir, "cert.pem") }

// writeCertificate makes a self-signed certificate for loopback.
func writeCertificate(t testing.TB, certFile, keyFile string) *x509.Certificate {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	check(t, "generate a key", err)
	template := &x509.Certificate{
		Subject:               pkix.Name{CommonName: "redistest"},
		IPAddresses:           []net.IP{net.ParseIP(host)},
		NotBefore:             time.Now().Add(-time.Hour),
		NotAfter:              time.Now().Add(24 * time.Hour),
		KeyUsage:              x509.KeyUsageDigitalSignature | x509.KeyUsageCertSign,
		IsCA:                  true,
		BasicConstraintsValid: true,
	}
	certDER, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	check(t, "create a certificate", err)
	keyDER, err := x509.MarshalPKCS8PrivateKey(key)
	check(t, "encode the key", err)
	check(t, "write the certificate", os.WriteFile(certFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: certDER}), 0o600))
	check(t, "write the key", os.WriteFile(keyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: keyDER}), 0o600))
	cert, err := x509.ParseCertificate(certDER)
	check(t, "parse the certificate", err)
	return cert
}
