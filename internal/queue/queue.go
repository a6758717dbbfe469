// Package queue delivers a logout to each group of listeners, for every conversation that ends.
//
// Each shard has a common queue, to which package store adds every conversation and every end.
// A listener claims what is due there. If its group is the only one, the claim stays in that
// queue. If not, the same step puts the logout into a queue of each group's own.
package queue

import (
	_ "embed"

	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

var (
	//go:embed lua/lib.lua
	library string
	//go:embed lua/claim.lua
	claimSource string
	//go:embed lua/settle.lua
	settleSource string
	//go:embed lua/stats.lua
	statsSource string
	//go:embed lua/roster.lua
	rosterSource string

	claimScript, settleScript = store.Script(claimSource, library), store.Script(settleSource, library)
	statsScript, rosterScript = store.Script(statsSource, library), store.Script(rosterSource)
)

// Service works on all the queues of a Store.
type Service struct{ store *store.Store }

// New does not talk to Redis.
func New(s *store.Store) *Service { return &Service{s} }

// Queue is a shard's due set and the logouts that go with it. Group is empty for the common one.
type Queue struct {
	Shard uint8
	Group Group
}

func queuesOf(g Group) (queues []Queue) {
	for _, shard := range store.Shards {
		queues = append(queues, Queue{shard, g})
	}
	return queues
}

func (s *Service) keysOf(q Queue) (due, logouts link.Key) {
	if q.Group == "" {
		return s.store.Keys.Of(q.Shard, record.Due, ""), s.store.Keys.Of(q.Shard, record.Queue, "")
	}
	return s.store.Keys.Of(q.Shard, record.GroupDue, string(q.Group)), s.store.Keys.Of(q.Shard, record.GroupQueue, string(q.Group))
}

// withQueues adds the keys of queues to a call.
func (s *Service) withQueues(c *store.Call, queues ...Queue) *store.Call {
	for _, q := range queues {
		due, logouts := s.keysOf(q)
		c.Keys = append(c.Keys, due.Name, logouts.Name)
	}
	return c
}
