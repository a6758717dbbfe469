package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/record"
)

// Commit is the one way in which a conversation changes: it runs the script, waits for the
// replicas and the caches, and calls the hooks. It returns the conversations that the script
// ended, even beside an error.
func (s *Store) Commit(ctx context.Context, c *Call) ([]record.End, error) {
	began := time.Now()
	ends, err := s.runUpgrading(ctx, c)
	err = s.outlastFailover(ctx, c, began, ends, err)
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
	if s.OnPressure != nil && c.Pressure != (Pressure{}) {
		s.OnPressure(ctx, c.Shard, c.Pressure)
	}
	return ends, err
}

func (s *Store) run(ctx context.Context, c *Call) ([]record.End, error) {
	text, err := s.Link.Run(ctx, &c.Call)
	if err != nil {
		return nil, fromLink(err)
	}
	return c.decode(text)
}

// commitOnLive is Commit for a change of one live conversation. If the user's index has lost
// that, no revocation could find it, so it ends here.
func (s *Store) commitOnLive(ctx context.Context, c *Call, ref record.Ref) error {
	if s.deeds.of(ref.ID).ended != "" {
		if _, err := Live(s.ReadHead(ctx, ref.ID)); err != nil {
			return err
		}
	}
	_, err := s.Commit(ctx, c)
	if err == errUnlisted { //nolint:errorlint // never wrapped
		return cmp.Or(s.endUnlisted(ctx, ref), err)
	}
	return err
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
