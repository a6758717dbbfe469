package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/record"
)

// Commit is the one way in which a conversation changes: it runs the script, waits for the
// replicas and the caches, and calls the hooks. It returns the conversations that the script
// ended, even beside an error.
func (s *Store) Commit(ctx context.Context, c *Call) ([]record.End, error) {
	ends, err := s.runUpgrading(ctx, c)
	if s.Replicas > 0 && wentAhead(err) && (c.durable || c.durableEnds && len(ends) > 0) {
		err = cmp.Or(s.awaitReplicas(ctx, c), err)
	}
	if len(c.held) > 0 {
		bounded, cancel := s.Link.Bound(ctx)
		defer cancel()
		err = cmp.Or(s.Recalls.Recall(bounded, c.held), err)
	}
	if len(ends) > 0 && ctx.Err() != nil { // the wait has used up the hooks' time
		var cancel context.CancelFunc
		ctx, cancel = s.Link.Bound(context.WithoutCancel(ctx))
		defer cancel()
	}
	for _, end := range ends {
		s.callHooks(ctx, end)
	}
	return ends, err
}

func (s *Store) run(ctx context.Context, c *Call) ([]record.End, error) {
	text, err := s.Link.Run(ctx, &c.Call)
	if err == nil {
		return c.decode(text)
	}
	if c.changes && errors.Is(err, context.Canceled) {
		s.recallAbandoned(context.WithoutCancel(ctx), c)
	}
	return nil, fromLink(err)
}

// commitOnLive is Commit for a change of one live conversation. If the user's index has lost
// that, no revocation could find it, so it ends here.
func (s *Store) commitOnLive(ctx context.Context, c *Call, ref record.Ref) error {
	_, err := s.Commit(ctx, c)
	if err != errUnlisted { //nolint:errorlint // never wrapped
		return err
	}
	ends, failed := s.Commit(ctx, s.endCall(ending{user: ref.User, ids: []record.ID{ref.ID}, reason: record.Evicted}))
	if len(ends) > 0 {
		s.Logger.WarnContext(ctx, "rollcall: ended a conversation whose identity hash is gone; is Redis evicting keys?", "conversation", string(ref.ID))
	}
	return cmp.Or(failed, err)
}

// wentAhead also holds for a script that passed over records of a newer format.
func wentAhead(err error) bool { return err == nil || errors.Is(err, record.ErrNewerFormat) }

// awaitReplicas runs the script again, before a WAIT. It finds its receipt or, if
// a failover has lost that, does its work anew.
func (s *Store) awaitReplicas(ctx context.Context, c *Call) error {
	text, err := s.Link.Confirm(ctx, &c.Call, s.Replicas)
	if _, verdict := c.decode(text); err == nil && !wentAhead(verdict) {
		return fmt.Errorf("%w: a failover undid the change", link.ErrUnavailable)
	}
	return err
}

func (s *Store) callHooks(ctx context.Context, end record.End) {
	defer func() { // this may be a listener's goroutine, and the end has happened
		if p := recover(); p != nil {
			s.Logger.ErrorContext(ctx, "rollcall: Config.OnEnd panicked", "conversation", string(end.ID), "panic", p)
		}
	}()
	if o := s.Observer(); o != nil {
		o.Ended(ctx, end.Reason)
	}
	if s.OnEnd != nil {
		s.OnEnd(ctx, end)
	}
}
