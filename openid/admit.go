package openid

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

// admit runs the chain, and gives its user a conversation or steps up the one that they have.
func (c *Client) admit(w http.ResponseWriter, r *http.Request, p *provider, a attempt, token *idToken) error {
	ctx, current := context.WithoutCancel(r.Context()), currentUser(r)
	if current != nil && c.isOtherSubject(current, token) {
		if a.stepUp {
			return registry.ErrOtherUser
		}
		current = nil
	}
	if _, err := c.checkNotRevoked(ctx, a, token); err != nil {
		return err
	}
	claims, err := c.claims(r.Context(), p, token)
	if err != nil {
		return err
	} else if !a.stepUp && c.isKnown(current, token, claims) {
		return c.keep(ctx, current, token, claims)
	}
	who, err := c.runChain(r.Context(), token, claims)
	if errors.Is(err, identity.ErrDisabled) && current != nil && c.cameThrough(current) { // or the user would keep what they have lost
		return errors.Join(err, revoke(c.byProvider(ctx, "the account is disabled, or no longer allowed"), c.conversations, current))
	} else if err != nil {
		return err
	}

	cookies := slices.Clone(w.Header()["Set-Cookie"])
	var conv *registry.Conversation
	if _, impersonating := current.Actor(); current != nil && (a.stepUp || current.Identity.UserID == who.UserID && !impersonating) {
		conv, err = c.stepUp(w, r, current, who, token)
	} else {
		conv, err = c.start(w, r, who, token)
	}
	if err != nil { // no conversation will end for this login, so undo it here
		return errors.Join(err, c.cfg.Chain.Logout(ctx, who))
	}
	var spent []registry.ID
	if err = c.keep(ctx, conv, token, claims); err == nil {
		spent, err = c.checkNotRevoked(ctx, a, token)
	}
	if err == nil {
		err = c.checkNotLoggedOut(ctx, a, token)
	}
	if err != nil {
		w.Header()["Set-Cookie"] = cookies // even if it cannot be ended, nobody gets its token
		return errors.Join(err, c.endForProvider(c.byProvider(ctx, "the login failed after it was stored"), conv))
	}
	for _, id := range spent {
		_ = c.conversations.End(ctx, id) // if not, the user is asked once more
	}
	if amr, _ := stringsOf(token.claims["amr"]); a.method() != "" && !slices.Contains(append(amr, who.Subject.Methods...), a.method()) {
		return fmt.Errorf("%w: the method %q was asked for, and amr has %q; ask for it in AuthParams, or with --acr", errUnproved, excerpt(a.method()), excerpt(strings.Join(amr, " ")))
	}
	return nil
}

// isKnown reports whether another tab has logged in meanwhile, with all that the token says.
// That tab's requests need their token to last.
func (c *Client) isKnown(current *registry.Conversation, token *idToken, claims Claims) bool {
	return hasTags(current, c.tags(token)...) && token.times.authTime <= storedTimes(current.Identity.Subject.Data, c.names).authTime &&
		strings.HasPrefix(current.Identity.Subject.Data[c.names.rights()], rightsDigest(claims.Identity))
}

// rightsDigest is the same for the same roles and memberships, in any order.
func rightsDigest(who identity.Identity) string {
	var rights []string
	for _, role := range who.Roles {
		rights = append(rights, digest(role))
	}
	for _, m := range who.Memberships {
		rights = append(rights, digest(m.Type, m.Group))
	}
	slices.Sort(rights)
	return digest(slices.Compact(rights)...)[:12]
}

func (c *Client) runChain(ctx context.Context, token *idToken, claims Claims) (identity.Identity, error) {
	given := rightsDigest(claims.Identity)
	who, err := c.cfg.Chain.Login(ctx, claims)
	if err != nil {
		return identity.Identity{}, err
	}
	if who.Subject.Data == nil {
		who.Subject.Data = map[string]string{}
	}
	token.times.store(who.Subject.Data, c.names)
	who.Subject.Data[c.names.rights()] = given + rightsDigest(who)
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
	conv, err := current, c.follow(w, r, current, who, c.tags(token))
	if err == nil {
		conv, err = c.sessions.Reauthenticate(w, r, who, token.proof(who, current.Methods())...)
	}
	if _, ended := registry.EndReason(err); ended || errors.Is(err, registry.ErrTooLarge) { // or has no room for another proof
		return c.start(w, r, who, token)
	}
	return conv, err
}

// follow gives a conversation the roles that its user has now, and lets a logout of the provider's
// new session find it, as well as one of the old. If the provider and the chain say the same as last
// time, the roles stay, as the app may have chosen others since.
func (c *Client) follow(w http.ResponseWriter, r *http.Request, current *registry.Conversation, who identity.Identity, tags []string) (err error) {
	rights := rightsDigest(who)
	changed := c.givesRights && c.cameThrough(current) && rights != rightsDigest(current.Identity) &&
		!strings.HasSuffix(current.Identity.Subject.Data[c.names.rights()], rights)
	if !changed && hasTags(current, tags...) {
		return nil
	}
	// The roles and tags are written back, and may have changed while the provider was asked.
	if current, err = c.conversations.Renew(r.Context(), current); err != nil {
		return err
	} else if !changed {
		who = current.Identity
	}
	_, err = c.sessions.SetIdentityAndTags(w, r, who, append(current.Tags(), tags...)...)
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
