package registry

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/rollcall/rollcall/internal/record"
)

// Provisional is for a login whose token has yet to reach its client, in a response that may be lost.
// Until the token has been used, the conversation keeps nobody out: at a limit, under any policy and
// under SingleLogin, it is the first to be evicted, among up to 32. The first use costs one more call to Redis.
//
// replaced are conversations that the client still shows, though they have ended as [ReasonReplaced].
// If that was for a login of this user which is still unused, the new login replaces that one too, and
// gets its attributes.
func Provisional(replaced ...ID) Option {
	return func(o *options) { o.provisional, o.replaced = true, append(o.replaced, replaced...) }
}

// takeOverLost has a login continue its client's earlier one, if the response to that was lost.
// It returns that conversation, or "".
func (c *core) takeOverLost(ctx context.Context, l *login) (record.ID, error) {
	if l.Origins = string(l.Replaces); !l.Unused || len(l.replaced) == 0 {
		return "", nil
	}
	all, err := c.store.List(ctx, l.User)
	for _, lost := range all {
		origins := strings.Fields(lost.Origins)
		if i := slices.IndexFunc(origins, func(id string) bool { return slices.Contains(l.replaced, ID(id)) }); i >= 0 {
			// The lost response may yet arrive, and then the client shows that login.
			next := slices.Concat(strings.Fields(l.Origins), []string{origins[i], string(lost.ID)}, origins[:i], origins[i+1:])
			l.Origins = strings.Join(next[:min(len(next), 3)], " ")
			l.from, l.Replaces = append(slices.Clip(l.from), lost), cmp.Or(l.Replaces, lost.ID)
			return lost.ID, nil
		}
	}
	if errors.Is(err, ErrUnavailable) {
		return "", err
	}
	return "", nil
}
