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
	"strings"
	"unicode/utf8"

	"github.com/rollcall/rollcall/internal/textfile"
)

const maxPEMSize = 16 << 20

// loadCertificates adds the URL's files to config. No error has a file's path,
// which a mistyped URL could join to a password.
func (t *target) loadCertificates(config *tls.Config) error {
	if t.caFile != "" {
		pem, err := readPEM(t.caFile)
		if config.RootCAs = x509.NewCertPool(); err == nil && !config.RootCAs.AppendCertsFromPEM(pem) {
			err = cmp.Or(controlIn(pem), errors.New("it holds no PEM certificate"))
		}
		if err != nil {
			return fmt.Errorf("ca_file of %s: %w", t, err)
		}
	}
	if t.certFile == "" {
		return nil
	}
	cert, err := readPEM(t.certFile)
	if err != nil {
		return fmt.Errorf("cert_file of %s: %w", t, err)
	}
	key, err := readPEM(cmp.Or(t.keyFile, t.certFile))
	if err != nil {
		return fmt.Errorf("key_file of %s: %w", t, err)
	}
	pair, err := tls.X509KeyPair(cert, key)
	if err != nil {
		if bytes.Contains(key, []byte("ENCRYPTED")) {
			err = errors.New(`the key is encrypted; decrypt it with "openssl pkey"`)
		}
		return fmt.Errorf("cert_file and key_file of %s: %w", t, cmp.Or(controlIn(cert), controlIn(key), err))
	}
	config.Certificates = []tls.Certificate{pair}
	return nil
}

// readPEM returns the file without the marks and indents that editors and pasting add.
func readPEM(path string) ([]byte, error) {
	f, err := os.Open(path)
	var data []byte
	if err == nil {
		defer f.Close()
		data, err = io.ReadAll(io.LimitReader(f, maxPEMSize+1))
	}
	if pathErr, ok := errors.AsType[*os.PathError](err); ok {
		return nil, pathErr.Err
	}
	if len(data) > maxPEMSize {
		return nil, errors.New("it is larger than the limit of 16 MiB")
	}
	var pem []byte
	for line := range strings.Lines(textfile.Decode(data)) {
		pem = append(append(pem, strings.Join(strings.FieldsFunc(line, textfile.IsBlank), " ")...), '\n')
	}
	return pem, err
}

// controlIn explains PEM that did not parse, if bytes that do not show are why.
func controlIn(pem []byte) error {
	if !utf8.Valid(pem) && !bytes.Contains(pem, []byte("-----BEGIN")) {
		return errors.New(`it is not PEM text; if it is DER, convert it with "openssl x509 -inform der" or "openssl pkey -inform der"`)
	}
	for i, line := range strings.Split(string(pem), "\n") {
		if err := textfile.CheckControls(line); err != nil {
			return fmt.Errorf("line %d: %w", i+1, err)
		}
	}
	return nil
}
