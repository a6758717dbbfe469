package registry

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"log/slog"
	"time"

	"github.com/rollcall/rollcall/internal/port"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

// Token is the secret that a client holds: the conversation's [ID], a dot and
// 256 random bits, in characters that are safe in a cookie or a URL. A successor has 128 of its own.
//
// fmt and slog print a placeholder for it; string(token) is the secret.
// Encoders such as encoding/json write the secret, so keep a struct that holds
// a Token out of JSON logs.
type Token string

// ID is a conversation's public name, for lists, logs and events. It opens
// nothing to a client.
type ID string

const redacted = "[redacted]"

// String returns a placeholder.
func (Token) String() string { return redacted }

// Format prints a placeholder, whatever the verb.
func (Token) Format(f fmt.State, _ rune) { _, _ = io.WriteString(f, redacted) }

// LogValue logs a placeholder.
func (Token) LogValue() slog.Value { return slog.StringValue(redacted) }

// ID returns the conversation that t claims to open, or "" if t is malformed. That
// proves nothing until the registry has accepted t, told why it has ended, or given [ErrRetired].
func (t Token) ID() ID {
	id, _ := record.TokenID(string(t))
	return ID(id)
}

func (t Token) hash() record.Hash { return record.HashOf(string(t)) }

// parse does not quote a malformed ID, which may be a token given by mistake.
func (id ID) parse() (record.ID, error) {
	parsed, ok := record.ParseID(string(id))
	if !ok {
		return "", fmt.Errorf("%w: that is not a conversation ID", ErrNotFound)
	}
	return parsed, nil
}

// underWay is how long a request may still arrive with a token that its client has since replaced.
const underWay = 10 * time.Second

// successor is a new token, and its conversation as the token's issue left it.
type successor struct {
	token  Token
	record *record.Record
	actor  *record.Head
}

// succeed gives a token a successor, in one update with whatever plan does. plan gets a change
// that keeps the token's grant. If a change of the same repeat was made moments ago, the result
// is a twin of its successor instead. The token is set even beside an error, if it was stored.
//
// A token in its grace can only step up, and only if it has lost to a mere rotation.
func (c *core) succeed(ctx context.Context, old Token, repeat string, plan func(*record.Record, *store.Edit, *record.Change) error) (next successor, err error) {
	id, ok := record.TokenID(string(old))
	if !ok {
		return next, ErrNotFound
	}
	var token string
	next.record, err = c.store.Update(ctx, id, func(r *record.Record, e *store.Edit) (err error) {
		now := r.ReadAt()
		access := r.Check(string(old), now)
		switch token = e.Twin(string(old), repeat, now.Add(-c.store.RepeatWindow())); {
		case access.State == record.Unknown:
			return ErrNotFound
		case access.State == record.Retired && r.Ended() != "":
			return ErrRetired
		case access.State == record.Retired && token == "":
			return errRetired
		case access.InGrace && token == "" && (repeat == "" || access.Grant != r.Grant):
			return cmp.Or(r.Err(), ErrRotated)
		}
		if next.actor, err = c.opens(ctx, r, time.Now()); err != nil {
			return err
		} else if _, err := checkAnchor(ctx, r, next.actor, access.Hash); err != nil {
			return err
		}
		change := record.Change{Grant: access.Grant, Grace: underWay, Repeat: repeat}
		if err := plan(r, e, &change); err != nil || token != "" {
			return err
		}
		if isShown(ctx) {
			e.See(access.Hash, now)
		}
		token, e.Trail = e.Succeed(string(old), change, now), r.Trail.With(change.Event, now)
		e.Tie = min(e.Tie, record.Tied) // an adopted session has not earned what follows
		return nil
	})
	if next.record != nil {
		next.token = Token(token)
	}
	return next, err
}

// isShown reports whether a call's token has come from a client.
func isShown(ctx context.Context) bool { return ctx.Value(port.UnshownKey{}) == nil }

// see records that a client has shown a new token, within a call that began at start.
func (c *core) see(ctx context.Context, id record.ID, token record.Hash, start time.Time) (*record.Record, error) {
	ctx, cancel := context.WithDeadline(ctx, start.Add(c.cfg.OpTimeout))
	defer cancel()
	return c.store.Update(ctx, id, func(r *record.Record, e *store.Edit) error {
		e.See(token, r.ReadAt())
		return nil
	})
}

// change gives a user's conversation a successor with another grant, and writes the attributes
// that the options have.
func (c *core) change(ctx context.Context, old Token, user, repeat string, o options, plan func(*record.Record, *store.Edit, *record.Change) error) (Token, *Conversation, error) {
	ctx, cancel := c.store.Link.Bound(ctx)
	defer cancel()
	attrs, err := c.encodeWithin(record.Ref{ID: record.ID(old.ID()), User: user}, o.changes)
	if err != nil {
		return "", nil, err
	}
	next, err := c.succeed(ctx, old, repeat, func(r *record.Record, e *store.Edit, change *record.Change) error {
		if _, err := c.openSubject(&r.Head); err != nil {
			return err
		} else if r.User == "" || r.User != user {
			return ErrOtherUser
		}
		return plan(r, e, change)
	})
	return c.handOver(ctx, next, attrs, err)
}

// handOver returns a new token and its snapshot, once the attributes that came with it are
// written. err is that of the update which issued it.
func (c *core) handOver(ctx context.Context, next successor, attrs record.Attributes, err error) (Token, *Conversation, error) {
	if next.record == nil {
		return "", nil, err
	}
	conv, failed := c.conversation(next.record, next.record.Check(string(next.token), next.record.ReadAt()))
	if failed == nil {
		if conv.state.actor = next.actor; len(attrs) > 0 {
			failed = conv.state.write(ctx, attrs, nil)
		}
	}
	return next.token, conv, cmp.Or(err, failed)
}

// encodeWithin is encode, and checks the limits of one write.
func (c *core) encodeWithin(to record.Ref, changes []Change) (record.Attributes, error) {
	attrs, err := c.encode(to, changes)
	return attrs, cmp.Or(err, attrs.Check())
}
