package openid

import (
	"context"
	"errors"
	"net/http"

	"github.com/rollcall/rollcall/registry"
)

// maxFrontChannel is how many such logouts run at once. Anyone can ask for one, and it reads every shard.
const maxFrontChannel = 4

// FrontChannelLogout is the handler for a provider that has no back channel, such as Entra. The
// provider's logout page loads it in a frame, as in OpenID Connect Front-Channel Logout 1.0. It
// needs no cookie, and ends the conversations of the parameter sid as [registry.ReasonRevoked].
//
// The request is not signed, so whoever knows a sid can end that session's conversations. It gives
// 400 unless the provider says that it supports this kind of logout.
func (c *Client) FrontChannelLogout(w http.ResponseWriter, r *http.Request) {
	if !allow(w, r, http.MethodGet) {
		return
	}
	status := http.StatusOK
	if err := c.obeyFrame(r); err != nil {
		status = logoutStatus(err)
		c.log(r, "openid: a front-channel logout failed", status, err)
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	writeHeader(w, status)
}

func (c *Client) obeyFrame(r *http.Request) error {
	query := r.URL.Query()
	switch p, err := c.discovery.provider(r.Context()); {
	case err != nil:
		return err
	case !p.HasFrontChannel:
		return invalid("the provider does not list frontchannel_logout_supported")
	case query.Has("iss") && query.Get("iss") != p.Issuer:
		return invalid("the request's iss is %q, not %q", excerpt(query.Get("iss")), p.Issuer)
	case query.Get("sid") == "":
		return invalid("the request has no sid; have the provider send the session's ID, here and in ID tokens")
	}
	select {
	case c.frames <- struct{}{}:
		defer func() { <-c.frames }()
	case <-r.Context().Done():
		return unavailable("too many front-channel logouts are waiting", r.Context().Err())
	}
	return c.endTagged(c.byProvider(context.WithoutCancel(r.Context()), "front-channel logout"), c.names.sessionTag(query.Get("sid")), func(*registry.Conversation) bool { return true })
}

// endTagged ends those of a tag's conversations that a logout at the provider covers.
func (c *Client) endTagged(ctx context.Context, tag string, covers func(*registry.Conversation) bool) (failure error) {
	for conv, err := range c.conversations.Tagged(ctx, tag) {
		switch {
		case errors.Is(err, registry.ErrSealed) || errors.Is(err, registry.ErrDamaged):
			// There is no telling how new it is, and another instance may be able to open it.
			_, err := c.conversations.EndTagged(ctx, tag)
			return errors.Join(failure, err)
		case err != nil:
			failure = errors.Join(failure, err)
		case covers(conv):
			if err := c.endForProvider(ctx, conv); err != nil {
				return errors.Join(failure, err)
			}
		}
	}
	return failure
}
