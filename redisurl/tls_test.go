package redisurl_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/pem"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/rollcall/rollcall/redisurl"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func newCertificate(t *testing.T) (certFile, keyFile string) {
	dir := t.TempDir()
	certFile, keyFile = filepath.Join(dir, "cert"), filepath.Join(dir, "key")
	testenv.WriteCertificate(t, certFile, keyFile)
	return certFile, keyFile
}

func read(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

// saved returns the path of a new file, escaped for a URL.
func saved(t *testing.T, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return url.PathEscape(path)
}

func TestAFaultOfTLSIsGivenWithItsMend(t *testing.T) {
	t.Parallel()
	secure, plain := redistest.StartTLS(t), redistest.Start(t, "--requirepass", "hunter2")
	mutual := redistest.StartTLS(t)
	if err := mutual.Admin().ConfigSet(t.Context(), "tls-auth-clients", "yes").Err(); err != nil {
		t.Fatal(err)
	}
	otherCert, otherKey := newCertificate(t)
	trust := func(s *redistest.Server) string { return "?ca_file=" + url.PathEscape(s.CAFile()) }
	_, port, _ := strings.Cut(secure.Addr(), ":")

	for _, c := range []struct{ url, cause, mend string }{
		{"redis://:hunter2@" + secure.Addr(), "speaks TLS", "Write rediss://"},
		{"redis+cluster://:hunter2@" + secure.Addr(), "speaks TLS", "rediss+cluster://"},
		{"redis+sentinel://:hunter2@" + secure.Addr() + "/main", "speaks TLS", "rediss+sentinel://"},
		{"rediss://:hunter2@" + plain.Addr(), "does not speak TLS", "Write redis://"},
		{"rediss+cluster://:hunter2@" + plain.Addr(), "does not speak TLS", "Write redis://"},
		{"rediss://:hunter2@" + secure.Addr(), "self-signed", "Add ca_file="},
		{"rediss://:hunter2@" + secure.Addr() + trust(mutual), "nothing in ca_file", "in that file"},
		{"rediss://:hunter2@localhost:" + port + trust(secure), "another name", "Put a name"},
		{mutual.URL() + trust(mutual), "client certificate", "cert_file=PATH"},
		{mutual.URL() + trust(mutual) + "&cert_file=" + url.PathEscape(otherCert) + "&key_file=" + url.PathEscape(otherKey), "refused the client", "cert_file"},
	} {
		t.Run(c.cause, func(t *testing.T) {
			t.Parallel()
			// The cause is found even if the caller's time runs out first.
			ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
			defer cancel()
			_, err := redisurl.Connect(ctx, c.url)
			if err == nil || !strings.Contains(err.Error(), c.cause) || !strings.Contains(err.Error(), c.mend) || strings.Contains(err.Error(), "hunter2") {
				t.Errorf("Connect = %v; want %q, %q and no password", err, c.cause, c.mend)
			}
		})
	}
	t.Run("with no deadline", func(t *testing.T) {
		t.Parallel()
		// go-redis alone would try for hours.
		wantRefused(t, "rediss://:hunter2@"+plain.Addr()+"?max_retries=1000", "does not speak TLS")
	})
	t.Run("a client certificate", func(t *testing.T) {
		t.Parallel()
		cert, key := read(t, mutual.CAFile()), read(t, filepath.Join(filepath.Dir(mutual.CAFile()), "key.pem"))
		for _, options := range []string{"&cert_file=" + saved(t, cert) + "&key_file=" + saved(t, key), "&cert_file=" + saved(t, key+cert)} {
			wantConnected(t, mutual.URL()+trust(mutual)+options)
		}
	})
	t.Run("other faults are not put down to TLS", func(t *testing.T) {
		t.Parallel()
		if fault := redisurl.CheckTLS(t.Context(), plain.Addr(), nil); fault != nil {
			t.Error(fault)
		}
		wantRefused(t, "rediss://app:hunter2@"+secure.Addr()+trust(secure), "WRONGPASS")
	})
}

func wantConnected(t *testing.T, rawURL string) {
	t.Helper()
	client, err := redisurl.Connect(t.Context(), rawURL)
	if err != nil {
		t.Fatal(err)
	}
	_ = client.Close()
}

func TestCertificateFilesAsPeopleSaveThem(t *testing.T) {
	t.Parallel()
	s := redistest.StartTLS(t)
	clean := read(t, s.CAFile())
	wide, _ := binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune("\uFEFF"+clean)))
	for _, content := range []string{
		"\uFEFF" + clean, string(wide), strings.ReplaceAll(clean, "\n", "\r"), strings.ReplaceAll("\n"+clean, "\n", "\n  "),
		strings.ReplaceAll(clean, " ", "\u00a0"),
	} {
		wantConnected(t, s.URL()+"?ca_file="+saved(t, content))
	}

	block, _ := pem.Decode([]byte(clean))
	otherCert, otherKey := newCertificate(t)
	for options, cause := range map[string]string{
		"ca_file=" + saved(t, strings.Replace(clean, "\n", "\n\x1b", 1)):           "damaged",
		"ca_file=" + saved(t, string(block.Bytes)):                                 "DER",
		"ca_file=" + saved(t, read(t, otherKey)):                                   "no PEM certificate",
		"ca_file=" + saved(t, string(bytes.Repeat([]byte{'x'}, 16<<20+1))):         "limit of 16 MiB",
		"cert_file=" + saved(t, clean) + "&key_file=" + url.PathEscape(otherKey):   "does not match",
		"cert_file=" + url.PathEscape(otherCert) + "&key_file=" + saved(t, "\x01"): "PEM data in key input",
	} {
		if _, err := redisurl.Open(s.URL() + "?" + options); err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("got %v, want %q", err, cause)
		}
	}
}
