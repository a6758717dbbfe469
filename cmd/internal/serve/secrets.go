package serve

import (
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	xunicode "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"github.com/rollcall/rollcall/codec"
)

// The variables that hold secrets. With "_FILE" added, each names a file instead.
const (
	redisVariable          = "ROLLCALL_REDIS"
	keysVariable           = "ROLLCALL_KEYS"
	callersVariable        = "ROLLCALL_CALLERS"
	managersVariable       = "ROLLCALL_MANAGERS"
	signingKeysVariable    = "ROLLCALL_SIGNING_KEYS"
	webhookSecretsVariable = "ROLLCALL_WEBHOOK_SECRETS"
	clientSecretVariable   = "ROLLCALL_CLIENT_SECRET"
)

var secretVariables = []string{redisVariable, keysVariable, callersVariable, managersVariable, signingKeysVariable, webhookSecretsVariable, clientSecretVariable}

// Help describes the environment, for the command's usage text.
const Help = `Each flag of this command has a variable, as --cookie-name has $ROLLCALL_COOKIE_NAME,
and can stand in the file of --config, as "cookie-name: shop". They count in that order.
Secrets have no flag. Give each in its variable, or in a file whose name is in the
same variable with _FILE added. White space parts the entries of a list.
  ROLLCALL_REDIS            the URL of Redis
  ROLLCALL_CLIENT_SECRET    the secret that goes with --client-id
  ROLLCALL_CALLERS          NAME:SECRET of each service that may introspect and revoke
  ROLLCALL_MANAGERS         NAME:SECRET of each service that may also use the management API
  ROLLCALL_SIGNING_KEYS     private keys in PEM for signed JWTs; the first one signs
  ROLLCALL_WEBHOOK_SECRETS  NAME:whsec_BASE64 for each --webhook
  ROLLCALL_KEYS             ID:BASE64 of each key in the app's key ring, the current one first`

const maxSecrets = 64 << 10 // bytes in one variable or file

// Environment is [os.Getenv], or stands in for it. No error about a secret quotes
// any of it, nor a file's name, which may be a secret in the wrong variable.
type Environment func(string) string

// RedisURL returns the URL that the environment names, or "".
func (env Environment) RedisURL() (string, error) { return env.secret(redisVariable) }

// withFiles names a file for each of some secrets' variables, unless the environment has the secret.
func (env Environment) withFiles(files map[string]string) Environment {
	return func(name string) string {
		if variable, isFile := strings.CutSuffix(name, "_FILE"); isFile && env(variable) == "" {
			return cmp.Or(env(name), files[variable])
		}
		return env(name)
	}
}

// read returns the text of a variable or its file, and which of them that was.
func (env Environment) read(variable string) (text, source string, err error) {
	text, source = env(variable), "$"+variable
	if path := env(variable + "_FILE"); path != "" {
		if text != "" {
			return "", "", badSetting("set %s or %[1]s_FILE, not both", source)
		}
		source += "_FILE"
		if text, err = readFile(path); err != nil {
			return "", "", badSetting("%s: %v", source, err)
		}
	}
	if len(text) > maxSecrets {
		return "", "", badSetting("%s has more than %d bytes", source, maxSecrets)
	}
	if text, _, err = transform.String(xunicode.BOMOverride(transform.Nop), text); err != nil {
		return "", "", badSetting("%s: %v", source, err)
	}
	if env(variable+"_FILE") != "" && strings.TrimFunc(text, isBlank) == "" {
		return "", "", badSetting("%s: the file is empty", source)
	}
	return strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text), source, nil
}

func readFile(path string) (string, error) {
	var data []byte
	f, err := os.Open(path)
	if err == nil {
		defer f.Close()
		data, err = io.ReadAll(io.LimitReader(f, maxSecrets+1))
	}
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		return "", e.Err
	}
	return string(data), err
}

// isBlank reports white space, a byte-order mark, a zero-width space or DOS's end of file.
func isBlank(r rune) bool { return unicode.IsSpace(r) || strings.ContainsRune("\uFEFF\u200B\x1a", r) }

// checkControls names the first control character in s, which most editors do not show.
func checkControls(s string) error {
	if !utf8.ValidString(s) {
		return errors.New("bytes that are not UTF-8; save the file as UTF-8")
	}
	for _, r := range s {
		if unicode.In(r, unicode.Cc, unicode.Cf) {
			return fmt.Errorf("the control character %U; remove it, or save the file as UTF-8", r)
		}
	}
	return nil
}

const quotes = "\"'`‘’“”„«»"

