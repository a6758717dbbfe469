package htpasswd

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"golang.org/x/crypto/bcrypt"

	"github.com/rollcall/rollcall/identity"
)

// users is a parsed password file.
type users struct {
	byName  map[string]identity.User
	maxCost int
}

var (
	bcryptHash = regexp.MustCompile(`^\$2[aby]\$\d\d\$[./A-Za-z0-9]{53}$`)
	cryptHash  = regexp.MustCompile(`^[./A-Za-z0-9]{13}$`)
	digestHash = regexp.MustCompile(`^[^:$]*:[0-9a-f]{32}$`)
)

// parseUsers reads "name:hash" lines. Its errors quote nothing but a user's
// name, because the rest of a line may be a password in plain text.
func parseUsers(data []byte) (users, []error) {
	all := users{byName: map[string]identity.User{}}
	seen := map[string]bool{}
	bad := eachLine(data, func(line string) error {
		name, rest, ok := strings.Cut(line, ":")
		if !ok {
			return errors.New(`no colon; want "name:hash"`)
		}
		name = trim(name)
		if err := checkName(name); err != nil {
			return err
		}
		if seen[name] {
			// Whichever line was meant, the other holds a password that should not work.
			delete(all.byName, name)
			return fmt.Errorf("user %q is listed twice", name)
		}
		seen[name] = true
		rest, disabled := strings.CutPrefix(trim(rest), "!")
		hash, cost, err := parseHash(rest)
		if err != nil {
			return fmt.Errorf("user %q: %w; set the password again with htpasswd -B", name, err)
		}
		all.byName[name] = identity.User{ID: name, Disabled: disabled, Record: hash}
		all.maxCost = max(all.maxCost, cost)
		return nil
	})
	all.maxCost = cmp.Or(all.maxCost, bcrypt.MinCost)
	return all, bad
}

// parseHash allows a comment after the hash, behind ":" or "#".
func parseHash(field string) (hash string, cost int, err error) {
	hash = field
	if i := strings.IndexAny(field, ":#"); i >= 0 {
		hash = trim(field[:i])
	}
	if !bcryptHash.MatchString(hash) {
		if digestHash.MatchString(field) {
			return "", 0, errors.New("the hash is htdigest's MD5, not bcrypt")
		}
		return "", 0, errors.New(describe(hash))
	}
	if cost, err = bcrypt.Cost([]byte(hash)); err != nil {
		return "", 0, fmt.Errorf("the bcrypt cost is outside %d to %d", bcrypt.MinCost, bcrypt.MaxCost)
	}
	return hash, cost, nil
}

var schemes = []struct{ prefix, name string }{
	{"$apr1$", "Apache MD5 (apr1)"},
	{"$1$", "MD5-crypt"},
	{"$2x$", "the faulty $2x$ variant"},
	{"$5$", "SHA-256-crypt"},
	{"$6$", "SHA-512-crypt"},
	{"$7$", "scrypt"},
	{"$y$", "yescrypt"},
	{"$argon2", "Argon2"},
	{"{SHA}", "SHA-1"},
	{"{SSHA}", "salted SHA-1"},
	{"{PLAIN}", "plain text"},
}

// describe says what is wrong with a hash that is not well-formed bcrypt.
func describe(hash string) string {
	for _, s := range schemes {
		if strings.HasPrefix(hash, s.prefix) {
			return "the hash is " + s.name + ", not bcrypt"
		}
	}
	switch {
	case hash == "":
		return "there is no hash"
	case hash[0] == '"', hash[0] == '\'':
		return "the hash must not be in quotes"
	case strings.HasPrefix(hash, "$2"), strings.HasPrefix(hash, "$$2"):
		return "the bcrypt hash is damaged"
	case cryptHash.MatchString(hash):
		return "the hash is DES crypt or plain text, not bcrypt"
	}
	return "the hash is plain text or an unknown scheme, not bcrypt"
}
