package registry

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/rollcall/rollcall/internal/record"
)

// Get returns the conversation that token opens, and renews its idle deadline.
// Any other string gives [ErrNotFound].
func (r *ConversationRegistry) Get(ctx context.Context, token Token) (_ *Conversation, err error) {
	defer r.begin("get").end(ctx, &err)
	return r.byToken(ctx, true, string(token))
}

// Peek is Get without the renewal, for requests that the user did not make,
// such as polls.
func (r *ConversationRegistry) Peek(ctx context.Context, token Token) (_ *Conversation, err error) {
	defer r.begin("peek").end(ctx, &err)
	return r.byToken(ctx, false, string(token))
}

// getBest is Get or Peek for a client that has several tokens of one conversation.
func (c *core) getBest(ctx context.Context, renew bool, tokens []string) (_ *Conversation, err error) {
	name := "peek"
	if renew {
		name = "get"
	}
	defer c.begin(name).end(ctx, &err)
	return c.byToken(ctx, renew, tokens...)
}

// standing tells of a token whether it opened c, and whether it can never be better than the one that did.
func standing(c *Conversation, token string) (opened, spent bool) {
	r, best := c.record(), c.state.access
	a := r.Check(token, r.ReadAt())
	return a.Hash == best.Hash, a.Hash != best.Hash && (!a.State.Opens() || a.State != record.Unseen && best.State == record.Current)
}

func (c *core) byToken(ctx context.Context, renew bool, tokens ...string) (*Conversation, error) {
	id, ok := record.TokenID(tokens[0])
	switch {
	case !ok:
		return nil, ErrNotFound
	case c.cache != nil:
		return c.throughCache(ctx, id, tokens, renew, time.Now())
	}
	if err := c.store.Link.Overloaded(id.Shard()); err != nil {
		return nil, err
	}
	return c.fromRedis(ctx, id, tokens, renew, time.Now())
}

func (c *core) fromRedis(ctx context.Context, id record.ID, tokens []string, renew bool, start time.Time) (*Conversation, error) {
	r, err := c.store.Read(ctx, id)
	if err != nil {
		return nil, err
	}
	access := r.Best(tokens, r.ReadAt())
	if access.New && r.Ended() == "" && isShown(ctx) {
		if r, err = c.see(ctx, id, access.Hash, start); err != nil {
			return nil, err
		}
		access = r.Best(tokens, r.ReadAt())
	}
	switch access.State {
	case record.Unknown:
		return nil, ErrNotFound
	case record.Retired:
		return nil, ErrRetired
	default:
		return c.useToken(ctx, r, access, renew, start)
	}
}

// use turns a record into a snapshot if it is live, within a call that began at start.
func (c *core) use(ctx context.Context, r *record.Record, access record.Access, renew bool, start time.Time) (*Conversation, error) {
	conv, err := c.admit(ctx, r, access, start) // first, so that what this instance cannot open is not renewed
	if err != nil {
		return nil, err
	}
	return c.count(ctx, conv, renew, start)
}

// useToken is use for a token that the caller has presented.
func (c *core) useToken(ctx context.Context, r *record.Record, access record.Access, renew bool, start time.Time) (*Conversation, error) {
	conv, err := c.admit(ctx, r, access, start)
	if err != nil {
		return nil, err
	}
	counts, err := checkAnchor(ctx, r, conv.state.actor, access.Hash)
	if err != nil {
		return nil, err
	}
	return c.count(ctx, conv, renew && counts, start)
}

// count records the use of a conversation that has just been admitted.
func (c *core) count(ctx context.Context, conv *Conversation, renew bool, start time.Time) (_ *Conversation, err error) {
	r, access, actor, actorSeen := conv.record(), &conv.state.access, conv.state.actor, int64(0)
	if actor != nil {
		if actorSeen, err = c.touch(ctx, actor, renew, start); err != nil {
			return nil, err
		}
	}
	if r.Unused && (renew || access.Hash != record.Hash{}) && isShown(ctx) {
		ctx, cancel := context.WithDeadline(ctx, start.Add(c.cfg.OpTimeout))
		defer cancel()
		if r.User == "" {
			err = c.store.CameBack(ctx, r.ID)
		} else {
			err = c.store.MarkUsed(ctx, r.Ref())
		}
		if err != nil {
			return nil, err
		}
	}
	lastSeen, err := c.touch(ctx, &r.Head, renew, start)
	if err != nil {
		return nil, err
	} else if lastSeen != 0 {
		r = r.Renewed(lastSeen)
		conv.LastSeen, conv.Expires, conv.state.taken = r.LastSeen(), r.Expires(), time.Now()
		conv.state.record.Store(r)
	}
	if actor != nil {
		access.EndBy(actor.ExpiresAfter(actorSeen))
	}
	return conv, nil
}

// admit returns the snapshot of a record that opens.
func (c *core) admit(ctx context.Context, r *record.Record, access record.Access, start time.Time) (*Conversation, error) {
	actor, err := c.opens(ctx, r, start)
	if err != nil {
		return nil, err
	}
	conv, err := c.conversation(r, access)
	if err == nil {
		conv.state.actor = actor
	}
	return conv, err
}

