package serve

import (
	"fmt"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/rollcall/rollcall/apptoken"
	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/registry"
)

// SettingError says which flag, variable or line is wrong.
type SettingError struct{ text string }

func (e *SettingError) Error() string { return e.text }

func badSetting(format string, args ...any) error { return &SettingError{fmt.Sprintf(format, args...)} }

// inFlags words a complaint about a field of the library's configuration as one about its flag.
func inFlags(err error) error {
	return badSetting("%s", strings.NewReplacer(
		"apptoken: Config.AccessLifetime", "--access-token-lifetime", "apptoken: Config.IdleTimeout and Config.Lifetime", "--app-idle-timeout and --app-lifetime",
		"KeepTokens needs a key ring", "--keep-tokens needs $"+keysVariable,
		"rollcall: ", "", "httpsession: ", "", "openid: ", "", "history: ", "", "Config.", "",
		"MaxAge", "--history", "IdleTimeout", "--idle-timeout", "Lifetime", "--lifetime", "Retention", "--retention", "MaxPerUser", "--max-per-user",
		"WaitForReplicas", "--wait-replicas", "CacheBytes", "--cache-bytes", "CookieName", "--cookie-name", "CookieDomain", "--cookie-domain",
		"DetectTheft", "--detect-theft", "BindDevice", "--bind-device",
		"TrustedProxies", "--trusted-proxy", "InsecureHTTP", "--insecure-http", "LoginURL", "--login-url", "Issuer", "--issuer", "ClientID", "--client-id",
		"RedirectURL", "--public-url", "PostLogoutURL", "--post-logout-url", "Scopes", "--scope",
	).Replace(err.Error()))
}

// Settings are those of the command, from its flags, their variables and its file.
type Settings struct {
	// Registry takes its Prefix, OpTimeout and Logger from the flags that all commands have.
	Registry registry.Config
	Flags    *pflag.FlagSet

	sessions              httpsession.Config
	apps                  apptoken.Config
	dev                   bool
	config                string
	lines                 lines
	provider              *provider   // that of the flags
	providers             []*provider // all that are in use
	publicURL, loginURL   string
	hosts                 []string
	listen, privateListen string
	logLogouts            bool
	attributes, webhooks  []string
	origins, proxies      []string
	webhookTimeout        time.Duration
	history               time.Duration
}

