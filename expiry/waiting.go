package expiry

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/rollcall/rollcall/registry"
)

// Waiting returns a user's ended conversations whose logouts the Listener's group has yet to finish,
// oldest first. It need not be running. If some cannot be read, they come without their data, beside the error.
//
// A conversation is live, then waiting, and then finished. Whoever reads a user's list, then this, and
// then what Logout has stored, misses none. It reads a 256th of the group's backlog.
func (l *Listener) Waiting(ctx context.Context, userID string) ([]registry.Ended, error) {
	r, err := newRunner(*l)
	if err != nil || userID == "" {
		return nil, err
	}
	waiting, failure := r.queue.Waiting(ctx, r.group, userID)
	if errors.Is(failure, registry.ErrUnavailable) {
		return nil, failure
	}
	var all []registry.Ended
	for _, w := range waiting {
		e, err := r.queue.Describe(w)
		if all = append(all, e); !errors.Is(err, registry.ErrDamaged) { // its logout will come that way too
			failure = cmp.Or(failure, err)
		}
	}
	slices.SortFunc(all, func(a, b registry.Ended) int { return cmp.Or(a.At.Compare(b.At), cmp.Compare(a.ID, b.ID)) })
	return all, failure
}
