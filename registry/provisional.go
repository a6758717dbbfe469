package registry

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/rollcall/rollcall/internal/record"
)

// Provisional is for a login whose token has yet to reach its client, in a response that may be lost.
// Until the token has been used, the conversation keeps nobody out: at a limit, under any policy and
// under SingleLogin, it is the first to be evicted. The first use costs one more call to Redis.
//
// replaced is "", or a conversation that the client still shows, though it has ended as [ReasonReplaced].
// If that was for a login of this user which is still unused, the new login replaces that one too, and
// gets its attributes.
func Provisional(replaced ID) Option { return func(o *options) { o.provisional = &replaced } }

// setProvisional follows Replacing.
func (l *login) setProvisional(replaced *ID) error {
	if replaced == nil || l.token == (record.Hash{}) || l.User == "" || l.Class.Exempt() || l.Reuse {
		return nil
	}
	if l.follows, _ = record.ParseID(string(*replaced)); string(l.follows) != string(*replaced) {
		return errors.New("rollcall: Provisional was not given a conversation ID")
	}
	l.Unused, l.Origin = true, cmp.Or(l.Replaces, l.follows)
	return nil
}

// takeOverLost has a login continue its client's earlier one, if the response to that was lost.
// It returns that conversation, or "".
func (c *core) takeOverLost(ctx context.Context, l *login) (record.ID, error) {
	if l.follows == "" {
		return "", nil
	}
	all, err := c.store.List(ctx, l.User)
	i := slices.IndexFunc(all, func(r *record.Record) bool { return r.Unused && r.Origin == string(l.follows) })
	if i < 0 && errors.Is(err, ErrUnavailable) {
		return "", err
	} else if i < 0 {
		return "", nil
	}
	l.from, l.Replaces = append(slices.Clip(l.from), all[i]), cmp.Or(l.Replaces, all[i].ID)
	return all[i].ID, nil
}
