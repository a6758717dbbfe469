package openid

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

// Callback is the handler at [Config.RedirectURL]. It checks the provider's answer, runs the
// [Config.Chain], logs the user in and sends the browser to the page that it wanted. The ID
// token's auth_time and amr become the conversation's AuthenticatedAt and Methods.
//
// A step-up keeps the conversation, with its roles, and is refused if the provider names another
// user. The conversation gets tags that start with "openid:", by which a back-channel logout
// finds it: keep those if you replace its tags.
func (c *Client) Callback(w http.ResponseWriter, r *http.Request) {
	c.serve(w, r, http.MethodGet, c.finish)
}

func (c *Client) finish(w http.ResponseWriter, r *http.Request) error {
	answer := r.URL.Query()
	a, ok := c.attempts.take(w, r, answer.Get("state"))
	if !ok {
		return errNoAttempt
	}
	token, err := c.redeem(r.Context(), answer, a)
	if err != nil {
		return err
	}
	if a.stepUp || !c.isKnown(currentUser(r), token) {
		if err := c.admit(w, r, a, token); err != nil {
			return err
		}
	}
	http.Redirect(w, r, a.next, http.StatusSeeOther)
	return nil
}

// isKnown reports whether another tab has logged in meanwhile, with all that the token proves.
// That tab's requests need their token to last.
func (c *Client) isKnown(current *registry.Conversation, token *idToken) bool {
	return hasTags(current, c.tags(token)...) && token.times.authTime <= storedTimes(current.Identity.Subject.Data, c.names).authTime
}

// redeem returns the ID token that the provider's answer to an attempt is good for.
func (c *Client) redeem(ctx context.Context, answer url.Values, a attempt) (*idToken, error) {
	p, err := c.discovery.provider(ctx)
	switch {
	case err != nil:
		return nil, err
	case (answer.Has("iss") || p.SendsIssuer) && answer.Get("iss") != p.Issuer: // RFC 9207
		return nil, invalid("the answer's iss is %q, not %q", excerpt(answer.Get("iss")), p.Issuer)
	case answer.Has("error"):
		return nil, &ProviderError{Code: excerpt(answer.Get("error")), Description: excerpt(answer.Get("error_description"))}
	case answer.Get("code") == "" || len(answer.Get("code")) > maxCode:
		return nil, invalid("the answer has no code, or one of more than %d bytes", maxCode)
	}
	raw, err := p.exchange(ctx, answer.Get("code"), a.verifier())
	if err != nil {
		return nil, err
	}
	return p.verifyIDToken(ctx, raw, a)
}

const maxCode = 16 << 10

// admit runs the chain, and gives its user a conversation or steps up the one that they have.
func (c *Client) admit(w http.ResponseWriter, r *http.Request, a attempt, token *idToken) error {
	current := currentUser(r)
	if current != nil && c.isOtherSubject(current, token) {
		if a.stepUp {
			return registry.ErrOtherUser
		}
		current = nil
	}
	who, err := c.runChain(r.Context(), token)
	if err != nil {
		return err
	}
	cookies := slices.Clone(w.Header()["Set-Cookie"])
	var conv *registry.Conversation
	if _, impersonating := current.Actor(); current != nil && (a.stepUp || current.Identity.UserID == who.UserID && !impersonating) {
		conv, err = c.stepUp(w, r, current, who, token)
	} else {
		conv, err = c.start(w, r, who, token)
	}
	ctx := context.WithoutCancel(r.Context())
	if err != nil { // no conversation will end for this login, so undo it here
		return errors.Join(err, c.cfg.Chain.Logout(ctx, who))
	}
	if err := c.checkNotLoggedOut(ctx, a, token); err != nil {
		w.Header()["Set-Cookie"] = cookies // even if it cannot be ended, nobody gets its token
		return errors.Join(err, c.revoke(ctx, conv))
	}
	return nil
}

