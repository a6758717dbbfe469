package openid

import (
	"context"
	"errors"
	"slices"
	"strings"
	"time"

	"github.com/rollcall/rollcall/registry"
)

// A revocation ends a conversation, but the provider still knows the browser, and would log it in
// again unasked. So the time is kept, under the provider's session or, if the ID token names none,
// under the subject. It is the one attribute of an anonymous conversation that is reached by key.
const (
	revokedAt      = registry.Attr[time.Time]("openid.revoked")
	revocationLife = 30 * 24 * time.Hour
	// proofNeededFor is how long a provider that should tell auth_time must do so. One that never
	// does must not keep a user out for all of revocationLife.
	proofNeededFor = 24 * time.Hour
)

func revocationKey(tag string) string { return "revoked:" + tag }

// endedKey leads to a mark, for a while, if a conversation's session at the provider is over anyway.
// That is no attribute, as the app's logout would see one.
func endedKey(id registry.ID) string { return "openid:ended:" + string(id) }

// barsReturn reports whether the provider must authenticate a user anew after such an end.
func barsReturn(reason registry.Reason) bool {
	return reason == registry.ReasonRevoked || reason == registry.ReasonStolen
}

// RememberRevocation keeps a revoked user from getting back in by reloading the page. Call it from
// a listener's Logout, for every end; one call serves all Clients. For 30 days, the provider's
// session behind a revoked conversation must then authenticate anew before it logs in.
//
// Without it, that holds only for a browser which still has the revoked conversation's cookie.
func RememberRevocation(ctx context.Context, reg *registry.Registry, e registry.Ended) error {
	if !barsReturn(e.Reason) || !slices.ContainsFunc(e.Tags(), func(tag string) bool { _, ours := namesOf(tag); return ours }) {
		return nil
	} else if _, err := reg.Conversations.PeekKey(ctx, endedKey(e.ID)); err == nil || errors.Is(err, registry.ErrUnavailable) {
		return err
	}
	for _, subject := range e.Tags() {
		n, isSubject := namesOf(subject)
		if !isSubject {
			continue
		}
		tags := slices.DeleteFunc(e.Tags(), func(tag string) bool { return !strings.HasPrefix(tag, n.sessionTags()) })
		if len(tags) == 0 {
			tags = []string{subject}
		}
		for _, tag := range tags {
			if at, _, err := readRevocation(ctx, reg.Conversations, tag); err != nil {
				return err
			} else if at.Before(e.At) {
				if _, err := writeRevocation(ctx, reg.Conversations, tag, e.At); err != nil {
					return err
				}
			}
		}
		if err := revokeLater(ctx, reg.Conversations, e, n, tags); err != nil {
			return err
		}
	}
	return nil
}

// revokeLater ends the logins that slipped in between a revocation and its record. A callback starts
// its conversation and then looks for a record, so one of the two sees the other.
func revokeLater(ctx context.Context, conversations *registry.ConversationRegistry, e registry.Ended, n names, tags []string) error {
	all, err := conversations.List(ctx, e.Identity.UserID)
	if errors.Is(err, registry.ErrUnavailable) {
		return err
	}
	for _, conv := range all {
		shares := slices.ContainsFunc(tags, func(tag string) bool { return hasTags(conv, tag) })
		if shares && !conv.Created.Before(e.At) && storedTimes(conv.Identity.Subject.Data, n).provedAfter < e.At.UnixMilli() {
			if err := revoke(registry.WithCause(ctx, registry.Cause{By: e.Cause.By, Note: "it logged in during the revocation of " + string(e.ID)}), conversations, conv); err != nil {
				return err
			}
		}
	}
	return nil
}

func writeRevocation(ctx context.Context, conversations *registry.ConversationRegistry, tag string, at time.Time) (registry.ID, error) {
	_, holder, err := conversations.CreateAnonymous(ctx,
		registry.WithKey(revocationKey(tag)), registry.WithTimeouts(revocationLife, revocationLife), registry.WithAttributes(revokedAt.To(at)))
	if err != nil {
		return "", err
	}
	return holder.ID, nil
}

// readRevocation returns no ID if there is none.
func readRevocation(ctx context.Context, conversations *registry.ConversationRegistry, tag string) (time.Time, registry.ID, error) {
	holder, err := conversations.PeekKey(ctx, revocationKey(tag))
	switch reason, _ := registry.EndReason(err); {
	case reason == registry.ReasonRevoked: // by EndAll, which must let nobody back in
		id, err := writeRevocation(ctx, conversations, tag, time.Now())
		return time.Now(), id, err
	case errors.Is(err, registry.ErrNotFound) || errors.Is(err, registry.ErrDamaged):
		return time.Time{}, "", nil
	case err != nil:
		return time.Time{}, "", err
	}
	at, ok, _ := revokedAt.Get(holder)
	if !ok { // as under another key ring; the record was made a moment later
		at = holder.Created
	}
	return at, holder.ID, nil
}

// checkNotRevoked gives errRevoked if the provider's session has yet to authenticate since a
// revocation. It returns the records that have then served their purpose.
func (c *Client) checkNotRevoked(ctx context.Context, a attempt, token *idToken) (spent []registry.ID, _ error) {
	unprovable := a.maxAge == 0 && token.times.authTime == 0
	if a.revoked && !token.authenticatedFor(a) && !unprovable {
		return nil, errRevoked
	}
	for _, tag := range c.tags(token) {
		at, id, err := readRevocation(ctx, c.conversations, tag)
		switch {
		case err != nil:
			return nil, err
		case id == "":
			continue
		case token.times.provedAfter < at.UnixMilli() && (!unprovable || time.Since(at) < proofNeededFor):
			return nil, errRevoked
		}
		// A subject's record stays for the user's other browsers, if their ID tokens can be compared with it.
		if tag != c.names.subjectTag(token.Subject) || unprovable || a.timeless {
			spent = append(spent, id)
		}
	}
	return spent, nil
}

func revoke(ctx context.Context, conversations *registry.ConversationRegistry, conv *registry.Conversation) error {
	if err := conversations.EndOwned(ctx, conv.Identity.UserID, conv.ID); !errors.Is(err, registry.ErrNotFound) {
		return err
	}
	return nil
}

// byProvider returns the context for an end that the provider has brought about.
func (c *Client) byProvider(ctx context.Context, note string) context.Context {
	return registry.WithCause(ctx, registry.Cause{By: "provider:" + c.cfg.Issuer, Note: note})
}

// endForProvider ends a conversation whose session the provider has ended.
func (c *Client) endForProvider(ctx context.Context, conv *registry.Conversation) error {
	// The mark only saves a record that would last far longer.
	_, _, _ = c.conversations.CreateAnonymous(ctx, registry.WithKey(endedKey(conv.ID)), registry.WithTimeouts(recordLife, recordLife))
	return revoke(ctx, c.conversations, conv)
}