// What gets copied along with a secret. A lone secret may hold any of these characters, so its
// forms are narrow. Nothing is unwrapped, as each shell and format has escapes of its own.
var (
	assignedSecret = regexp.MustCompile(`(?i)^#?(\w+\s+|\$env:)?(rollcall_\w+|[\w.-]*(secret|password|url))(\s*=|:\s)`)
	quotedSecret   = regexp.MustCompile(`^[` + quotes + `].*[` + quotes + `][,;]?$|^\{\s*".*\}$`)
	comment        = regexp.MustCompile(`^(#+|//|;)(\s|$)|\s(#|//)`)
	placeholder    = regexp.MustCompile(`^(\$\{\w+\}|\$[A-Z_]+|<[\w -]+>)$`)
	assignedList   = regexp.MustCompile(`^\s*(\w+\s+|\$env:)?\w+\s*=\s*[^=\s]`)
	keyID          = regexp.MustCompile(`^[\pL\pN_][\pL\pN_./+@-]*$`)
)

// secret returns a variable's one secret, or "".
func (env Environment) secret(variable string) (string, error) {
	text, source, err := env.read(variable)
	if err != nil {
		return "", err
	}
	text = strings.TrimFunc(text, isBlank)
	switch {
	case strings.Contains(text, "\n"):
		return "", badSetting("%s has several lines; it takes one value, and no comment", source)
	case assignedSecret.MatchString(text):
		return "", badSetting("%s starts with a variable's name; give only the value", source)
	case quotedSecret.MatchString(text):
		return "", badSetting("%s is in quotes or is JSON; give only the value, with no quotes", source)
	case comment.MatchString(text):
		return "", badSetting("%s has a comment; give only the value", source)
	case placeholder.MatchString(text):
		return "", badSetting("%s holds a placeholder that nothing has filled in", source)
	}
	if err := checkControls(text); err != nil {
		return "", badSetting("%s has %v", source, err)
	}
	return text, nil
}

// eachSecret gives add the entries of a list: NAME:SECRET, with white space between
// them, and comments from a word that starts with "#" to the end of its line.
func (env Environment) eachSecret(variable string, add func(name, secret string) error) error {
	text, source, err := env.read(variable)
	if err != nil {
		return err
	}
	entries := 0
	for i, line := range strings.Split(text, "\n") {
		if assignedList.MatchString(line) {
			return badSetting(`%s, line %d: it starts with a name and "="; give only the entries, each as NAME:SECRET`, source, i+1)
		}
		for j, entry := range strings.FieldsFunc(line, isBlank) {
			if entry[0] == '#' {
				break
			}
			entries++
			name, secret, _ := strings.Cut(entry, ":")
			switch err = checkControls(entry); {
			case err != nil:
				err = fmt.Errorf("it has %w", err)
			case strings.ContainsAny(entry, quotes):
				err = errors.New("write NAME:SECRET, with no quotes")
			case name == "" || secret == "":
				err = errors.New("write NAME:SECRET, with no space in it")
			default:
				err = add(name, secret)
			}
			if err != nil {
				return badSetting("%s, line %d, entry %d: %v", source, i+1, j+1, err)
			}
		}
	}
	if entries == 0 && strings.Contains(text, "#") {
		return badSetting("%s has only comments; add an entry, or unset the variable", source)
	}
	return nil
}

// KeyRing returns nil if there are no keys. The first one seals.
func (env Environment) KeyRing() (*codec.KeyRing, error) {
	var keys []codec.Key
	err := env.eachSecret(keysVariable, func(id, encoded string) error {
		if !keyID.MatchString(id) { // or a list's bullet or another comment sign would become part of it
			return errors.New(`an ID starts with a letter or a digit, and may go on with _ . / + @ -; a comment starts with "#"`)
		}
		random, err := base64.StdEncoding.DecodeString(encoded)
		secret, wrongSize := codec.NewSecret(random)
		if err != nil || wrongSize != nil {
			return errors.New(`a key is 32 bytes in base64, as from "openssl rand -base64 32"`)
		}
		if slices.ContainsFunc(keys, func(k codec.Key) bool { return k.ID == id }) {
			return errors.New("an earlier key has that ID")
		}
		keys = append(keys, codec.Key{ID: id, Secret: secret})
		return nil
	})
	if err != nil || len(keys) == 0 {
		return nil, err
	}
	ring, err := codec.NewKeyRing(keys[0], keys[1:]...)
	if err != nil {
		return nil, badSetting("$%s: %v", keysVariable, err)
	}
	return ring, nil
}
