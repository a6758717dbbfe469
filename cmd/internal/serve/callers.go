package serve

import (
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"net/http"
	"net/url"
	"regexp"
)

// callers are some services: a digest of each name with each of its secrets.
type callers [][sha256.Size]byte

var (
	nameForm = regexp.MustCompile(`^[a-z0-9._-]{1,64}$`)
	// With no space and no percent sign, a secret reads the same whether or not
	// the caller form-encodes it, as RFC 6749 asks and curl does not.
	callerSecretForm = regexp.MustCompile(`^[A-Za-z0-9+/=._~-]{32,256}$`)

	errName = errors.New("a name has 1 to 64 characters of a-z 0-9 . _ -")
)

func (env Environment) callers(variable string) (known callers, err error) {
	err = env.eachSecret(variable, func(name, secret string) error {
		switch {
		case !nameForm.MatchString(name):
			return errName
		case !callerSecretForm.MatchString(secret):
			return errors.New(`a secret has 32 to 256 characters of A-Z a-z 0-9 + / = . _ ~ -, as from "openssl rand -hex 32"`)
		}
		known = append(known, callerDigest(name, secret))
		return nil
	})
	return known, err
}

func callerDigest(name, secret string) [sha256.Size]byte {
	return sha256.Sum256([]byte(name + ":" + secret))
}

// sender returns the caller that sent r. It looks in the form only if that has been parsed. The time that
// it takes does not depend on which names and secrets there are.
func (c callers) sender(r *http.Request) (name string, known bool) {
	name, secret, basic := r.BasicAuth()
	if basic {
		name, _ = url.PathUnescape(name) // what is malformed becomes empty, and matches nothing
		secret, _ = url.PathUnescape(secret)
	} else {
		name, secret = r.PostForm.Get("client_id"), r.PostForm.Get("client_secret")
	}
	given, matches := callerDigest(name, secret), 0
	for _, digest := range c {
		matches |= subtle.ConstantTimeCompare(given[:], digest[:])
	}
	return name, matches == 1
}