// opens is the one test of whether a record counts as a live conversation. For an
// impersonation, it returns the actor's conversation.
func (c *core) opens(ctx context.Context, r *record.Record, start time.Time) (actor *record.Head, err error) {
	switch r.Class {
	case record.Pending:
		return nil, ErrNotFound
	case record.Impersonation:
		ctx, cancel := context.WithDeadline(ctx, start.Add(c.cfg.OpTimeout))
		defer cancel()
		actor, err = c.actorOf(ctx, &r.Head)
	}
	return actor, cmp.Or(r.Err(), err)
}

// touch returns the time of the last renewal, or 0 if Redis did not have to be asked.
func (c *core) touch(ctx context.Context, h *record.Head, renew bool, start time.Time) (int64, error) {
	if h.UntilRenewal() > 0 || !renew && h.UntilCheck() > 0 {
		return 0, nil
	}
	ctx, cancel := context.WithDeadline(ctx, start.Add(c.cfg.OpTimeout))
	defer cancel()
	return c.store.Touch(ctx, h, renew)
}

// Renew counts as use of a conversation, as for each message on a WebSocket,
// and returns a fresh snapshot. It never extends the lifetime. Once the token that
// opened c has a successor, Renew still works, but gains no role and no proof.
func (r *ConversationRegistry) Renew(ctx context.Context, c *Conversation) (_ *Conversation, err error) {
	defer r.begin("renew").end(ctx, &err)
	s, err := c.snapshot()
	if err != nil {
		return nil, err
	}
	return r.byID(ctx, s.ID, s.access, true)
}

// byID opens a conversation for a caller who had that access to it before.
func (c *core) byID(ctx context.Context, id record.ID, before record.Access, renew bool) (*Conversation, error) {
	start := time.Now()
	r, err := c.store.Read(ctx, id)
	if err != nil {
		return nil, err
	}
	access := r.CheckHash(before.Hash, r.ReadAt())
	if before.Hash == (record.Hash{}) {
		access = whole(r)
	} else if !access.State.Opens() {
		access.Grant, access.Expires = before.Grant.Within(r.Grant), before.Expires
	}
	return c.use(ctx, r, access, renew, start)
}

// PeekID returns a conversation by its public name, without renewing it. It is
// for administration: an ID proves nothing about who gave it.
func (r *ConversationRegistry) PeekID(ctx context.Context, id ID) (_ *Conversation, err error) {
	defer r.begin("peek_id").end(ctx, &err)
	parsed, err := id.parse()
	if err != nil {
		return nil, err
	}
	conv, err := r.byID(ctx, parsed, record.Access{}, false)
	if errors.Is(err, ErrNotFound) {
		return nil, ErrNotFound // an ID alone is not told why
	}
	return conv, err
}

// throughCache is byToken with [Config.CacheBytes]. Memory answers only yes; Redis says
// why a token opens nothing.
func (c *core) throughCache(ctx context.Context, id record.ID, tokens []string, renew bool, start time.Time) (*Conversation, error) {
	kept, access := c.cache.Get(id, start), record.Access{State: record.Unknown}
	if kept == nil && c.cache.AwaitLease(ctx, id, start) {
		var cancel context.CancelFunc
		ctx, cancel = context.WithDeadline(ctx, start.Add(c.cfg.OpTimeout)) // the wait counts against it
		defer cancel()
		kept = c.cache.Get(id, time.Now())
	}
	if kept != nil && ctx.Err() == nil {
		access = kept.Best(tokens, kept.ReadAt())
	}
	hit := access.State.Opens() && !access.New && !kept.Unused
	if o := c.store.Observer(); o != nil {
		o.CacheRead(ctx, hit)
	}
	if hit {
		return c.useToken(ctx, kept, access, renew, start)
	}

	miss := c.cache.Miss(id, start)
	conv, err := c.fromRedis(ctx, id, tokens, renew, start)
	if err == nil {
		miss.Found(ctx, conv.record())
	}
	return conv, err
}

// Watch returns a context that is cancelled within a second of c's end, on
// whichever instance that happens. It is for WebSockets and streams, and does
// not renew c. Call the cancel function when the connection closes.
//
// [context.Cause] is then an [ErrNotFound] for [EndReason]. While Redis cannot
// be reached, the context lasts until the deadline last known, and then ends
// with [ErrUnavailable].
//
// All watches of a Registry share one subscription. They poll until a test message
// has proved that ends reach it, and are checked again after any gap in it.
func (r *ConversationRegistry) Watch(ctx context.Context, c *Conversation) (context.Context, context.CancelFunc) {
	s, err := c.snapshot()
	if err != nil {
		ctx, cancel := context.WithCancelCause(ctx)
		cancel(err)
		return ctx, func() {}
	}
	if s.actor == nil {
		return r.hub.Watch(ctx, &s.record.Load().Head, s.taken)
	}
	ctx, cancelActor := r.hub.Watch(ctx, s.actor, s.taken)
	ctx, cancel := r.hub.Watch(ctx, &s.record.Load().Head, s.taken)
	return ctx, func() { cancel(); cancelActor() }
}
