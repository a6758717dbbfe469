package redisurl

import (
	"bytes"
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"os"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const maxPEMSize = 16 << 20

// loadCertificates adds the URL's files to t.tls.
func (t *target) loadCertificates() error {
	if path := t.own["ca_file"]; path != "" {
		pem, err := readPEM(path)
		if err != nil {
			return fmt.Errorf("ca_file: %w", err)
		}
		if t.tls.RootCAs = x509.NewCertPool(); !t.tls.RootCAs.AppendCertsFromPEM(pem) {
			return errors.New(`ca_file holds no PEM certificate, or a damaged one; convert DER with "openssl x509 -inform der"`)
		}
	}
	if path := t.own["cert_file"]; path != "" {
		cert, err := readPEM(path)
		if err != nil {
			return fmt.Errorf("cert_file: %w", err)
		}
		key, err := readPEM(cmp.Or(t.own["key_file"], path))
		if err != nil {
			return fmt.Errorf("key_file: %w", err)
		}
		pair, err := tls.X509KeyPair(cert, key)
		if err != nil {
			return fmt.Errorf("cert_file and key_file must be a certificate and its unencrypted key, in PEM: %w", err)
		}
		t.tls.Certificates = []tls.Certificate{pair}
	}
	return nil
}

// readPEM returns the file without the indents that pasting adds. No error has the path,
// which a mistyped URL could join to a password.
func readPEM(path string) (pem []byte, err error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, errors.Unwrap(err)
	}
	defer f.Close()
	text, err := io.ReadAll(io.LimitReader(transform.NewReader(f, unicode.BOMOverride(transform.Nop)), maxPEMSize+1))
	if err != nil {
		return nil, cmp.Or(errors.Unwrap(err), err)
	}
	if len(text) > maxPEMSize {
		return nil, errors.New("it is larger than the limit of 16 MiB")
	}
	for line := range bytes.FieldsFuncSeq(text, func(r rune) bool { return r == '\r' || r == '\n' }) {
		pem = append(append(pem, bytes.Join(bytes.Fields(line), []byte(" "))...), '\n')
	}
	return pem, nil
}
