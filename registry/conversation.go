package registry

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/port"
	"github.com/rollcall/rollcall/internal/record"
)

// Conversation is a snapshot of one login, as it was read, plus the writes
// made through it. It is safe for concurrent use. Its times are Redis's.
type Conversation struct {
	ID ID
	// Identity is the zero value if the conversation is anonymous.
	Identity identity.Identity
	// Created is the time of the login, and LastSeen of the last recorded use.
	// Expires is when it ends unless it is used again.
	Created, LastSeen, Expires time.Time
	// Device is what [WithDevice] was given.
	Device Device

	state *snapshot
}

// Device helps a user to recognise a conversation on a "your devices" page.
// It usually comes from the client, and proves nothing.
type Device struct {
	Name      string
	UserAgent string
	Address   string
}

// snapshot is what a Conversation holds beyond its fields.
type snapshot struct {
	*core
	record.Ref
	access record.Access // of the token that opened it, or of none
	record atomic.Pointer[record.Record]
	taken  time.Time    // by this instance's clock
	actor  *record.Head // of an impersonation
}

// whole is the access of a caller who has reached a conversation by no token.
func whole(r *record.Record) record.Access { return record.Access{Grant: r.Grant} }

// conversation makes the snapshot of a record.
func (c *core) conversation(r *record.Record, access record.Access) (_ *Conversation, err error) {
	who := access.Grant.Rights.Of(r.User)
	if who.Subject, err = c.openSubject(&r.Head); err != nil {
		return nil, err
	}
	both := &struct { // one allocation
		conv  Conversation
		state snapshot
	}{
		Conversation{ID: ID(r.ID), Identity: who, Device: Device(r.Device), Created: r.Created(), LastSeen: r.LastSeen(), Expires: r.Expires()},
		snapshot{core: c, Ref: r.Ref(), access: access, taken: time.Now()},
	}
	both.conv.state = &both.state
	both.state.record.Store(r)
	return &both.conv, nil
}

// write is [store.Store.Write], which the snapshot then shows.
func (s *snapshot) write(ctx context.Context, attrs record.Attributes, expected *string) error {
	if s.actor != nil {
		var cancel context.CancelFunc
		ctx, cancel = s.store.Link.Bound(ctx)
		defer cancel()
		if _, err := s.actorOf(ctx, &s.record.Load().Head); err != nil {
			return err
		}
	}
	if s.cache != nil {
		s.cache.Wrote(s.ID)
	}
	if err := s.store.Write(ctx, s.Ref, attrs, expected); err != nil {
		return err
	}
	s.amend(func(old *record.Record) *record.Record { return old.With(attrs) })
	return nil
}

// amend makes the snapshot show a change that has been stored.
func (s *snapshot) amend(change func(*record.Record) *record.Record) {
	for old := s.record.Load(); !s.record.CompareAndSwap(old, change(old)); {
		old = s.record.Load()
	}
}

// Anonymous reports whether the conversation has no user, or is nil.
func (c *Conversation) Anonymous() bool { return c == nil || c.Identity.UserID == "" }

// Age returns how long before the snapshot the login was, by Redis's clock.
// It is zero if c is nil.
func (c *Conversation) Age() time.Duration {
	if c == nil {
		return 0
	}
	if c.state == nil {
		return time.Since(c.Created)
	}
	return c.record().ReadAt().Sub(c.record().Created())
}

// Lifetime returns how long after Created the conversation ends, however much it is used.
func (c *Conversation) Lifetime() time.Duration { return c.record().Lifetime }

// Class returns what [WithLimit] was given, or "".
func (c *Conversation) Class() string { return c.record().Class.Name() }

// AttributeNames returns the names of the attributes, sorted.
func (c *Conversation) AttributeNames() []string { return c.record().AttributeNames() }

// record returns an empty one if c is nil, or did not come from a Registry.
func (c *Conversation) record() *record.Record {
	if c == nil || c.state == nil {
		return record.None
	}
	return c.state.record.Load()
}

// grant returns what the conversation was opened with.
func (c *Conversation) grant() record.Grant {
	if c == nil || c.state == nil {
		return record.Grant{}
	}
	return c.state.access.Grant
}

func (c *Conversation) snapshot() (*snapshot, error) {
	if c == nil || c.state == nil {
		return nil, errNotStored
	}
	return c.state, nil
}

// NewContext returns a context in which c is the current conversation. With a
// nil c, there is none.
func NewContext(ctx context.Context, c *Conversation) context.Context {
	return context.WithValue(ctx, port.CurrentKey{}, c)
}

// FromContext returns the current conversation, which may be anonymous.
func FromContext(ctx context.Context) (*Conversation, bool) {
	var c *Conversation
	switch current := ctx.Value(port.CurrentKey{}).(type) {
	case *Conversation:
		c = current
	case interface{ CurrentConversation() *Conversation }: // httpsession's, which follows a login or a logout
		c = current.CurrentConversation()
	}
	return c, c != nil
}
