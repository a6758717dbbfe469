package openid

import (
	"cmp"
	"net/url"
	"slices"
	"strings"
)

// habits are where a provider departs from the specifications, or does not say what it wants. A
// company's own domain hides whose software it is, so most are told by the paths of its endpoints.
type habits struct {
	// hint is what its logout makes of an id_token_hint.
	hint hintUse
	// needsLogoutURI says that its logout fails without a page to return to.
	needsLogoutURI bool
	// rolesInAccessToken says that by default they are nowhere else.
	rolesInAccessToken bool
	// hostedDomains says that it vouches for an email's domain only by the claim hd.
	hostedDomains bool
	// revokesUser says that revoking one token revokes all of its user's.
	revokesUser bool
	// offlineByParameter says that it gives a refresh token only for access_type=offline. offlineNeedsConsent says
	// that the scope offline_access needs prompt=consent, as the specification has it and the vendors below do not.
	offlineByParameter, offlineNeedsConsent bool
	// promptAnew asks it to authenticate the user again, as far as it can.
	promptAnew string
}

type hintUse int

const (
	hintWelcome hintUse = iota
	hintIgnored
	hintNeededToReturn
	hintNeeded
)

// learnHabits also fills in an endpoint that the provider has, and does not publish.
func (p *provider) learnHabits() {
	p.promptAnew = "login"
	authorize, _ := url.Parse(p.AuthorizeURL) // it has been checked
	endSession, _, _ := strings.Cut(p.EndSessionURL, "?")
	switch ends := strings.HasSuffix; {
	case p.Issuer == "https://accounts.google.com" || ends(authorize.Path, "/o/oauth2/v2/auth"): // Google
		p.hostedDomains, p.revokesUser, p.offlineByParameter, p.promptAnew = true, true, true, "select_account"
	case ends(authorize.Path, "/protocol/openid-connect/auth"): // Keycloak
		p.rolesInAccessToken = true
	case ends(authorize.Path, "/oauth2/v2.0/authorize"): // Entra
		p.hint = hintIgnored
	case strings.HasPrefix(p.Issuer, "https://cognito-idp.") || ends(p.UserInfoURL, "/oauth2/userInfo"): // Cognito
		p.hint, p.needsLogoutURI = hintIgnored, true
		p.EndSessionURL = cmp.Or(p.EndSessionURL, authorize.Scheme+"://"+authorize.Host+"/logout")
	case ends(p.ChallengeURL, "/mfa/challenge"): // Auth0
		p.EndSessionURL = cmp.Or(p.EndSessionURL, authorize.Scheme+"://"+authorize.Host+"/oidc/logout")
	case ends(endSession, "/v1/logout"): // Okta
		p.hint = hintNeeded
	case ends(endSession, "/oauth2/sessions/logout"), // Hydra
		ends(endSession, "/end-session/"),                         // Authentik
		ends(authorize.Path, "/auth") && ends(p.KeysURL, "/keys"): // Dex
		p.hint = hintNeededToReturn
	default:
		p.offlineNeedsConsent = true
	}
}

// tellsAuthTime reports whether an ID token without auth_time shows that max_age was taken out of the request.
func (p *provider) tellsAuthTime() bool { return slices.Contains(p.Claims, "auth_time") }
