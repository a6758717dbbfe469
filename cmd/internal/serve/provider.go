package serve

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"net/url"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/pflag"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/login"
	"github.com/rollcall/rollcall/openid"
)

const maxProviders, maxRules = 32, 10_000

var providerName = regexp.MustCompile(`^[a-z][a-z0-9-]{0,31}$`)

// provider is where users log in. That of --issuer has no name. The name of any other starts its
// users' IDs, so that two providers cannot vouch for the same user.
type provider struct {
	name, title    string
	cfg            openid.Config
	allow, stepUps []string
	frontChannel   bool
	flags          *pflag.FlagSet
	// lines is where the file has its settings.
	lines      lines
	secretFile string

	client *openid.Client // Run sets it
}

func newProvider() *provider {
	f := pflag.NewFlagSet("provider", pflag.ContinueOnError)
	p := &provider{flags: f}
	f.StringVar(&p.cfg.Issuer, "issuer", "", "`URL` of an OpenID Connect provider to log users in with")
	f.StringVar(&p.cfg.ClientID, "client-id", "", "the app's `ID` at the provider")
	f.StringArrayVar(&p.allow, "allow", nil, "`WHO` may log in: everyone, role=R, member=T:G, domain=D or user=U; may be repeated, and one must fit")
	f.StringVar(&p.title, "title", "", "the provider's `NAME` on the page for choosing one (default the issuer's host)")
	f.StringVar(&p.cfg.PostLogoutURL, "post-logout-url", "", "`URL` that the provider sends a browser to after a logout")
	f.StringArrayVar(&p.cfg.Scopes, "scope", nil, "a `SCOPE` to ask for beside openid; may be repeated")
	f.StringVar(&p.cfg.UserClaim, "user-claim", "sub", "the `CLAIM` that is the user ID")
	f.StringVar(&p.cfg.RolesClaim, "roles-claim", "", "the `CLAIM` that lists the roles")
	f.StringVar(&p.cfg.GroupsClaim, "groups-claim", "", "the `CLAIM` that lists the groups, for memberships")
	f.BoolVar(&p.cfg.KeepIDToken, "keep-id-token", false, "store the ID token for the logout, which otherwise fetches one")
	f.BoolVar(&p.cfg.KeepTokens, "keep-tokens", false, "store the provider's access and refresh tokens, for routes with provider_token=true")
	f.BoolVar(&p.cfg.SecretInBody, "secret-in-body", false, "send the client secret as client_secret_post")
	f.BoolVar(&p.frontChannel, "front-channel-logout", false, "obey logouts that are not signed, for a provider without a back channel")
	f.StringArrayVar(&p.stepUps, "acr", nil, "`METHOD=VALUE`: send this acr_values when a route asks for the method; may be repeated")
	return p
}

// choice is what the parameter "provider" has for it.
func (p *provider) choice() string { return cmp.Or(p.name, "-") }

// path returns one that only this provider uses, so that no answer can pass for another's.
func (p *provider) path(common string) string { return strings.TrimSuffix(common+"/"+p.name, "/") }

// ownerOf returns the provider that a user ID is of, or nil.
func (s *Settings) ownerOf(user string) (unnamed *provider) {
	for _, p := range s.providers {
		if p.name == "" {
			unnamed = p
		} else if strings.HasPrefix(user, p.name+":") {
			return p
		}
	}
	return unnamed
}

// listProviders puts that of --issuer before those of the file.
func (s *Settings) listProviders() (err error) {
	if s.provider.cfg.Issuer != "" {
		s.providers = slices.Insert(s.providers, 0, s.provider)
	} else {
		s.provider.flags.VisitAll(func(f *pflag.Flag) {
			if f.Value.String() != f.DefValue {
				err = badSetting("--%s needs --issuer", f.Name)
			}
		})
	}
	if len(s.providers) > 0 && s.loginURL != "" {
		return badSetting("give --issuer or --login-url, not both")
	} else if len(s.providers) > 0 {
		s.loginURL = loginPath
	}
	return err
}

