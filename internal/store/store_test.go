package store

import (
	"errors"
	"log/slog"
	"testing"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/format"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func storeOn(t *testing.T, client redis.UniversalClient) *Store {
	t.Helper()
	s, err := New(client, Config{Prefix: "test", Retention: time.Hour, OpTimeout: testenv.Patience, Logger: slog.New(slog.DiscardHandler)})
	must(t, err)
	return s
}

func onMiniredis(t *testing.T) redis.UniversalClient {
	return redistest.NewClient(t, &redis.UniversalOptions{Addrs: []string{miniredis.RunT(t).Addr()}})
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func create(t *testing.T, s *Store) *format.Record {
	t.Helper()
	r, err := s.Login(t.Context(), Login{Limit: Limit{N: 100}, Draft: format.Draft{
		ID: format.NewID("alice"), Identity: identity.Identity{UserID: "alice"}, Idle: time.Hour, Lifetime: time.Hour,
	}})
	must(t, err)
	return r
}

// If they did not, a conversation could be read that cannot be written or ended.
func TestGoAndLuaJudgeAHeaderAlike(t *testing.T) {
	client := redistest.Start(t).NewClient(t)
	s := storeOn(t, client)
	r := create(t, s)
	const far = "9000000000000"
	for header, want := range map[string]error{
		"1 " + far + " 0 10 10 10 0 0":               nil,
		"1 0" + far + " 00 10 10 10 0 0":             nil,
		"1 " + far + " 0 10 10 281474976710655 0 0":  nil,
		"1 " + far + " 0 10 10 281474976710656 0 0":  format.ErrDamaged,
		"1 5 0 10 20 10 0 0":                         &format.EndedError{Reason: format.Idle},
		"1 5 0 10 10 10 0 0":                         &format.EndedError{Reason: format.Lifetime},
		"1 5 15 10 20 10 0 0":                        &format.EndedError{Reason: format.Lifetime},
		"":                                           format.ErrDamaged,
		"2":                                          format.ErrDamaged,
		"0 " + far + " 0 10 10 10 0 0":               format.ErrDamaged,
		"01 " + far + " 0 10 10 10 0 0":              format.ErrDamaged,
		"1 " + far + " 0 10 10 10 0":                 format.ErrDamaged,
		"1 " + far + " 0 10 10 10 0 0 ":              format.ErrDamaged,
		"1 " + far + " 0 10 10 10 0 0 0":             format.ErrDamaged,
		"1 " + far + " +0 10 10 10 0 0":              format.ErrDamaged,
		"1 " + far + " -1 10 10 10 0 0":              format.ErrDamaged,
		"1 " + far + " 0 1e3 10 10 0 0":              format.ErrDamaged,
		"2 whatever a later release may put in here": format.ErrNewerFormat,
	} {
		must(t, client.HSet(t.Context(), s.Keys.Conversation(r.Ref().ID).Name, "m", header).Err())
		_, inGo := s.ReadLive(t.Context(), r.Ref().ID)
		inLua := s.Write(t.Context(), r.Ref(), nil, nil)
		for side, got := range map[string]error{"Go": inGo, "Lua": inLua} {
			if !errors.Is(got, want) && (got == nil || want == nil || got.Error() != want.Error()) {
				t.Errorf("header %q in %s: %v, want %v", header, side, got, want)
			}
		}
	}
}

func TestAExtenderWhoseLeaseWasTakenOverIsNotHeard(t *testing.T) {
	s, ctx := storeOn(t, onMiniredis(t)), t.Context()
	r := create(t, s)
	must(t, s.End(ctx, r.Ref().ID, format.Logout))
	member := r.Ref()
	claim := func(term time.Duration) *Lease {
		lease, err := s.Claim(ctx, Queue{Shard: member.ID.Shard()}, []format.Ref{member}, term)
		must(t, err)
		return lease
	}
	stale := claim(time.Millisecond)
	var current *Lease
	testenv.Eventually(t, "the first lease to lapse", func() bool {
		current = claim(time.Hour)
		return len(current.Claims) == 1
	})

	for _, outcome := range []Outcome{Extend, Stuck, Retry, Release, Interrupted, Done, erase} {
		instead, err := s.Settle(ctx, stale, Settlement{member, outcome, 0})
		if err != nil || instead[r.Ref().ID] != Lost || len(claim(time.Hour).Claims) > 0 {
			t.Errorf("a stale %q was answered %v, %v, or freed the claim", outcome, instead, err)
		}
	}
	if instead, err := s.Settle(ctx, current, Settlement{member, Done, 0}); err != nil || len(instead) > 0 {
		t.Errorf("the holder was answered %v, %v", instead, err)
	}
}

func TestABacklogYieldsWhatIsDueAndUnclaimedPastMalformedEntries(t *testing.T) {
	client, ctx := redistest.Start(t).NewClient(t), t.Context()
	s := storeOn(t, client)
	shard := create(t, s).Ref().ID.Shard() // stays live
	for range 2 {
		must(t, s.End(ctx, create(t, s).Ref().ID, format.Logout))
	}
	must(t, client.ZAdd(ctx, s.Keys.Of(shard, format.Due, "").Name, redis.Z{Score: 1, Member: "no member"}).Err())
	for _, want := range []int{2, 1} {
		due, err := s.Due(ctx, Queue{Shard: shard}, Cursor{}, MaxClaims)
		if err != nil || len(due.First) != want {
			t.Fatalf("got %v, %v; want %d members", due, err, want)
		}
		_, err = s.Claim(ctx, Queue{Shard: shard}, due.First[:1], time.Hour)
		must(t, err)
	}
	if due, err := s.Due(ctx, Queue{Shard: shard}, Cursor{}, MaxClaims); err != nil || len(due.First) != 0 || due.Wait <= 0 || due.Wait > time.Hour {
		t.Errorf("with all claimed, got %+v, %v", due, err)
	}
}
