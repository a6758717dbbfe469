package serve

import (
	"errors"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/test/rigs/assert"
)

// refused checks that read names the cause and shows no secret, for text in a variable and in a file.
func refused(t *testing.T, variable, text, cause string, read func(Environment) error) {
	t.Helper()
	for source, value := range map[string]string{variable: text, variable + "_FILE": file(t, text+"\n")} {
		err := read(variables{source: value}.get)
		if _, ok := errors.AsType[*SettingError](err); !ok ||
			!strings.Contains(err.Error(), source) || !strings.Contains(err.Error(), cause) || strings.Contains(err.Error(), secretWord) {
			t.Errorf("$%s with %q: got %v, want %q", source, text, err, cause)
		}
	}
}

func TestWhatIsCopiedAlongWithASecretIsRefused(t *testing.T) {
	for cause, forms := range map[string][]string{
		"a variable's name": {
			"ROLLCALL_CLIENT_SECRET=*", `export ROLLCALL_CLIENT_SECRET="*"`, "$env:ROLLCALL_REDIS = '*'", "#ROLLCALL_REDIS=*",
			"client_secret = *", "clientSecret: *", "set REDIS_URL=*",
		},
		"quotes":            {`"*"`, "'*'", "`*`", "“*”", `"*",`, `"client_secret": "*"`, `{"web":{"client_secret":"*"}}`},
		"a comment":         {"# * goes here", "#", "* # until May", "// *"},
		"a placeholder":     {"${*}", "$CLIENT_SECRET", "<your *>"},
		"not UTF-8":         {"*\xa0"},
		"control character": {"\u202a*"},
	} {
		for _, form := range forms {
			refused(t, clientSecretVariable, strings.Replace(form, "*", secretWord, 1), cause, func(env Environment) error {
				_, err := env.secret(clientSecretVariable)
				return err
			})
		}
	}
}

func TestASecretWithOddCharactersIsTakenAsItIs(t *testing.T) {
	for _, want := range []string{
		"Ab8Q~x.y_z-1", "GOCSPX-a_b", "QUJD==", "AB_CD=ef:gh", `"a'b`, `a"b"`, "#a#b", "//8AAA==", "$2a$b", "{a}", "two words",
		"redis://host?password=a", "secret:6379",
	} {
		got, err := Environment(variables{clientSecretVariable: want}.get).secret(clientSecretVariable)
		assert.OK(t, err)
		assert.Equal(t, "the secret", got, want)
	}
}

func TestWhatIsCopiedAlongWithAListIsRefused(t *testing.T) {
	for cause, forms := range map[string][]string{
		"only comments":                 {"# *", "# the keys\n\n#k1:*"},
		`line 1: it starts with a name`: {"ROLLCALL_KEYS=k1:*", `export ROLLCALL_KEYS="k1:*"`, "KEYS = k1:*", "$env:ROLLCALL_KEYS='k1:*'", "k1=*"},
		`line 2: it starts with a name`: {"# .env\nROLLCALL_KEYS=k1:*"},
		"no quotes":                     {`"k1:*"`, "k1:'*'", `"k1":*`, `["k1:*"]`, "“k1:*”"},
		"an ID starts with":             {";k1:*", "//k1:*", "-k1:*", "k0,k1:*"},
		"no space in it":                {"ROLLCALL_KEYS: k1:*", "- k1:*"},
	} {
		for _, form := range forms {
			refused(t, keysVariable, strings.Replace(form, "*", key, 1), cause, func(env Environment) error {
				_, err := env.KeyRing()
				return err
			})
		}
	}
}
