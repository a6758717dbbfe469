package registry

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/rollcall/rollcall/internal/format"
)

// Get returns the conversation that token opens, and renews its idle deadline.
// Any other string gives [ErrNotFound].
func (r *ConversationRegistry) Get(ctx context.Context, token Token) (_ *Conversation, err error) {
	defer r.begin("get").end(ctx, &err)
	return r.byToken(ctx, token, true)
}

// Peek is Get without the renewal, for requests that the user did not make,
// such as polls.
func (r *ConversationRegistry) Peek(ctx context.Context, token Token) (_ *Conversation, err error) {
	defer r.begin("peek").end(ctx, &err)
	return r.byToken(ctx, token, false)
}

func (c *core) byToken(ctx context.Context, token Token, renew bool) (*Conversation, error) {
	id, ok := format.TokenID(string(token))
	switch {
	case !ok:
		return nil, ErrNotFound
	case c.cache != nil:
		return c.throughCache(ctx, id, token, renew, time.Now())
	}
	return c.fromRedis(ctx, id, token, renew, time.Now())
}

func (c *core) fromRedis(ctx context.Context, id format.ID, token Token, renew bool, start time.Time) (*Conversation, error) {
	record, state, err := c.authenticateFor(ctx, id, token)
	if err != nil || state == format.Retired {
		return nil, cmp.Or(err, ErrRetired)
	}
	return c.use(ctx, record, renew, start)
}

// authenticate returns the record, live or not, for which token was issued.
func (c *core) authenticate(ctx context.Context, token Token) (*format.Record, format.TokenState, error) {
	id, ok := format.TokenID(string(token))
	if !ok {
		return nil, format.Unknown, ErrNotFound
	}
	return c.authenticateFor(ctx, id, token)
}

func (c *core) authenticateFor(ctx context.Context, id format.ID, token Token) (*format.Record, format.TokenState, error) {
	record, err := c.store.Read(ctx, id)
	if err != nil {
		return nil, format.Unknown, err
	}
	state := record.CheckToken(token.digest())
	if state == format.Unknown {
		return nil, state, ErrNotFound
	}
	return record, state, nil
}

// use turns a record into a snapshot if it is live, within a call that began
// at start.
func (c *core) use(ctx context.Context, record *format.Record, renew bool, start time.Time) (*Conversation, error) {
	conv, err := c.admit(ctx, record, start) // first, so that what this instance cannot open is not renewed
	if err != nil {
		return nil, err
	}
	if actor := conv.state.actor; actor != nil {
		if conv.state.actor, err = c.touch(ctx, actor, renew, start); err != nil {
			return nil, err
		}
	}
	touched, err := c.touch(ctx, record, renew, start)
	if err != nil {
		return nil, err
	}
	if touched != record {
		conv.LastSeen, conv.Expires, conv.state.taken = touched.LastSeen(), touched.Expires(), time.Now()
		conv.state.record.Store(touched)
	}
	return conv, nil
}

// admit is the one test of whether a record counts as a live conversation.
func (c *core) admit(ctx context.Context, record *format.Record, start time.Time) (_ *Conversation, err error) {
	var actor *format.Record
	if record.Extended() && record.Class().Exempt() {
		if record.Class() == format.Pending {
			return nil, ErrNotFound
		}
		ctx, cancel := context.WithDeadline(ctx, start.Add(c.cfg.OpTimeout))
		defer cancel()
		actor, err = c.actorOf(ctx, record)
	}
	if err := cmp.Or(record.Err(), err); err != nil {
		return nil, err
	}
	conv, err := c.conversation(record)
	if err == nil {
		conv.state.actor = actor
	}
	return conv, err
}

func (c *core) touch(ctx context.Context, record *format.Record, renew bool, start time.Time) (*format.Record, error) {
	if record.UntilRenewal() > 0 || !renew && record.UntilCheck() > 0 {
		return record, nil
	}
	ctx, cancel := context.WithDeadline(ctx, start.Add(c.cfg.OpTimeout))
	defer cancel()
	return c.store.Touch(ctx, record, renew)
}

// Lookup returns the conversation of a caller's key, and renews its idle deadline.
func (r *ConversationRegistry) Lookup(ctx context.Context, key string) (_ *Conversation, err error) {
	defer r.begin("lookup").end(ctx, &err)
	return r.byKey(ctx, key, true)
}

// PeekKey is Lookup without the renewal.
func (r *ConversationRegistry) PeekKey(ctx context.Context, key string) (_ *Conversation, err error) {
	defer r.begin("peek_key").end(ctx, &err)
	return r.byKey(ctx, key, false)
}

func (c *core) byKey(ctx context.Context, key string, renew bool) (*Conversation, error) {
	start := time.Now()
	record, err := c.readKey(ctx, key)
	if err != nil {
		return nil, err
	}
	return c.use(ctx, record, renew, start)
}

func (c *core) readKey(ctx context.Context, key string) (*format.Record, error) {
	digest, err := keyDigest(key)
	if err != nil {
		return nil, ErrNotFound // no conversation can have such a key
	}
	ctx, cancel := c.store.Link.Bound(ctx)
	defer cancel()
	return c.store.ReadKey(ctx, digest)
}

// Renew counts as use of a conversation, as for each message on a WebSocket,
// and returns a fresh snapshot. It never extends the lifetime.
func (r *ConversationRegistry) Renew(ctx context.Context, c *Conversation) (_ *Conversation, err error) {
	defer r.begin("renew").end(ctx, &err)
	s, err := c.snapshot()
	if err != nil {
		return nil, err
	}
	return r.byID(ctx, s.ID, true)
}

func (c *core) byID(ctx context.Context, id format.ID, renew bool) (*Conversation, error) {
	start := time.Now()
	record, err := c.store.Read(ctx, id)
	if err != nil {
		return nil, err
	}
	return c.use(ctx, record, renew, start)
}

// PeekID returns a conversation by its public name, without renewing it. It is
// for administration: an ID proves nothing about who gave it.
func (r *ConversationRegistry) PeekID(ctx context.Context, id ID) (_ *Conversation, err error) {
	defer r.begin("peek_id").end(ctx, &err)
	parsed, err := id.parse()
	if err != nil {
		return nil, err
	}
	conv, err := r.byID(ctx, parsed, false)
	if errors.Is(err, ErrNotFound) {
		return nil, ErrNotFound // an ID alone is not told why
	}
	return conv, err
}