// completeProvider fills in what follows from a provider's settings.
func (s *Server) completeProvider(p *provider, env Environment) error {
	variable := clientSecretVariable
	if p.name != "" {
		variable = variableOf(p.name + "-client-secret")
	}
	secret, err := env.withFiles(map[string]string{variable: p.secretFile}).secret(variable)
	if err != nil && p.secretFile != "" && env(variable+"_FILE") == "" {
		return s.settings.badLine(p.lines["client-secret-file"], "%s", strings.Replace(err.Error(), "$"+variable+"_FILE", "client-secret-file", 1))
	} else if err != nil {
		return err
	}
	p.cfg.RedirectURL = s.public.origin + p.path(callbackPath)
	p.cfg.ClientSecret, p.cfg.InsecureHTTP = identity.NewPassword(secret), s.settings.sessions.InsecureHTTP
	if issuer, err := url.Parse(p.cfg.Issuer); err == nil {
		p.title = cmp.Or(p.title, issuer.Hostname())
	}
	if p.cfg.UserClaim == "email" {
		p.needsEmail()
	}
	rules, err := p.rules()
	if err != nil {
		return err
	}
	p.cfg.Chain = login.Chain{{Module: login.Func(func(_ context.Context, a *login.Attempt) error {
		claims, _ := identity.FindCredential[openid.Claims](a.Credentials)
		who := claims.Identity
		if p.name != "" {
			who.UserID = p.name + ":" + who.UserID
		}
		switch {
		case s.settings.ownerOf(who.UserID) != p:
			return fmt.Errorf("%w: the ID %.300q starts with the name of another provider", openid.ErrNotAllowed, who.UserID)
		case !slices.ContainsFunc(rules, func(fits rule) bool { return fits(claims) }):
			return fmt.Errorf("%w: no --allow fits %.300q, who has %d roles, %d groups and the verified email domain %.300q",
				openid.ErrNotAllowed, claims.Identity.UserID, len(who.Roles), len(who.Memberships), claims.Domain)
		}
		return a.Identify(who)
	})}}
	return p.askForMethods()
}

func (p *provider) needsEmail() {
	if p.cfg.ExtraClaims = []string{"email", "email_verified"}; !slices.Contains(p.cfg.Scopes, "email") {
		p.cfg.Scopes = append(p.cfg.Scopes, "email")
	}
}

// askForMethods fills in how the provider is told which method a route wants.
func (p *provider) askForMethods() error {
	classes := map[string]string{}
	for _, pair := range p.stepUps {
		method, class, _ := strings.Cut(pair, "=")
		if classes[method] = class; method == "" || class == "" {
			return badSetting("--acr takes METHOD=VALUE, such as otp=gold")
		}
	}
	p.cfg.AuthParams = func(r *http.Request) url.Values {
		if class := classes[r.URL.Query().Get("method")]; class != "" {
			return url.Values{"acr_values": {class}}
		}
		return nil
	}
	return nil
}

// rule is one value of --allow.
type rule func(openid.Claims) bool

var (
	domainForm   = regexp.MustCompile(`^[a-z0-9-]+(\.[a-z0-9-]+)*$`)
	severalRules = regexp.MustCompile(`[,;\s](role|member|domain|user)=`)
)

func (p *provider) rules() (rules []rule, _ error) {
	const forms = "everyone, role=ROLE, member=TYPE:GROUP, domain=DOMAIN or user=ID"
	if len(p.allow) == 0 {
		return nil, badSetting("--issuer needs --allow, to say who of the provider's users may log in: %s", forms)
	} else if len(p.allow) > maxRules {
		return nil, badSetting("--allow may be given %d times", maxRules)
	}
	for _, text := range p.allow {
		kind, value, _ := strings.Cut(text, "=")
		m, malformed := identity.ParseMembership(value)
		switch domain := strings.ToLower(value); {
		case severalRules.MatchString(text):
			return nil, badSetting("--allow has %.60q, which looks like several rules; repeat the flag, or write a list in the file", text)
		case text == "everyone":
			rules = append(rules, func(openid.Claims) bool { return true })
		case kind == "role" && p.cfg.RolesClaim == "":
			return nil, badSetting("--allow role=... needs --roles-claim")
		case kind == "member" && p.cfg.GroupsClaim == "":
			return nil, badSetting("--allow member=... needs --groups-claim")
		case kind == "role" && value != "":
			rules = append(rules, func(c openid.Claims) bool { return c.Identity.HasRole(value) })
		case kind == "member" && malformed == nil:
			rules = append(rules, func(c openid.Claims) bool { return c.Identity.IsMemberOf(m.Group, m.Type) })
		case kind == "user" && value != "":
			rules = append(rules, func(c openid.Claims) bool {
				return c.Identity.UserID == value || p.name != "" && p.name+":"+c.Identity.UserID == value
			})
		case kind == "domain" && domainForm.MatchString(domain):
			rules = append(rules, func(c openid.Claims) bool { return c.Domain == domain })
			p.needsEmail()
		default:
			return nil, badSetting("--allow has %.60q; it takes one of %s", text, forms)
		}
	}
	return rules, nil
}

// checkProvider only logs, since all but new logins works while the provider is down.
func (s *Server) checkProvider(ctx context.Context, p *provider) {
	if err := p.client.Discover(ctx); err != nil && ctx.Err() == nil {
		s.log.ErrorContext(ctx, "serve: --issuer is wrong or the provider is down; nobody can log in there until that is mended", "error", err)
	}
}
