package store

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func storeOn(t *testing.T, client redis.UniversalClient) *Store {
	t.Helper()
	s, err := New(client, Config{Prefix: "test", Retention: time.Hour, OpTimeout: testenv.Patience, Logger: slog.New(slog.DiscardHandler)})
	assert.OK(t, err)
	return s
}

func aliceFor(idle, lifetime, retention time.Duration) *Login {
	l := &Login{Draft: record.Draft{ID: record.NewID("alice"), Idle: idle, Lifetime: lifetime, Retention: retention}, Terms: Terms{Limits: []Limit{{Pool: AllLogins, N: 100}}}}
	l.User = "alice"
	l.Grant.Rights, _ = record.PackRights(identity.Identity{})
	return l
}

func create(t *testing.T, s *Store) *record.Record {
	t.Helper()
	r, err := s.Login(t.Context(), aliceFor(time.Hour, time.Hour, 0))
	assert.OK(t, err)
	return r
}

// If they did not, a conversation could be read that cannot be written or ended.
func TestGoAndLuaJudgeAHeaderAlike(t *testing.T) {
	client := redistest.Start(t).NewClient(t)
	s := storeOn(t, client)
	r := create(t, s)
	const far = "9000000000000"
	for header, want := range map[string]error{
		"3 1 " + far + " 0 10 10 10 0 0":              nil,
		"3 1 0" + far + " 00 10 10 10 0 0":            nil,
		"3 1 " + far + " 0 10 10 281474976710655 0 0": nil,
		"3 1 " + far + " 0 10 10 281474976710656 0 0": record.ErrDamaged,
		"3 1 5 0 10 20 10 0 0":                        &record.EndedError{Reason: record.Idle},
		"3 1 5 0 10 10 10 0 0":                        &record.EndedError{Reason: record.Lifetime},
		"3 1 5 15 10 20 10 0 0":                       &record.EndedError{Reason: record.Lifetime},
		"":                                            record.ErrDamaged,
		"4":                                           record.ErrDamaged,
		"0 1 " + far + " 0 10 10 10 0 0":              record.ErrDamaged,
		"03 1 " + far + " 0 10 10 10 0 0":             record.ErrDamaged,
		"3 1 " + far + " 0 10 10 10 0":                record.ErrDamaged,
		"3 1 " + far + " 0 10 10 10 0 0 ":             record.ErrDamaged,
		"3 1 " + far + " 0 10 10 10 0 0 0":            record.ErrDamaged,
		"3 1 " + far + " +0 10 10 10 0 0":             record.ErrDamaged,
		"3 1 " + far + " -1 10 10 10 0 0":             record.ErrDamaged,
		"3 1 " + far + " 0 1e3 10 10 0 0":             record.ErrDamaged,
		"4 whatever a later release may put in here":  record.ErrNewerFormat,
	} {
		assert.OK(t, client.HSet(t.Context(), s.Keys.Conversation(r.ID).Name, "m", header).Err())
		_, inGo := Live(s.Read(t.Context(), r.ID))
		inLua := s.Write(t.Context(), r.Ref(), nil, nil)
		for side, got := range map[string]error{"Go": inGo, "Lua": inLua} {
			if !errors.Is(got, want) && (got == nil || want == nil || got.Error() != want.Error()) {
				t.Errorf("header %q in %s: %v, want %v", header, side, got, want)
			}
		}
	}
}

func TestAValueOfAnyLengthReplacesOneOfAnyOther(t *testing.T) {
	client := redistest.Start(t).NewClient(t)
	s, ctx := storeOn(t, client), t.Context()
	r := create(t, s)
	key := s.Keys.Conversation(r.ID).Name
	fields, lengths := client.HLen(ctx, key).Val(), []int{1, 63, 64, 65, 128, 129, 1023, 1024, 1025, 5000}
	for _, first := range lengths {
		for _, second := range lengths {
			for i, n := range []int{first, second} {
				value := strings.Repeat(fmt.Sprint(i, "0123456789abcdef"), 300)[:n]
				assert.OK(t, s.Write(ctx, r.Ref(), record.Attributes{"x": value}, nil))
				whole, err := s.Read(ctx, r.ID)
				assert.OK(t, err)
				alone, err := s.ReadAttribute(ctx, r.ID, "x")
				assert.OK(t, err)
				shown, _ := r.With(record.Attributes{"x": value}).Attribute("x")
				if got, _ := whole.Attribute("x"); got != value || alone != value || shown != value || whole.AttributeBytes != int64(n) {
					t.Fatalf("of %d and then %d bytes, value %d came back as %d, %d and %d", first, second, i, len(got), len(alone), len(shown))
				}
				r = whole
			}
		}
	}
	assert.OK(t, s.Write(ctx, r.Ref(), record.Attributes{"x": ""}, nil))
	if left := client.HLen(ctx, key).Val(); left != fields {
		t.Errorf("the hash had %d fields, and is left with %d", fields, left)
	}
}