func (c *Client) runChain(ctx context.Context, token *idToken) (identity.Identity, error) {
	claims, err := c.cfg.claims(token)
	if err != nil {
		return identity.Identity{}, err
	}
	who, err := c.cfg.Chain.Login(ctx, claims)
	if err != nil {
		return identity.Identity{}, err
	}
	if who.Subject.Data == nil {
		who.Subject.Data = map[string]string{}
	}
	token.times.store(who.Subject.Data, c.names)
	if c.cfg.KeepIDToken && len(token.raw) <= maxHint {
		who.Subject.Data[c.names.idToken()] = token.raw
	}
	return who, nil
}

func (c *Client) start(w http.ResponseWriter, r *http.Request, who identity.Identity, token *idToken) (*registry.Conversation, error) {
	var opts []registry.Option
	if c.cfg.Options != nil {
		opts = slices.Clone(c.cfg.Options(who))
	}
	if token.sessionID != "" {
		// Tabs that come back at the same moment have no cookie in common yet, but they have the
		// provider's session, for which only it can vouch.
		opts = append(opts, registry.Repeatable(c.names.sessionTag(token.sessionID)))
	}
	return c.sessions.Login(w, r, who, slices.Concat(opts, token.proof(who, nil), []registry.Option{registry.WithTags(c.tags(token)...)})...)
}

func (c *Client) stepUp(w http.ResponseWriter, r *http.Request, current *registry.Conversation, who identity.Identity, token *idToken) (*registry.Conversation, error) {
	if _, impersonating := current.Actor(); impersonating {
		return nil, registry.ErrImpersonating
	} else if current.Identity.UserID != who.UserID {
		return nil, registry.ErrOtherUser
	}
	conv, err := current, c.addTags(w, r, current, c.tags(token))
	if err == nil {
		conv, err = c.sessions.Reauthenticate(w, r, who, token.proof(who, current.Methods())...)
	}
	if _, ended := registry.EndReason(err); ended || errors.Is(err, registry.ErrTooLarge) { // or has no room for another proof
		return c.start(w, r, who, token)
	}
	return conv, err
}

// addTags lets a logout of the provider's new session find the conversation, as well as one of the old.
func (c *Client) addTags(w http.ResponseWriter, r *http.Request, current *registry.Conversation, tags []string) error {
	if hasTags(current, tags...) {
		return nil
	}
	// The roles are written back, and may have changed while the provider was asked.
	current, err := c.conversations.Renew(r.Context(), current)
	if err == nil {
		_, err = c.sessions.SetIdentityAndTags(w, r, current.Identity, append(current.Tags(), tags...)...)
	}
	return err
}

func (c *Client) tags(token *idToken) []string {
	tags := []string{c.names.subjectTag(token.Subject)}
	if token.sessionID != "" {
		tags = append(tags, c.names.sessionTag(token.sessionID))
	}
	return tags
}

// isOtherSubject holds even if the chain gives two of the provider's users one ID.
func (c *Client) isOtherSubject(conv *registry.Conversation, token *idToken) bool {
	return c.cameThrough(conv) && !hasTags(conv, c.names.subjectTag(token.Subject))
}

// cameThrough reports whether this provider has vouched for the conversation's user.
func (c *Client) cameThrough(conv *registry.Conversation) bool {
	return slices.ContainsFunc(conv.Tags(), func(tag string) bool { return strings.HasPrefix(tag, c.names.subjectTags()) })
}

func hasTags(conv *registry.Conversation, tags ...string) bool {
	return conv != nil && !slices.ContainsFunc(tags, func(tag string) bool { return !slices.Contains(conv.Tags(), tag) })
}

func (c *Client) revoke(ctx context.Context, conv *registry.Conversation) error {
	if err := c.conversations.EndOwned(ctx, conv.Identity.UserID, conv.ID); !errors.Is(err, registry.ErrNotFound) {
		return err
	}
	return nil
}
