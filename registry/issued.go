package registry

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

// IssueToken returns one more token for a user's conversation, which works for the given time and no
// longer than the conversation. It has the rights and the proofs of c. A successor of it ends when it
// would have. Package apptoken makes its access tokens this way.
//
// The token follows from secret, which must have 16 to 4,096 bytes that nobody can guess. The same secret gives the same
// token, and extends its time. A conversation has up to 16 such tokens; one more ends the oldest.
func (c *Conversation) IssueToken(ctx context.Context, secret string, lasts time.Duration) (_ Token, err error) {
	s, err := c.snapshot()
	if err != nil {
		return "", err
	}
	defer s.begin("issue_token").end(ctx, &err)
	if len(secret) < 16 {
		return "", fmt.Errorf("rollcall: the secret of IssueToken has %d bytes; it needs at least 16", len(secret))
	} else if err := cmp.Or(record.Within("the length of the secret", len(secret), record.MaxName), checkDuration("the time of IssueToken", lasts)); err != nil {
		return "", err
	}
	ctx, cancel := s.store.Link.Bound(ctx)
	defer cancel()
	token := issuedToken(secret, s.ID)
	_, err = s.store.Update(ctx, s.ID, func(r *record.Record, e *store.Edit) error {
		if r.User == "" || r.Class == record.Pending {
			return cmp.Or(r.Err(), fmt.Errorf("%w: only a user's conversation issues tokens", ErrNotFound))
		} else if !e.Issue(token.hash(), s.access.Hash, r.ReadAt(), lasts) {
			return cmp.Or(r.Err(), ErrRetired)
		}
		return nil
	})
	if err != nil {
		return "", err
	}
	return token, nil
}

func issuedToken(secret string, id record.ID) Token { return tokenFrom("issued "+secret, id) }

func stillIssued(c *Conversation, secret string) string {
	r := c.record()
	if token := issuedToken(secret, r.ID); r.CheckHash(token.hash(), r.ReadAt()).State.Opens() {
		return string(token)
	}
	return ""
}

// Issued says when the token of [Conversation.IssueToken] with that secret ends, and when it was first
// used, as of the snapshot. Either is zero if there is no such time. A token is forgotten at the first issue after its end.
func (c *Conversation) Issued(secret string) (expires, firstUse time.Time) {
	r := c.record()
	term := r.TermOf(issuedToken(secret, r.ID).hash())
	return proofTime(term.Expires), proofTime(term.FirstUse)
}

// TokenExpires returns the end of the token that opened c, if that came from [Conversation.IssueToken]. For an
// impersonation it is no later than the deadline of the actor's conversation. Otherwise it is zero.
func (c *Conversation) TokenExpires() time.Time {
	if c == nil || c.state == nil {
		return time.Time{}
	}
	return proofTime(c.state.access.Expires)
}
