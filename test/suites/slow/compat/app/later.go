//go:build !first

package app

import (
	"context"
	"errors"
	"time"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/registry"
)

// This file has what came after the first release.

type adopter = registry.Adopter

func setCache(cfg *registry.Config, bytes int64) { cfg.CacheBytes = bytes }
func setGroup(l *expiry.Listener, group string)  { l.Group = group }

func (a *app) dispatchLater(ctx context.Context, r Request) (res result, err error) {
	conversations := a.reg.Conversations
	switch r.Op {
	case Reauthenticate:
		res.Token, res.one, err = conversations.Reauthenticate(ctx, r.Token, r.Who, a.options(r)...)
	case SetIdentity:
		res.Token, res.one, err = conversations.SetIdentity(ctx, r.Token, r.Who, a.options(r)...)
	case Impersonate:
		res.Token, res.one, err = conversations.Impersonate(ctx, r.Token, r.Who, a.options(r)...)
	case CreatePending:
		res.Token, res.one, err = conversations.CreatePending(ctx, r.Who, a.options(r)...)
	case PeekPending:
		res.one, err = conversations.PeekPending(ctx, r.Token)
	case TryPending, Complete:
		var try *registry.Try
		if try, err = conversations.TryPending(ctx, r.Token); err == nil && r.Op == Complete {
			res.Token, res.one, err = try.Complete(ctx, r.Who, a.options(r)...)
		}
	case BeginAdoption:
		a.adopter, err = conversations.BeginAdoption(ctx, AdoptionAge)
	case Adopt:
		res.Token, res.one, err = a.adopter.Adopt(ctx, r.Session, r.Who, a.options(r)...)
	case Tied:
		if res.one, err = conversations.PeekID(ctx, r.ID); err == nil {
			if _, tied := a.adopter.Tied(res.one, r.Session); tied {
				res.Count = 1
			}
		}
	case Tagged:
		err = res.collect(conversations.Tagged(ctx, r.Name))
	case CountTagged:
		res.Count, err = conversations.CountTagged(ctx, r.Name)
	case EndTagged:
		res.Count, err = conversations.EndTagged(ctx, r.Name)
	case CountUsers:
		res.Count, err = conversations.CountUsers(ctx)
	case Enrol:
		listener := expiry.Listener{Registry: a.reg, Group: r.Name, Logout: func(context.Context, registry.Ended) error { return nil }}
		err = listener.Enrol(ctx)
	case ServeOpenID:
		err = a.serveOpenID(r.OpenID)
	default:
		panic("there is no " + r.Op)
	}
	return res, err
}

func (a *app) laterOptions(r Request) (opts []registry.Option) {
	if r.Tags != nil {
		opts = append(opts, registry.WithTags(r.Tags...))
	}
	if r.Methods != nil {
		opts = append(opts, registry.WithMethods(r.Methods...))
	}
	if r.AuthenticatedAt != 0 {
		opts = append(opts, registry.AuthenticatedAt(time.UnixMilli(r.AuthenticatedAt)))
	}
	if r.Limit.Class != "" {
		opts = append(opts, registry.WithLimit(r.Limit.Class, r.Limit.N, r.Limit.Policy))
	}
	if r.Repeatable != "" {
		opts = append(opts, registry.Repeatable(r.Repeatable))
	}
	if r.Op == Create && r.Session != "" {
		opts = append(opts, a.adopter.Tie(r.Session))
	}
	return opts
}

func laterView(c *registry.Conversation) Conversation {
	millis := func(t time.Time) int64 {
		if t.IsZero() {
			return 0
		}
		return t.UnixMilli()
	}
	actor, _ := c.Actor()
	view := Conversation{
		Lifetime: c.Lifetime(), AuthenticatedAt: millis(c.AuthenticatedAt()), Class: c.Class(), Tags: c.Tags(),
		Pending: c.Pending(), Actor: actor.UserID, ActorConversation: actor.Conversation,
	}
	for method, at := range c.Methods() {
		if view.Methods == nil {
			view.Methods = map[string]int64{}
		}
		view.Methods[method] = millis(at)
	}
	return view
}

func laterFailure(err error) Failure {
	switch {
	case errors.Is(err, registry.ErrRetired):
		return Retired
	case errors.Is(err, registry.ErrNoMoreTries):
		return NoMoreTries
	default:
		return ""
	}
}
