package store

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/rollcall/rollcall/internal/format"
)

// Login is a conversation to be started, and the terms on which it may. It is
// create.lua's request.
type Login struct {
	format.Draft
	// Reuse keeps the user's live conversation of Key, if there is one, and
	// refuses to follow one that was logged out, revoked or evicted.
	Reuse bool
	// Replaces may be empty, or anybody's.
	Replaces format.ID
	// Identity.Subject.SingleLogin overrides these, unless the class is exempt.
	Limit, ClassLimit Limit
	// Completes is a pending login of the same user, its successor if this Replaces that, or
	// empty. Unless it still has Identity's roles, the login gives [ErrConflict].
	Completes format.ID
	Repeat    Repeat
	// Retention counts if it is longer than the Store's.
	Retention time.Duration

	fields format.Fields
	others []format.ID // that the script may end
	order  format.Order
	ahead  int
}

// Limit is how many conversations there may be, and what happens beyond.
type Limit struct {
	N      int
	Reject bool
}

func (l Limit) policy() string {
	if l.Reject {
		return "reject"
	}
	return "evict"
}

func (q Login) extras(s *Store) string {
	if !q.Extended() && q.Completes == "" && q.Repeat.Name == "" && q.Tie == format.NoTie {
		return ""
	}
	adoptedSince := ""
	if at := q.Proofs[""]; q.Tie == format.Adopted {
		adoptedSince = strconv.FormatInt(max(at, -at), 10)
	}
	return strings.Join([]string{
		string(q.Class), strconv.Itoa(q.ClassLimit.N), q.ClassLimit.policy(), format.Labels(q.Class, q.Tags),
		string(q.Completes), string(q.Repeat.Passed), q.Repeat.value(), millis(s.repeatWindow()),
		millis(max(q.Retention, s.Retention)), adoptedSince,
	}, " ")
}

func (q Login) encode(s *Store) *call {
	policy, limit, f := q.Limit.policy(), q.Limit.N, q.fields
	if q.Identity.Subject.SingleLogin && !q.Class.Exempt() {
		policy, limit = "single", 1
	}
	c := s.userCall(createScript, q.ID.Shard(), q.Identity.UserID, []format.ID{q.ID},
		millis(q.Idle), millis(q.Lifetime), strconv.Itoa(limit), policy, string(q.Replaces), string(q.Key), strconv.FormatBool(q.Reuse),
		q.order.State, q.order.IDs, strconv.Itoa(q.ahead), q.extras(s),
		strconv.Itoa(f.Attributes), strconv.Itoa(f.AttributeBytes), strconv.Itoa(len(f.User)))
	s.addKey(c, format.Alarm, "")
	s.addKey(c, format.TagIndex, "")
	s.addKey(c, format.Recalls, "")
	s.addConversations(c, q.others)
	if q.Repeat.Name != "" {
		s.addKey(c, format.Receipt, q.Repeat.Name)
	}
	if q.Tie == format.Adopted {
		s.addKey(c, format.Revocations, "")
	}
	c.Args, c.durableEnds = slices.Concat(c.Args, f.User, f.Conversation), true
	return c
}

type createReply struct {
	created, dropped int64
	upcoming         []format.ID
}

func (r *createReply) decode(w *format.Words) { *r = createReply{w.Number(), w.Number(), w.IDs()} }

// Login stores a conversation, and ends what it evicts or replaces. With l.Reuse,
// the record may be another one than l's. ctx must have a deadline.
//
// What is the same user's happens in one script. Another user's conversation
// and the key's pointer are in other slots, so they follow: a refused login
// then leaves them as they were.
func (s *Store) Login(ctx context.Context, l Login) (_ *format.Record, err error) {
	if l.fields, err = l.Fields(); err != nil {
		return nil, err
	}
	// If a step can fail after the script, an eighth of the time is kept to undo that.
	deadline, _ := ctx.Deadline()
	steps, spare := ctx, time.Until(deadline)/8
	if s.Replicas > 0 || l.Replaces != "" || l.Key != "" {
		var cancel context.CancelFunc
		steps, cancel = context.WithDeadline(ctx, deadline.Add(-spare))
		defer cancel()
	}
	login, undo := s.loginByToken, format.Logout
	if l.Key != "" {
		login, undo = s.loginByKey, format.Replaced // a logout would keep the next try from registering the key
	}
	r, err := login(steps, l)
	if err == nil {
		return r, nil
	}
	// With Reuse, a parallel call may be using it, and the next try finds it again.
	if r != nil && r.Ref().ID == l.ID && (!l.Reuse || l.endedOnPurpose(err)) {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), spare)
		defer cancel()
		_, _ = s.endLive(ctx, r, undo) // frees its seat; if not, it expires unused
	}
	return nil, err
}

// loginByToken returns the record even beside an error, if it was stored.
func (s *Store) loginByToken(ctx context.Context, req Login) (*format.Record, error) {
	r, ends, err := s.create(ctx, req, "")
	if err != nil {
		return r, err
	}
	return r, s.replace(ctx, req.Replaces, r, ends)
}

// create runs the script, and returns the record even beside an error, if it was
// stored. sameKey, if known, is the conversation that the login's key leads to.
func (s *Store) create(ctx context.Context, req Login, sameKey format.ID) (*format.Record, []format.End, error) {
	var rep createReply
	req.others = []format.ID{req.Replaces, sameKey, req.Completes}
	ends, err := s.commitLogin(ctx, req, &rep)
	if rep.created == 0 {
		return nil, nil, err
	}
	if rep.dropped > 0 {
		s.Logger.ErrorContext(ctx, "rollcall: dropped logouts that no listener took within the retention", "count", rep.dropped)
		if o := s.Observer(); o != nil {
			o.Dropped(ctx, "", int(rep.dropped))
		}
	}
	r, decodeErr := req.Stored(req.fields, rep.created, max(req.Retention, s.Retention))
	return r, ends, cmp.Or(decodeErr, err)
}

// replace ends a conversation that may be anybody's, unless it is the login's own
// or among its ends. One that is damaged opens for nobody, and is no obstacle.
func (s *Store) replace(ctx context.Context, id format.ID, by *format.Record, ends []format.End) error {
	if !isOther(id, by, ends) {
		return nil
	}
	if err := s.End(ctx, id, format.Replaced); !errors.Is(err, format.ErrDamaged) {
		return err
	}
	return nil
}

func isOther(id format.ID, r *format.Record, ends []format.End) bool {
	return id != "" && id != r.Ref().ID && !slices.ContainsFunc(ends, func(e format.End) bool { return e.ID == id })
}
