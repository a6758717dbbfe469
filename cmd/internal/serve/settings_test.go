package serve

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"unicode/utf16"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/registrytest"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func file(t *testing.T, content string) string {
	path := filepath.Join(t.TempDir(), "secret")
	assert.OK(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

func TestBothPortsAreOnLoopbackByDefault(t *testing.T) {
	s, err := configure(t, new(testenv.Log), nil)
	assert.OK(t, err)
	assert.Equal(t, "addresses", s.settings.listen+" "+s.settings.privateListen, "127.0.0.1:4180 127.0.0.1:4181")
}

func TestAFlagGoesBeforeItsVariable(t *testing.T) {
	s, err := configure(t, new(testenv.Log), variables{
		"ROLLCALL_LIFETIME": "1h", "ROLLCALL_IDLE_TIMEOUT": "nonsense", "ROLLCALL_ATTRIBUTE": " cart\ntheme ", "ROLLCALL_BEARER": "true\r",
	}, "--idle-timeout=5m")
	assert.OK(t, err)
	got := s.settings
	assert.Equal(t, "settings", fmt.Sprint(got.Registry.Lifetime, got.Registry.IdleTimeout, got.attributes, got.sessions.Bearer), "1h0m0s 5m0s [cart theme] true")
}

func TestOnlyTheNearestProxyIsBelievedUnlessNetworksAreNamed(t *testing.T) {
	reg, _ := registrytest.New(t, registry.Config{})
	for networks, want := range map[string]string{"": "10.0.0.2", "127.0.0.0/8 10.0.0.0/8": "203.0.113.7"} {
		s, err := configure(t, new(testenv.Log), variables{"ROLLCALL_TRUSTED_PROXY": networks})
		assert.OK(t, err)
		r := httptest.NewRequest(http.MethodGet, "/", nil)
		r.RemoteAddr, r.Header["X-Forwarded-For"] = "127.0.0.1:1", []string{"198.51.100.1, 203.0.113.7, 10.0.0.2"}
		c := assert.Must(assert.Must(httpsession.New(reg, s.settings.sessions)).Login(httptest.NewRecorder(), r, bob))
		assert.Equal(t, networks, c.Device.Address, want)
	}
}

func TestABadSettingIsNamedAndNoSecretIsShown(t *testing.T) {
	const hook = "--webhook=shop=http://127.0.0.1/hook"
	const login = "--issuer=https://127.0.0.1 --allow=everyone --public-url=https://127.0.0.1"
	signing := "shop:whsec_" + key
	for _, tc := range []struct {
		args string
		env  variables
		want string
	}{
		{"--listen=:4180", nil, "--listen takes HOST:PORT"},
		{"--private-listen=" + secretWord, nil, "--private-listen takes HOST:PORT"},
		{"--listen=127.0.0.1:65536", nil, "--listen takes HOST:PORT"},
		{"--attribute=", nil, "--attribute is empty"},
		{strings.Repeat("--attribute=a ", 65), nil, "the most is 64"},
		{"--trusted-origin=www.example.com", nil, "--trusted-origin takes a scheme and a host"},
		{"--trusted-proxy=10.0.0.1", nil, "--trusted-proxy takes a network"},
		{"--trusted-proxy=0.0.0.0/0", nil, "--trusted-proxy has 0.0.0.0/0"},
		{"--lifetime=0", nil, "--lifetime must be above zero"},
		{"--max-per-user=0", nil, "--max-per-user must be above zero"},
		{"--idle-timeout=-1s", nil, "--idle-timeout is -1s"},
		{"--wait-replicas=-1", nil, "--wait-replicas is -1"},
		{"--cache-bytes=64", nil, "--cache-bytes is 64"},
		{"--webhook-timeout=2h", nil, "--webhook-timeout must be"},
		{"--cookie-name=__Host-a --insecure-http", nil, `--cookie-name "__Host-a" needs TLS, and --insecure-http is set`},
		{"--login-url=login", nil, "--login-url"},
		{"", variables{"ROLLCALL_RETENTION": secretWord}, "$ROLLCALL_RETENTION is no value for --retention"},

		{"--detect-theft=999ms", nil, "--detect-theft is 999ms; it must be from 1s to 24h"},
		{"--detect-theft=-5m", nil, "--detect-theft is -5m0s; it must be from 1s to 24h"},
		{"--detect-theft=25h", nil, "--detect-theft is 25h0m0s; it must be from 1s to 24h"},
		{"", variables{"ROLLCALL_DETECT_THEFT": "true"}, "$ROLLCALL_DETECT_THEFT is no value for --detect-theft, which takes a value such as 5m"},
		{"", variables{"ROLLCALL_BIND_DEVICE": "5m"}, "$ROLLCALL_BIND_DEVICE is no value for --bind-device"},
		{"--bind-device --cookie-domain=example.test", nil, "--bind-device is for one host, and --cookie-domain is set; --detect-theft works for several"},
		{login + " --bind-device --host=https://shop.test", nil, "--bind-device is for one host, and --host is set; --detect-theft works for several"},

		{"--client-id=shop", nil, "--client-id needs --issuer"},
		{"", variables{"ROLLCALL_SCOPE": "email"}, "--scope needs --issuer"},
		{"--issuer=https://127.0.0.1", nil, "--public-url needs a URL"},
		{login, nil, "--client-id is required"},
		{login + "/shop", nil, "--public-url takes a scheme and a host and no path"},
		{login + " --login-url=/login", nil, "give --issuer or --login-url, not both"},
		{login + " --public-url=http://127.0.0.1", nil, "--public-url has no TLS, and --insecure-http is not set"},
		{login + " --client-id=a --issuer=http://127.0.0.1", nil, `--issuer is "http://127.0.0.1", which has no TLS, and --insecure-http is not set`},
		{login, variables{clientSecretVariable: secretWord + "\x00"}, "$ROLLCALL_CLIENT_SECRET has the control character U+0000"},

		{"--webhook=default=http://127.0.0.1", nil, "--webhook default would take the logouts"},
		{"--webhook=http://127.0.0.1/?key=" + secretWord, nil, "--webhook takes NAME=URL"},
		{"--webhook=shop=127.0.0.1/" + secretWord, nil, "--webhook shop needs a URL"},
		{"--webhook=shop=http://a:" + secretWord + "@127.0.0.1", nil, "--webhook shop has a user or a password"},
		{hook + " " + hook, nil, "--webhook shop is given twice"},
		{strings.Repeat(hook+" ", 17), nil, "the most is 16"},
		{hook, nil, "needs the entry shop:whsec_... in $ROLLCALL_WEBHOOK_SECRETS"},
		{hook, variables{webhookSecretsVariable: "whsec_" + key}, "line 1, entry 1: write NAME:SECRET"},
		{hook, variables{webhookSecretsVariable: "shop:" + key}, "a secret is whsec_ and"},
		{hook, variables{webhookSecretsVariable: "shop:whsec_" + secretWord}, "24 to 64 bytes"},
		{hook, variables{webhookSecretsVariable: signing + "\nship:whsec_" + key}, "line 2, entry 1: no --webhook has that name"},
		{hook, variables{webhookSecretsVariable: strings.Repeat(signing+" ", 5)}, "at most 4 secrets"},

		{"", variables{callersVariable: "orders:" + secretWord}, "$ROLLCALL_CALLERS, line 1, entry 1: a secret has 32 to 256"},
		{"", variables{callersVariable: "a:" + callerSecret + ",b:" + callerSecret}, "a secret has 32 to 256"},
		{"", variables{callersVariable: callerSecret + ":orders"}, "a name has 1 to 64"},
		{"", variables{callersVariable: "orders: " + callerSecret}, "with no space in it"},
		{"", variables{callersVariable: "a", callersVariable + "_FILE": "b"}, "set $ROLLCALL_CALLERS or $ROLLCALL_CALLERS_FILE, not both"},
		{"", variables{callersVariable + "_FILE": filepath.Join(t.TempDir(), secretWord)}, "$ROLLCALL_CALLERS_FILE: no such file"},
		{"", variables{callersVariable + "_FILE": t.TempDir()}, "is a directory"},
		{"", variables{callersVariable + "_FILE": file(t, "\ufeff\r\n")}, "the file is empty"},
		{"", variables{callersVariable + "_FILE": file(t, strings.Repeat("#", maxSecrets+1))}, "more than 65536 bytes"},
		{"", variables{callersVariable + "_FILE": file(t, "o\x00r\x00")}, "save the file as UTF-8"},
		{"", variables{keysVariable: "1:" + secretWord}, "$ROLLCALL_KEYS, line 1, entry 1: a key is 32 bytes"},
		{"", variables{keysVariable: "1:" + key + " 1:" + otherKey}, "entry 2: an earlier key has that ID"},
	} {
		s, err := configure(t, new(testenv.Log), tc.env, strings.Fields(tc.args)...)
		if err == nil {
			client := redis.NewClient(&redis.Options{Network: "unix", Addr: filepath.Join(t.TempDir(), "none")})
			err = errors.Join(s.open(client), client.Close())
		}
		if _, ok := errors.AsType[*SettingError](err); !ok || !strings.Contains(err.Error(), tc.want) || strings.Contains(err.Error(), secretWord) {
			t.Errorf("%.60s %.60v: got %v, want %q", tc.args, tc.env, err, tc.want)
		}
	}
}

func TestAFileAsPeopleSaveItHoldsTheSameSecrets(t *testing.T) {
	inUTF16 := func(s string) string {
		data, err := binary.Append(nil, binary.LittleEndian, utf16.Encode([]rune("\ufeff"+s)))
		assert.OK(t, err)
		return string(data)
	}
	const list = "# the services\na:" + callerSecret + "\n\nb:" + callerSecret + " # until May\n"
	for name, save := range map[string]func(string) string{
		"clean":         func(s string) string { return s },
		"BOM and CRLF":  func(s string) string { return "\ufeff" + strings.ReplaceAll(s, "\n", "\r\n") },
		"CR":            func(s string) string { return strings.ReplaceAll(s, "\n", "\r") },
		"UTF-16":        inUTF16,
		"no last break": strings.TrimSpace,
		"blanks around": func(s string) string { return "\n \t" + strings.ReplaceAll(s, "\n", "\u00a0 \n") + "\n\x1a" },
	} {
		env := Environment(variables{callersVariable + "_FILE": file(t, save(list)), redisVariable + "_FILE": file(t, save("redis://:a b@host\n"))}.get)
		got, err := env.callers(callersVariable)
		assert.OK(t, err)
		assert.Equal(t, name, slices.Equal(got, callers{callerDigest("a", callerSecret), callerDigest("b", callerSecret)}), true)
		url, err := env.RedisURL()
		assert.OK(t, err)
		assert.Equal(t, name, url, "redis://:a b@host")
	}
	_, err := Environment(variables{redisVariable + "_FILE": file(t, "# staging\nredis://host\n")}.get).RedisURL()
	assert.Equal(t, "two lines", fmt.Sprint(err), "$ROLLCALL_REDIS_FILE has several lines; it takes one value, and no comment")
}
