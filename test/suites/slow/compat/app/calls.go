package app

import (
	"context"
	"errors"
	"iter"

	"github.com/rollcall/rollcall/registry"
)

// result is a Reply whose conversations have yet to be converted.
type result struct {
	Reply
	one  *registry.Conversation
	many []*registry.Conversation
}

func (res *result) collect(walk iter.Seq2[*registry.Conversation, error]) (err error) {
	for c, failed := range walk {
		if err = errors.Join(err, failed); failed == nil {
			res.many = append(res.many, c)
		}
	}
	return err
}

func (a *app) call(ctx context.Context, r Request) (Reply, error) {
	res, err := a.dispatch(ctx, r)
	if err != nil {
		return res.Reply, err
	}
	for _, c := range res.many {
		view, err := viewOf(c)
		if err != nil {
			return res.Reply, err
		}
		res.Conversations = append(res.Conversations, view)
	}
	if res.one != nil {
		a.snapshots[res.one.ID] = res.one
		res.Conversation, err = viewOf(res.one)
	}
	return res.Reply, err
}

func (a *app) dispatch(ctx context.Context, r Request) (res result, err error) {
	conversations, identities := a.reg.Conversations, a.reg.Identities
	switch r.Op {
	case Create:
		if r.Who.UserID == "" {
			res.Token, res.one, err = conversations.CreateAnonymous(ctx, a.options(r)...)
		} else {
			res.Token, res.one, err = conversations.Create(ctx, r.Who, a.options(r)...)
		}
	case Register:
		res.one, err = conversations.Register(ctx, r.Key, r.Who, a.options(r)...)
	case LookupOrRegister:
		res.one, err = conversations.LookupOrRegister(ctx, r.Key, r.Who, a.options(r)...)
	case Get:
		res.one, err = conversations.Get(ctx, r.Token)
	case Peek:
		res.one, err = conversations.Peek(ctx, r.Token)
	case Lookup:
		res.one, err = conversations.Lookup(ctx, r.Key)
	case PeekKey:
		res.one, err = conversations.PeekKey(ctx, r.Key)
	case PeekID:
		res.one, err = conversations.PeekID(ctx, r.ID)
	case List:
		res.many, err = conversations.List(ctx, r.Who.UserID)
	case All:
		err = res.collect(conversations.All(ctx))
	case Renew, Apply, Increment:
		res.one, err = a.useSnapshot(ctx, r)
	case Rotate:
		res.Token, err = conversations.Rotate(ctx, r.Token, r.Grace)
	case End:
		err = conversations.End(ctx, r.ID)
	case EndOwned:
		err = conversations.EndOwned(ctx, r.Who.UserID, r.ID)
	case EndUser:
		res.Count, err = conversations.EndUser(ctx, r.Who.UserID, r.Except...)
	case EndAll:
		res.Count, err = conversations.EndAll(ctx)
	case Unregister:
		res.one, err = conversations.Unregister(ctx, r.Key)
	case GetIdentity:
		res.Identity, err = identities.Get(ctx, r.Who.UserID)
	case RegisterIdentity:
		err = identities.Register(ctx, r.Who)
	case UnregisterIdentity:
		err = identities.Unregister(ctx, r.Who.UserID)
	case Listen:
		res.Logouts, err = a.listen(ctx, r)
	default:
		return a.dispatchLater(ctx, r)
	}
	return res, err
}

func (a *app) useSnapshot(ctx context.Context, r Request) (c *registry.Conversation, err error) {
	if c = a.snapshots[r.ID]; c == nil {
		if c, err = a.reg.Conversations.PeekID(ctx, r.ID); err != nil {
			return nil, err
		}
	}
	switch r.Op {
	case Renew:
		return a.reg.Conversations.Renew(ctx, c)
	case Increment:
		_, err = attr(r.Name).Update(ctx, c, func(v Value) (Value, error) {
			v.Count++
			return v, nil
		})
		return c, err
	default:
		return c, c.Apply(ctx, changesOf(r)...)
	}
}
