package store

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/rollcall/rollcall/internal/format"
	"github.com/rollcall/rollcall/internal/link"
)

// selection is some of a user's conversations, as run_on_many in
// lua/lib/select.lua describes.
type selection struct {
	user        string
	scope       scope
	ids, spared []format.ID
}

type scope string

const all, seated, given scope = "all", "seated", "given"

func only(r format.Ref) selection { return selection{r.User, given, []format.ID{r.ID}, nil} }

func (q selection) call(s *Store, script *link.Script, args ...string) *call {
	shard := format.ShardOf(q.user)
	if q.user == "" && len(q.ids) > 0 {
		shard = q.ids[0].Shard()
	}
	var spared strings.Builder
	for _, id := range q.spared {
		spared.WriteString(string(id) + " ")
	}
	return q.callOn(s, script, shard, append([]string{string(q.scope), spared.String()}, args...))
}

func (q selection) callOn(s *Store, script *link.Script, shard uint8, args []string) *call {
	c := s.userCall(script, shard, q.user, nil, args...)
	s.addKey(c, format.Recalls, "")
	s.addConversations(c, q.ids)
	return c
}

// forAll commits a change to all of a user's live conversations: in one step if
// they are at most size and hold still, and otherwise in batches over those last
// listed, so that a stream of logins cannot hold off a revocation.
func (s *Store) forAll(ctx context.Context, q selection, size int, commit func(selection) error) (refusal error) {
	const atomicTries = 8
	q.scope = all
	for try := 0; try < atomicTries && len(q.ids) <= size; try++ {
		err := commit(q)
		if need, again := errors.AsType[needError](err); again {
			q.ids = need.ids
			continue
		} else if !errors.Is(err, errCrowded) {
			return err
		}
		seats, err := s.readSeats(ctx, q.user) // a tenth of what it costs a script
		if err != nil {
			return err
		}
		q.ids = slices.DeleteFunc(append(seats.Live, seats.Unreadable...), func(id format.ID) bool { return slices.Contains(q.spared, id) })
		if len(q.ids) == 0 {
			q.ids = []format.ID{format.NewID(q.user)}
		}
	}
	for batch := range slices.Chunk(q.ids, size) {
		if err := commit(selection{q.user, seated, batch, q.spared}); format.Unreadable(err) {
			refusal = err
		} else if err != nil {
			return err
		}
	}
	return refusal
}
