package apptoken

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rollcall/rollcall/registry"
)

const (
	// grace is for a refresh that was under way when another's answer was first used.
	grace = 10 * time.Second
	// maxLinks is how many refresh tokens of one family can be in their grace.
	maxLinks = 64
)

var (
	errUnknown = fmt.Errorf("%w: that is no refresh token of a live conversation", registry.ErrNotFound)
	errReused  = errors.New("apptoken: the refresh token has been replaced")
)

// chain is the latest refresh tokens of one family, oldest first.
type chain struct {
	// First is the generation of the first link.
	First uint32 `json:"f,omitempty"`
	Links []link `json:"l"`
}

// Refresh trades a refresh token for the next tokens, and counts as use of the conversation from the device.
// A repeat gets the same tokens, or later ones.
//
// It gives [registry.ErrNotFound] if the app has to log in again. If that is because this call has
// found the token to be copied, [registry.EndReason] gives [registry.ReasonStolen]. After any other
// error, the token is still good.
func (i *Issuer) Refresh(ctx context.Context, token registry.Token, from registry.Device) (Tokens, error) {
	t, c, err := i.open(ctx, token)
	if err != nil {
		return Tokens{}, err
	}
	if err := c.UsedFrom(ctx, from); err != nil { // first, so that a theft's trail has both clients
		return Tokens{}, err
	}
	var latest refreshToken
	var holder string
	next, err := t.chain().Update(ctx, c, func(ch chain) (_ chain, err error) {
		if len(ch.Links) > 0 {
			holder = ch.Links[len(ch.Links)-1].Address
		}
		ch, latest, err = ch.after(t, c, from.Address)
		return ch, err
	})
	if errors.Is(err, errReused) {
		return Tokens{}, i.endStolen(context.WithoutCancel(ctx), c, from.Address, holder)
	} else if err != nil {
		return Tokens{}, err
	}
	if c, err = i.reg.Conversations.Renew(ctx, c); err != nil {
		return Tokens{}, err
	}
	return i.answer(ctx, c, latest, next.Links[len(next.Links)-1])
}

// open returns the conversation of any token that a family of it ever had.
func (i *Issuer) open(ctx context.Context, token registry.Token) (refreshToken, *registry.Conversation, error) {
	t, ok := parse(token)
	if !ok {
		return t, nil, errUnknown
	}
	c, err := i.reg.Conversations.PeekID(ctx, t.conversation)
	if errors.Is(err, registry.ErrNotFound) || errors.Is(err, registry.ErrDamaged) || err == nil && !slices.Contains(c.AttributeNames(), string(t.chain())) {
		return t, nil, errUnknown
	}
	return t, c, err
}

// after returns the chain once t has been shown, and its latest token. c tells the time, and which access tokens have been used.
func (ch chain) after(t refreshToken, c *registry.Conversation, address string) (chain, refreshToken, error) {
	now, at := c.Created.Add(c.Age()).UnixMilli(), int64(t.generation)-int64(ch.First)
	isSpent := func(l link) bool { return l.Overtaken != 0 && now-l.Overtaken >= grace.Milliseconds() }
	switch {
	case at >= int64(len(ch.Links)): // a failover has lost the refresh that made it, which is no sign of theft
		return ch, t, errUnknown
	case at < 0 || !ch.Links[at].isOf(t):
		return ch, t, errReused
	}
	last := len(ch.Links) - 1
	for _, l := range ch.Links[at:last] {
		t = l.successor(t)
	}
	if last > 0 {
		previous := &ch.Links[last-1]
		if _, used := c.Issued(ch.Links[last].accessSecret(t)); !used.IsZero() {
			previous.Overtaken = cmp.Or(previous.Overtaken, used.UnixMilli())
		} else if at == int64(last) {
			previous.Overtaken = cmp.Or(previous.Overtaken, now)
		}
	}
	if isSpent(ch.Links[at]) {
		return ch, t, errReused
	} else if at == int64(last) {
		t = ch.Links[last].successor(t)
		ch.Links = append(ch.Links, newLink(t, address))
	}
	for len(ch.Links) > maxLinks || len(ch.Links) > 1 && isSpent(ch.Links[0]) {
		ch.First, ch.Links = ch.First+1, ch.Links[1:]
	}
	return ch, t, nil
}

// endStolen returns the error for the client.
func (i *Issuer) endStolen(ctx context.Context, c *registry.Conversation, here, there string) error {
	const unknown = "an unknown address"
	note := "a replaced refresh token came back from " + cmp.Or(shorten(here), unknown) + "; the latest went to " + cmp.Or(there, unknown)
	if err := i.reg.Conversations.EndStolen(ctx, c.ID, note); err != nil {
		return err
	}
	i.reg.Logger().WarnContext(ctx, "apptoken: ended a conversation whose refresh token was copied", "conversation", string(c.ID), "user", c.Identity.UserID, "note", note)
	_, err := i.reg.Conversations.Renew(ctx, c) // for the reason
	return cmp.Or(err, errUnknown)
}

// Logout ends the conversation of any refresh token that it ever had. It runs to its end even if
// ctx is cancelled. It returns nil for a token that is unknown, or whose conversation has ended.
func (i *Issuer) Logout(ctx context.Context, token registry.Token) error {
	ctx = context.WithoutCancel(ctx)
	_, c, err := i.open(ctx, token)
	if err == nil {
		return i.reg.Conversations.End(registry.NewContext(ctx, c), c.ID)
	} else if errors.Is(err, registry.ErrNotFound) {
		return nil
	}
	return err
}
