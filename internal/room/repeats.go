package room

import (
	"context"
	"hash/maphash"
	"sync/atomic"
	"time"

	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

// repeatAllowance is how many repeatable logins a user may make on one instance at once. Each second adds one.
const repeatAllowance = 200

// repeats holds, by a hash of the user, the Unix second by which the allowance is whole again.
type repeats [4096]atomic.Int64

var repeatSeed = maphash.MakeSeed()

// AfterLogin bounds what a login has left for a repeat. Beyond its user's allowance, that lasts
// only while a call can be sent again: its receipt, and the pending login that it has absorbed.
func (k *Keeper) AfterLogin(ctx context.Context, l *store.Login) {
	if l.Once.Name == "" {
		return
	}
	wholeAt, now := &k.repeats[maphash.String(repeatSeed, l.User)%uint64(len(k.repeats))], time.Now().Unix()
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
		key := k.store.Keys.Of(l.ID.Shard(), kind, name)
		_ = k.store.Link.Write(ctx, key, "pexpire", key.Name, store.Millis(min(k.store.ResendWindow, k.store.RepeatWindow()))) // only shortens a TTL
	}
	k.GaveWay(ctx, store.UserLeftovers, 1)
}
