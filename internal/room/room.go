// Package room bounds what can pile up in Redis beside the users' conversations: visitors, waiting
// logouts, and what one user's logins leave behind. It only removes things, and decides for nobody
// whether they get in.
package room

import (
	"context"
	"embed"
	"sync"
	"time"

	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/queue"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

// Keeper is safe for concurrent use.
type Keeper struct {
	store *store.Store
	queue *queue.Service

	checks     checks
	repeats    repeats
	shedding   sync.Map // each shard whose visitors are giving way, with a channel that closes afterwards
	unreported sync.Map // each store.Excess, with its *unreported
}

// New returns the Keeper of a Store that has not been used yet. It does not talk to Redis.
func New(s *store.Store) *Keeper {
	k := &Keeper{store: s, queue: queue.New(s), checks: checks{turn: make(chan struct{}, 1), at: time.Now()}}
	s.OnPressure = k.relieve
	return k
}

// relieve follows a script that has noticed something. If it fails, the next such script has it try again.
func (k *Keeper) relieve(ctx context.Context, shard uint8, p store.Pressure) {
	k.GaveWay(ctx, store.UserLeftovers, p.CutShort)
	if p.VisitorsNeed > 0 {
		k.shed(ctx, shard, p.VisitorsNeed)
	}
	if p.Overdue {
		k.dropOverdue(ctx, shard)
	}
}

// dropOverdue keeps a due set bounded while no listener runs.
func (k *Keeper) dropOverdue(ctx context.Context, shard uint8) {
	c, dropped := k.store.ShardCall(dropScript, shard), int64(0)
	c.Reply = func(w *record.Words) { dropped = w.Number() }
	if _, err := k.store.Commit(ctx, c); err == nil && dropped > 0 {
		k.store.Logger.ErrorContext(ctx, "rollcall: dropped logouts that no listener took within the retention", "count", dropped)
		k.queue.CountDropped(ctx, "", int(dropped))
	}
}

//go:embed lua
var luaFiles embed.FS

func script(name string) *link.Script {
	source, _ := luaFiles.ReadFile("lua/" + name + ".lua") // a test runs every script
	return queue.Script(string(source))
}

var (
	shedScript, dropScript, tallyScript = script("shed"), script("drop"), script("tally")
	sampleScript, weighScript           = script("sample"), script("weigh")
)
