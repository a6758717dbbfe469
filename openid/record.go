package openid

import (
	"context"
	"errors"
	"time"

	"github.com/rollcall/rollcall/registry"
)

// logoutRecord remembers the latest logout of a session or a subject, for the logins that were
// under way and against a replay. It is the one attribute of an anonymous conversation that is
// reached by key, and whose token nobody has. Only a token that the provider signed makes one.
type logoutRecord struct {
	// Token is a digest of the jti.
	Token string
	// IssuedAt is in Unix seconds by the provider's clock; Received, in microseconds by an instance's.
	IssuedAt, Received int64
}

const (
	recorded = registry.Attr[logoutRecord]("openid.logout")
	// recordLife outlasts every attempt that began before the record.
	recordLife = attemptLife + 5*time.Minute
)

// record stores a logout. If that one or a later has been stored before, it returns when, by
// Redis's clock, and writes nothing.
func (c *Client) record(ctx context.Context, token *logoutToken) (repeatOf time.Time, err error) {
	key := c.names.logoutKey(token.Subject, token.SessionID)
	fresh := logoutRecord{Token: digest(token.TokenID), IssuedAt: token.IssuedAt.Unix(), Received: time.Now().UnixMicro()}
	old, at, err := c.readRecord(ctx, key)
	switch {
	case errors.Is(err, registry.ErrUnavailable):
		return time.Time{}, err
	case old.IssuedAt > fresh.IssuedAt || old.IssuedAt == fresh.IssuedAt && old.Token == fresh.Token:
		return at, nil
	}
	_, _, err = c.conversations.CreateAnonymous(ctx,
		registry.WithKey(key), registry.WithTimeouts(recordLife, recordLife), registry.WithAttributes(recorded.To(fresh)))
	return time.Time{}, err
}

// readRecord returns zeros if there is none.
func (c *Client) readRecord(ctx context.Context, key string) (_ logoutRecord, at time.Time, _ error) {
	holder, err := c.conversations.PeekKey(ctx, key)
	if errors.Is(err, registry.ErrNotFound) {
		return logoutRecord{}, time.Time{}, nil
	} else if err != nil {
		return logoutRecord{}, time.Time{}, err
	}
	record, _, err := recorded.Get(holder)
	return record, holder.Created, err
}

// checkNotLoggedOut fails if a logout for the token came while the attempt was under way, unless
// the user has authenticated since.
func (c *Client) checkNotLoggedOut(ctx context.Context, a attempt, token *idToken) error {
	keys := []string{c.names.logoutKey(token.Subject, "")}
	if token.sessionID != "" {
		keys = append(keys, c.names.logoutKey(token.Subject, token.sessionID), c.names.logoutKey("", token.sessionID))
	}
	for _, key := range keys {
		record, _, err := c.readRecord(ctx, key)
		if err != nil {
			return err
		}
		if record.Received >= a.began.UnixMicro() && token.times.authTime <= record.IssuedAt {
			return errLoggedOut
		}
	}
	return nil
}
