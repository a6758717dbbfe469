package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/suites/slow/compat/protocol"
)

type driver struct {
	reg     *registry.Registry
	watches map[registry.ID]watch
}

type watch struct {
	ctx    context.Context
	cancel context.CancelFunc
}

func (d *driver) call(ctx context.Context, r protocol.Request) (reply protocol.Reply, err error) {
	conversations, identities := d.reg.Conversations, d.reg.Identities
	var c *registry.Conversation
	var list []*registry.Conversation
	switch r.Op {
	case protocol.Create:
		if r.Who.UserID == "" {
			reply.Token, c, err = conversations.CreateAnonymous(ctx, optionsOf(r)...)
		} else {
			reply.Token, c, err = conversations.Create(ctx, r.Who, optionsOf(r)...)
		}
	case protocol.Register:
		c, err = conversations.Register(ctx, r.Key, r.Who, optionsOf(r)...)
	case protocol.LookupOrRegister:
		c, err = conversations.LookupOrRegister(ctx, r.Key, r.Who, optionsOf(r)...)
	case protocol.Get:
		c, err = conversations.Get(ctx, r.Token)
	case protocol.Peek:
		c, err = conversations.Peek(ctx, r.Token)
	case protocol.Lookup:
		c, err = conversations.Lookup(ctx, r.Key)
	case protocol.PeekKey:
		c, err = conversations.PeekKey(ctx, r.Key)
	case protocol.PeekID:
		c, err = conversations.PeekID(ctx, r.ID)
	case protocol.Renew:
		if c, err = conversations.PeekID(ctx, r.ID); err == nil {
			c, err = conversations.Renew(ctx, c)
		}
	case protocol.List:
		list, err = conversations.List(ctx, r.Who.UserID)
	case protocol.All:
		for found, failed := range conversations.All(ctx) {
			list, err = append(list, found), errors.Join(err, failed)
		}
	case protocol.Apply:
		if c, err = conversations.PeekID(ctx, r.ID); err == nil {
			err = c.Apply(ctx, changesOf(r)...)
		}
	case protocol.Increment:
		if c, err = conversations.PeekID(ctx, r.ID); err == nil {
			_, err = attr(r.Name).Update(ctx, c, func(v protocol.Value) (protocol.Value, error) {
				v.Count++
				return v, nil
			})
		}
	case protocol.Rotate:
		reply.Token, err = conversations.Rotate(ctx, r.Token, r.Grace)
	case protocol.End:
		err = conversations.End(ctx, r.ID)
	case protocol.EndOwned:
		err = conversations.EndOwned(ctx, r.Who.UserID, r.ID)
	case protocol.EndUser:
		reply.Count, err = conversations.EndUser(ctx, r.Who.UserID, r.Except...)
	case protocol.EndAll:
		reply.Count, err = conversations.EndAll(ctx)
	case protocol.Unregister:
		c, err = conversations.Unregister(ctx, r.Key)
	case protocol.GetIdentity:
		reply.Identity, err = identities.Get(ctx, r.Who.UserID)
	case protocol.RegisterIdentity:
		err = identities.Register(ctx, r.Who)
	case protocol.UnregisterIdentity:
		err = identities.Unregister(ctx, r.Who.UserID)
	case protocol.Watch:
		err = d.watch(ctx, r.ID)
	case protocol.AwaitWatch:
		err = d.awaitWatch(ctx, r.ID)
	case protocol.Listen:
		reply.Logouts, err = d.listen(ctx, r.Count, r.Fail)
	default:
		err = fmt.Errorf("unknown op %q", r.Op)
	}
	if err != nil {
		return reply, err
	}
	for _, listed := range list {
		view, err := viewOf(listed)
		if err != nil {
			return reply, err
		}
		reply.Conversations = append(reply.Conversations, view)
	}
	if c != nil {
		reply.Conversation, err = viewOf(c)
	}
	return reply, err
}

func (d *driver) watch(ctx context.Context, id registry.ID) error {
	c, err := d.reg.Conversations.PeekID(ctx, id)
	if err != nil {
		return err
	}
	var w watch
	w.ctx, w.cancel = d.reg.Conversations.Watch(context.WithoutCancel(ctx), c)
	d.watches[id] = w
	return nil
}

func (d *driver) awaitWatch(ctx context.Context, id registry.ID) error {
	w, ok := d.watches[id]
	if !ok {
		return fmt.Errorf("%s is not watched", id)
	}
	defer w.cancel()
	select {
	case <-w.ctx.Done():
		return context.Cause(w.ctx)
	case <-ctx.Done():
		return fmt.Errorf("the watch goes on: %w", ctx.Err())
	}
}

// listen returns every logout that the listener ran, which may be more than count.
func (d *driver) listen(ctx context.Context, count int, fail bool) ([]protocol.Logout, error) {
	running, stop := context.WithCancel(ctx)
	defer stop()
	var logouts []protocol.Logout
	var unread error
	listener := expiry.Listener{Registry: d.reg, Concurrency: 1, Logout: func(_ context.Context, e registry.Ended) error {
		view, err := viewOf(e.Conversation)
		unread = errors.Join(unread, err)
		logouts = append(logouts, protocol.Logout{
			Conversation: view, Reason: e.Reason, Last: e.Last, At: e.At.UnixMicro(), Attempt: e.Attempt, DataLost: e.DataLost,
		})
		if len(logouts) >= count {
			stop()
		}
		if fail {
			return errors.New("told to fail")
		}
		return nil
	}}
	err := listener.Run(running)
	if ctx.Err() != nil {
		err = fmt.Errorf("%d of %d logouts came: %w", len(logouts), count, ctx.Err())
	}
	return logouts, errors.Join(err, unread)
}
