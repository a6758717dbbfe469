package htpasswd

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"golang.org/x/crypto/bcrypt"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/test/rigs/assert"
)

func shaOf(id, rounds int, salt string) string {
	return fmt.Sprintf("$%d$rounds=%d$%s$%s", id, rounds, salt, strings.Repeat(".", map[int]int{5: 43, 6: 86}[id]))
}

var mixedFile = strings.Join([]string{
	"cheap:" + bcryptOf(4), "dear:!" + bcryptOf(6),
	"md5:$apr1$saltsalt$" + strings.Repeat(".", 22),
	"sha256:" + shaOf(5, 1000, "sixteen.letters."), "sha256-dear:" + shaOf(5, 1500, "sixteen.letters."),
	"sha512:" + shaOf(6, 1200, "sixteen.letters."), "short-salt:" + shaOf(6, 1000, "salt"),
}, "\n")

var mixedNames = []string{"cheap", "dear", "md5", "sha256", "sha256-dear", "sha512", "short-salt", "nobody"}

// roundsOf has the hashing libraries say what h costs them, and fails if they
// would refuse it unhashed.
func roundsOf(t *testing.T, h hash) (what string, rounds int) {
	if h.scheme == bcryptScheme {
		if err := bcrypt.CompareHashAndPassword([]byte(h.text), []byte("wrong")); !errors.Is(err, bcrypt.ErrMismatchedHashAndPassword) {
			t.Errorf("%s: %v", h.text, err)
		}
		return "bcrypt", 1 << assert.Must(bcrypt.Cost([]byte(h.text)))
	}
	fields := strings.Split(h.text, "$")
	return fmt.Sprintf("%s, salt of %d", fields[1], len(fields[len(fields)-2])), assert.Must(h.scheme.crypter().Cost(h.text))
}

func TestEveryFailureDoesTheSameWork(t *testing.T) {
	cfg := files(t, "cheap:"+bcryptOf(4)+"\ndear:"+bcryptOf(5), "")
	d := assert.Must(Open(cfg))
	var work map[string]int
	whats, rounds := map[hash]string{}, map[hash]int{}
	d.matches = func(h hash, _ []byte) bool {
		if rounds[h] == 0 {
			whats[h], rounds[h] = roundsOf(t, h)
		}
		work[whats[h]] += rounds[h]
		return false
	}
	check := func(password string, want map[string]int) {
		t.Helper()
		for _, name := range mixedNames {
			work = map[string]int{}
			expect(t, d, name, password, identity.ErrInvalidCredentials)
			if !maps.Equal(work, want) {
				t.Errorf("%s: rounds %v, want %v", name, work, want)
			}
		}
	}
	check("wrong", map[string]int{"bcrypt": 1 << 5})
	write(t, cfg.PasswordFile, mixedFile)
	check(strings.Repeat("x", maxPassword), map[string]int{
		"bcrypt": 1 << 6, "apr1, salt of 8": 1000, "5, salt of 16": 2500, "6, salt of 16": 2200, "6, salt of 4": 2000,
	})
	check(strings.Repeat("x", maxPassword+1), map[string]int{"bcrypt": 1 << 6})
}

func BenchmarkFailedLogin(b *testing.B) {
	path := filepath.Join(b.TempDir(), "users")
	if err := os.WriteFile(path, []byte(mixedFile), 0o600); err != nil {
		b.Fatal(err)
	}
	auth := identity.DirectoryAuthenticator{Directory: assert.Must(Open(Config{PasswordFile: path, Logger: slog.New(slog.DiscardHandler)}))}
	for _, name := range mixedNames {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				if _, err := auth.ValidateUser(b.Context(), identity.Username(name), identity.NewPassword("wrong")); !errors.Is(err, identity.ErrInvalidCredentials) {
					b.Fatal(err)
				}
			}
		})
	}
}
