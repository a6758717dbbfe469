package store

import (
	"context"
	"hash/maphash"
	"sync/atomic"
	"time"

	"github.com/rollcall/rollcall/internal/record"
)

// repeatAllowance is how many repeatable logins a user may make on one instance at once. Each second adds one.
const repeatAllowance = 200

// repeats holds, by a hash of the user, the Unix second by which the allowance is whole again.
type repeats [4096]atomic.Int64

var repeatSeed = maphash.MakeSeed()

// boundRepeats follows a login. Beyond its user's allowance, what it has left for a repeat lasts
// only while a call can be sent again: its receipt, and the pending login that it has absorbed.
func (s *Store) boundRepeats(ctx context.Context, l *Login) {
	if l.Once.Name == "" {
		return
	}
	wholeAt, now := &s.repeats[maphash.String(repeatSeed, l.User)%uint64(len(s.repeats))], time.Now().Unix()
	if at := wholeAt.Load(); at < now+repeatAllowance {
		wholeAt.CompareAndSwap(at, max(at, now))
		wholeAt.Add(1)
		return
	}
	names := map[record.Kind]string{record.Receipt: string(l.Once.Name)}
	if l.Absorbs {
		names[record.Conversation] = string(l.Requires.ID)
	}
	for kind, name := range names {
		key := s.Keys.Of(l.ID.Shard(), kind, name)
		_ = s.Link.Write(ctx, key, "pexpire", key.Name, Millis(min(s.ResendWindow, s.RepeatWindow()))) // only shortens a TTL
	}
	s.GaveWay(ctx, UserLeftovers, 1)
}
