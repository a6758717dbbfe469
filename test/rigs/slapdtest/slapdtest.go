// Package slapdtest starts a real OpenLDAP server on loopback for a test.
package slapdtest

import (
	"crypto/tls"
	_ "embed"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// The layout of the directory. people.ldif lists its users and groups.
const (
	UserBaseDN   = "ou=people,dc=example,dc=org"
	GroupBaseDN  = "ou=groups,dc=example,dc=org"
	BindDN       = "cn=searcher,dc=example,dc=org"
	BindPassword = "searcher-secret"
)

var (
	//go:embed slapd.conf
	config string
	//go:embed people.ldif
	people string
)

// Server is a running slapd. Its Output is a log of every operation.
type Server struct {
	*testenv.Process
	// URL is the ldap:// address, which offers StartTLS; TLSURL is the ldaps:// one.
	URL, TLSURL string
	// TLS trusts the server's certificate, which CAFile holds as PEM.
	TLS    *tls.Config
	CAFile string

	program, configFile string
}

// Start runs slapd until the test ends, with the entries of people.ldif and of
// moreLDIF. Without slapd it skips the test, as [testenv.Program] does.
func Start(t testing.TB, moreLDIF ...string) *Server {
	t.Helper()
	program, slapadd := testenv.Program(t, "slapd"), testenv.Program(t, "slapadd")
	dir := t.TempDir()
	s := &Server{
		URL:        fmt.Sprintf("ldap://127.0.0.1:%d", testenv.FreePort(t)),
		TLSURL:     fmt.Sprintf("ldaps://127.0.0.1:%d", testenv.FreePort(t)),
		CAFile:     filepath.Join(dir, "cert.pem"),
		program:    program,
		configFile: filepath.Join(dir, "slapd.conf"),
	}
	s.TLS = testenv.WriteCertificate(t, s.CAFile, filepath.Join(dir, "key.pem"))
	writeFile(t, s.configFile, []byte(strings.NewReplacer(
		"@DIR@", dir,
		"@SCHEMA@", firstDir(t, "/etc/ldap/schema", "/etc/openldap/schema"),
		"@MODULES@", firstDir(t, "/usr/lib/ldap", "/usr/lib64/openldap", "/usr/lib/openldap"),
	).Replace(config)))

	load := exec.Command(slapadd, "-q", "-f", s.configFile)
	load.Stdin = strings.NewReader(people + "\n" + strings.Join(moreLDIF, "\n\n") + "\n")
	if out, err := load.CombinedOutput(); err != nil {
		t.Fatalf("slapadd: %v\n%s", err, out)
	}
	s.Restart(t)
	return s
}

// Restart starts the server again, on the same ports and data.
func (s *Server) Restart(t testing.TB) {
	t.Helper()
	if s.Process != nil {
		s.Kill()
	}
	s.Process = testenv.Start(t, exec.Command(s.program, "-d", "stats", "-f", s.configFile, "-h", s.URL+" "+s.TLSURL))
	for _, url := range []string{s.URL, s.TLSURL} {
		_, address, _ := strings.Cut(url, "://")
		testenv.Eventually(t, "slapd to listen", func() bool {
			if s.Exited() {
				t.Fatalf("slapd exited:\n%s", s.Output())
			}
			conn, err := net.Dial("tcp", address)
			return err == nil && conn.Close() == nil
		})
	}
}

// firstDir finds where this system's package put slapd's files. A slapd laid out
// otherwise, such as the one in macOS, counts as not installed.
func firstDir(t testing.TB, candidates ...string) string {
	t.Helper()
	for _, dir := range candidates {
		if _, err := os.Stat(dir); err == nil {
			return dir
		}
	}
	testenv.Lacks(t, fmt.Sprintf("slapd's files are in none of %q", candidates))
	return ""
}

func writeFile(t testing.TB, path string, data []byte) {
	t.Helper()
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
}
