package serve

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"io"
	"strings"
)

// Dev reports whether --dev is set. Unlike other flags it has no variable, and no line in the file.
func (s *Settings) Dev() bool { return s.dev }

// ForDevelopment returns env with what --dev turns on or makes up, where env has none. It writes
// what a developer needs to know to out.
func (s *Settings) ForDevelopment(env Environment, out io.Writer) (Environment, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	der, err := x509.MarshalPKCS8PrivateKey(key)
	if err != nil {
		return nil, err
	}
	manager := "dev:" + strings.ToLower(rand.Text() + rand.Text())[:32]
	madeUp := map[string]string{
		managersVariable: manager, signingKeysVariable: string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})),
		variableOf("insecure-http"): "true", variableOf("bearer"): "true", variableOf("history"): "24h",
	}
	for variable := range madeUp {
		if env(variable) != "" || env(variable+"_FILE") != "" {
			delete(madeUp, variable)
		}
	}
	fmt.Fprintln(out, "This is for development only. Its stand-in for Redis saves nothing, and has no password.")
	if madeUp[managersVariable] != "" {
		fmt.Fprintf(out, "\n  export ROLLCALL_MANAGER=%s\n\n", manager)
	}
	return func(name string) string {
		if value, ok := madeUp[name]; ok {
			return value
		}
		return env(name)
	}, nil
}