// NewSettings returns the defaults, which parsing its Flags changes.
func NewSettings() *Settings {
	f := pflag.NewFlagSet("serve", pflag.ContinueOnError)
	s := &Settings{Flags: f, lines: lines{}, provider: newProvider()}
	f.StringVar(&s.config, "config", "", "a YAML `FILE` with settings, and with further providers")
	f.BoolVar(&s.dev, "dev", false, "for development: run a stand-in for Redis, and make up a manager's secret and a signing key")
	f.StringVar(&s.listen, "listen", "127.0.0.1:4180", "`HOST:PORT` for the reverse proxy: forward auth and login")
	f.StringVar(&s.privateListen, "private-listen", "127.0.0.1:4181", "`HOST:PORT` for introspection, revocation, management, health and metrics")
	f.StringArrayVar(&s.attributes, "attribute", nil, "an attribute's `NAME`, for introspection and webhooks to show; may be repeated")
	f.StringArrayVar(&s.webhooks, "webhook", nil, "`NAME=URL` of a service that gets every logout; may be repeated")
	f.DurationVar(&s.webhookTimeout, "webhook-timeout", 15*time.Second, "how long one attempt at a webhook may take")
	f.BoolVar(&s.logLogouts, "log-logouts", false, "log every logout, which clears them if nothing else listens")
	f.DurationVar(&s.history, "history", 0, "keep each user's ended conversations for this long, such as 2160h for 90 days")

	f.AddFlagSet(s.provider.flags)
	f.StringVar(&s.publicURL, "public-url", "", "`URL` of the host on which users log in, as browsers see it, with no path")
	f.StringArrayVar(&s.hosts, "host", nil, "`URL` of another host that shares the login, such as https://wiki.example.com; may be repeated")
	f.StringVar(&s.loginURL, "login-url", "", "`URL` of an app's own login page, in place of --issuer")
	f.StringVar(&s.sessions.CookieName, "cookie-name", "", "the app's Config.CookieName (default __Host-rollcall)")
	f.StringVar(&s.sessions.CookieDomain, "cookie-domain", "", "share the cookie with every host under this `DOMAIN`")
	f.BoolVar(&s.sessions.InsecureHTTP, "insecure-http", false, "let the cookie travel without TLS, for development")
	f.BoolVar(&s.sessions.Bearer, "bearer", false, `forward auth also accepts "Authorization: Bearer TOKEN"`)
	f.DurationVar(&s.sessions.DetectTheft, "detect-theft", 0, "end a login that two browsers use; this is the interval between marks, such as 5m")
	f.BoolVar(&s.sessions.BindDevice, "bind-device", false, "tie a login to its device where the browser can, and otherwise detect theft")
	f.StringArrayVar(&s.origins, "trusted-origin", nil, "another `ORIGIN` whose pages may post to the app, such as https://www.example.com; may be repeated")
	f.StringArrayVar(&s.proxies, "trusted-proxy", nil, "a `NETWORK` of proxies, such as 10.0.0.0/8, where there is more than one in a row; may be repeated")

	f.DurationVar(&s.Registry.IdleTimeout, "idle-timeout", 30*time.Minute, "a login made here ends if it is not used for this long")
	f.DurationVar(&s.Registry.Lifetime, "lifetime", 12*time.Hour, "a login made here ends after this long")
	f.DurationVar(&s.apps.AccessLifetime, "access-token-lifetime", 10*time.Minute, "an app's access token works for this long")
	f.DurationVar(&s.apps.IdleTimeout, "app-idle-timeout", 30*24*time.Hour, "an app's login ends if it is not used or refreshed for this long")
	f.DurationVar(&s.apps.Lifetime, "app-lifetime", 90*24*time.Hour, "an app's login ends after this long")
	f.DurationVar(&s.Registry.Retention, "retention", 24*time.Hour, "how long a logout waits for its receiver; the same as the app's")
	f.IntVar(&s.Registry.MaxPerUser, "max-per-user", 1000, "a login beyond this many ends the user's idlest")
	f.IntVar(&s.Registry.WaitForReplicas, "wait-replicas", 0, "an end succeeds only once this many replicas have it")
	f.Int64Var(&s.Registry.CacheBytes, "cache-bytes", 0, "answer from a near cache of this size, from 1048576 up")
	f.BoolVar(&s.Registry.InsecureAcceptUnencrypted, "insecure-accept-unencrypted", false, "read values from before there were keys")
	return s
}

func variableOf(flag string) string {
	return "ROLLCALL_" + strings.ToUpper(strings.ReplaceAll(flag, "-", "_"))
}

// exampleOf returns a value for an error to suggest. A duration of zero would only switch its feature off.
func exampleOf(f *pflag.Flag) string {
	if f.DefValue == "0s" {
		return "5m"
	}
	return f.DefValue
}

// fillFrom gives each flag that was left out the value of its variable: $ROLLCALL_COOKIE_NAME
// for --cookie-name. White space parts the values of a flag that may be repeated.
func (s *Settings) fillFrom(env Environment) (err error) {
	s.Flags.VisitAll(func(f *pflag.Flag) {
		variable := variableOf(f.Name)
		if text := strings.TrimSpace(env(variable)); text != "" && !f.Changed && f.Name != "dev" {
			if list, ok := f.Value.(pflag.SliceValue); ok {
				_ = list.Replace(strings.Fields(text)) // any strings will do
			} else if f.Value.Set(text) != nil {
				err = badSetting("$%s is no value for --%s, which takes a value such as %s", variable, f.Name, exampleOf(f))
			}
		}
		// The library would take a zero for its default.
		if value := f.Value.String(); err == nil && (value == "0s" || value == "0") && value != f.DefValue {
			err = badSetting("--%s must be above zero", f.Name)
		}
	})
	return err
}
