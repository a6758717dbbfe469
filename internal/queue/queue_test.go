package queue

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func newService(t *testing.T, client redis.UniversalClient) *Service {
	s, err := store.New(client, store.Config{Prefix: "test", Retention: time.Hour, OpTimeout: testenv.Patience, Logger: slog.New(slog.DiscardHandler)})
	assert.OK(t, err)
	return New(s)
}

func (s *Service) logIn(t *testing.T) record.Ref {
	l := store.Login{Draft: record.Draft{ID: record.NewID("alice"), Idle: time.Hour, Lifetime: time.Hour}}
	l.User, l.Limits = "alice", []store.Limit{{Pool: store.AllLogins, N: 100}}
	l.Grant.Rights, _ = record.PackRights(identity.Identity{})
	_, err := s.store.Login(t.Context(), &l)
	assert.OK(t, err)
	return l.Ref()
}

func TestAHolderWhoseLeaseWasTakenOverIsNotHeard(t *testing.T) {
	s, ctx := newService(t, redistest.Start(t).NewClient(t)), t.Context()
	member := s.logIn(t)
	assert.OK(t, s.store.End(ctx, member.ID, record.Logout, record.Cause{}))
	claim := func(term time.Duration) *Lease {
		lease, err := s.Claim(ctx, Request{From: Queue{Shard: member.ID.Shard()}, Due: []record.Ref{member}, Term: term})
		assert.OK(t, err)
		return lease
	}
	stale := claim(time.Millisecond)
	var current *Lease
	testenv.Eventually(t, "the first lease to lapse", func() bool {
		current = claim(time.Hour)
		return len(current.Claims) == 1
	})

	for _, outcome := range []Outcome{Extend, Stuck, Retry, Release, Interrupted, Done} {
		instead, err := s.Settle(ctx, stale, Settlement{&stale.Claims[0], outcome, 0})
		if err != nil || instead[member.ID] != Lost || len(claim(time.Hour).Claims) > 0 {
			t.Errorf("a stale %q was answered %v, %v, or freed the claim", outcome, instead, err)
		}
	}
	if instead, err := s.Settle(ctx, current, Settlement{&current.Claims[0], Done, 0}); err != nil || len(instead) > 0 {
		t.Errorf("the holder was answered %v, %v", instead, err)
	}
}

func TestABacklogYieldsWhatIsDueAndUnclaimedPastMalformedEntries(t *testing.T) {
	client, ctx := redistest.Start(t).NewClient(t), t.Context()
	s := newService(t, client)
	shard := s.logIn(t).ID.Shard() // stays live
	for range 2 {
		assert.OK(t, s.store.End(ctx, s.logIn(t).ID, record.Logout, record.Cause{}))
	}
	assert.OK(t, client.ZAdd(ctx, s.store.Keys.Of(shard, record.Due, "").Name, redis.Z{Score: 1, Member: "no member"}).Err())
	for _, want := range []int{2, 1} {
		due, err := s.Due(ctx, Queue{Shard: shard}, Cursor{}, MaxClaims)
		if err != nil || len(due.First) != want {
			t.Fatalf("got %v, %v; want %d members", due, err, want)
		}
		_, err = s.Claim(ctx, Request{From: Queue{Shard: shard}, Due: due.First[:1], Term: time.Hour})
		assert.OK(t, err)
	}
	if due, err := s.Due(ctx, Queue{Shard: shard}, Cursor{}, MaxClaims); err != nil || len(due.First) != 0 || due.Wait <= 0 || due.Wait > time.Hour {
		t.Errorf("with all claimed, got %+v, %v", due, err)
	}
}

func TestGroupsThatEnrolTogetherAreAllOnTheRoster(t *testing.T) {
	s := newService(t, redistest.Start(t).NewClient(t))
	var groups []Group
	for i := range MaxGroups + 1 {
		groups = append(groups, Group(fmt.Sprint("group", i)))
	}
	_, errs := store.InParallel(t.Context(), groups, func(ctx context.Context, g Group) (Roster, error) { return s.Enrol(ctx, g, nil) })
	errs = slices.DeleteFunc(errs, func(err error) bool { return err == nil })
	roster, err := s.Roster(t.Context())
	if err != nil || len(roster.Active()) != MaxGroups || len(errs) != 1 || !errors.Is(errs[0], ErrTooManyGroups) {
		t.Errorf("%d groups are active (%v), and these were refused: %v", len(roster.Active()), err, errs)
	}
}
