package htpasswd

import (
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/rollcall/rollcall/identity"
)

// users is a parsed password file.
type users struct {
	byName  map[nameKey]identity.User
	dearest map[kind]int // the highest cost of each kind of hash in the file
	weak    []string     // the users whose hash is not bcrypt
}

var digestHash = regexp.MustCompile(`^[^:$]*:[0-9a-f]{32}$`)

// parseUsers reads "name:hash" lines. Its errors quote nothing but a user's
// name, because the rest of a line may be a password in plain text.
func parseUsers(data []byte) (users, []error) {
	all := users{byName: map[nameKey]identity.User{}, dearest: map[kind]int{}}
	seen := map[nameKey]string{}
	bad := eachLine(data, func(line string) error {
		name, rest, err := cutName(line, "name:hash")
		if err != nil {
			return err
		}
		key := keyOf(name)
		if first, ok := seen[key]; ok {
			// Whichever line was meant, the other holds a password that should not work.
			delete(all.byName, key)
			if first != name {
				return fmt.Errorf("user %q is listed twice, as %+q and %+q, which are the same letters; remove one", name, first, name)
			}
			return fmt.Errorf("user %q is listed twice", name)
		}
		seen[key] = name
		rest, disabled := strings.CutPrefix(trim(rest), "!")
		h, err := parseField(rest)
		if err != nil {
			return fmt.Errorf("user %q: %w", name, err)
		}
		// The ID is the file's spelling, not the key: conversations are stored under it.
		all.byName[key] = identity.User{ID: name, Disabled: disabled, Record: h.text}
		all.dearest[h.kind] = max(all.dearest[h.kind], h.cost)
		if h.scheme != bcryptScheme {
			all.weak = append(all.weak, name)
		}
		return nil
	})
	return all, bad
}

// parseField allows a comment after the hash, behind ":" or "#".
func parseField(field string) (hash, error) {
	const setAgain = "; set the password again with htpasswd -B"
	if digestHash.MatchString(field) {
		return hash{}, errors.New("the hash is htdigest's MD5, not bcrypt" + setAgain)
	}
	if i := strings.IndexAny(field, ":#"); i >= 0 {
		field = trim(field[:i])
	}
	if err := checkControls(field); err != nil {
		return hash{}, fmt.Errorf("the hash holds %w", err)
	}
	h, err := parseHash(field)
	if err != nil {
		return hash{}, fmt.Errorf("%w%s", err, setAgain)
	}
	return h, nil
}
