package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/rollcall/rollcall/internal/format"
	"github.com/rollcall/rollcall/internal/link"
)

// commit is the one way in which a conversation changes: it runs the script,
// waits for the replicas and the caches, and calls the hooks. It fills in rep, unless that is
// nil, and returns the conversations that the script ended, even beside an error.
func (s *Store) commit(ctx context.Context, req request, rep reply) ([]format.End, error) {
	c := req.encode(s)
	text, err := s.Link.Run(ctx, &c.Call)
	if err != nil {
		if c.changes && errors.Is(err, context.Canceled) {
			s.recallAbandoned(context.WithoutCancel(ctx), c)
		}
		return nil, fromLink(err)
	}
	ends, err := c.decode(text, rep)

	if s.Replicas > 0 && wentAhead(err) && (c.durable || c.durableEnds && len(ends) > 0) {
		err = cmp.Or(s.awaitReplicas(ctx, c, rep), err)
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
		if err == errUnlisted { //nolint:errorlint // never wrapped
			s.Logger.WarnContext(ctx, "rollcall: ended a conversation whose identity hash is gone; is Redis evicting keys?",
				"conversation", string(end.ID))
		}
		s.callHooks(ctx, end)
	}
	return ends, err
}

// wentAhead also holds for a script that passed over records of a newer format.
func wentAhead(err error) bool { return err == nil || errors.Is(err, format.ErrNewerFormat) }

// awaitReplicas runs the script again, before a WAIT. It finds its receipt or, if
// a failover has lost that, does its work anew.
func (s *Store) awaitReplicas(ctx context.Context, c *call, rep reply) error {
	text, err := s.Link.Confirm(ctx, &c.Call, s.Replicas)
	if _, verdict := c.decode(text, rep); err == nil && !wentAhead(verdict) {
		return fmt.Errorf("%w: a failover undid the change", link.ErrUnavailable)
	}
	return err
}

func (s *Store) callHooks(ctx context.Context, end format.End) {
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
