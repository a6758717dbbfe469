package store

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// renewalCase is a conversation that is due for renewal. Its fields are set in Redis afterwards.
type renewalCase struct {
	login         func(*Login)
	others        int
	fields, index []string
	usual         bool // renew.lua takes it
}

// outcome renews the conversation by one script, and returns what Redis then has, without times and IDs.
func (c renewalCase) outcome(t *testing.T, client redis.UniversalClient, quick bool) string {
	ctx, s := testenv.Context(t), storeOn(t, client)
	assert.OK(t, client.FlushDB(ctx).Err())
	l := aliceFor(time.Hour, 2*time.Hour, time.Hour)
	if c.login != nil {
		c.login(l)
	}
	r := assert.Must(s.Login(ctx, l))
	for range c.others {
		create(t, s)
	}
	key, index, due := s.Keys.Conversation(r.ID).Name, s.Keys.Of(r.ID.Shard(), record.User, "alice").Name, s.KeyOn(r.ID.Shard()).Name
	created := r.Created().Add(-10 * time.Minute).UnixMilli()
	header := strings.Replace(client.HGet(ctx, key, "m").Val(), Number(r.Created().UnixMilli()), Number(created), 1)
	assert.OK(t, client.HSet(ctx, key, append([]string{"m", header}, c.fields...)).Err())
	assert.OK(t, errors.Join(client.PExpire(ctx, key, time.Minute).Err(), client.PExpire(ctx, index, time.Minute).Err(), client.ZAdd(ctx, due, redis.Z{Member: r.Ref().Member()}).Err()))
	if c.index != nil {
		assert.OK(t, client.HSet(ctx, index, c.index).Err())
	}

	r = assert.Must(s.Read(ctx, r.ID))
	if quick {
		assert.Equal(t, "renew.lua takes it", s.renewAsRead(ctx, &r.Head) == nil, c.usual)
	}
	if !quick || !c.usual {
		assert.OK(t, assert.ErrorOf(s.Touch(ctx, &r.Renewed(created).Head, true))) // which has no stored header
	}
	r = assert.Must(s.Read(ctx, r.ID))
	stored := client.HMGet(ctx, key, "m", "q", "v").Val()
	text := fmt.Sprint(stored, client.HMGet(ctx, index, "m", record.SeatPrefix+string(r.ID)).Val(), Score(client.ZScore(ctx, due, r.Ref().Member()).Val()),
		client.PTTL(ctx, key).Val().Round(10*time.Minute), client.PTTL(ctx, index).Val().Round(10*time.Minute), r.UntilRenewal() > 0)
	return strings.NewReplacer(Number(r.Expires().UnixMilli()), "DEADLINE", fmt.Sprint(created, r.LastSeen().UnixMilli()-created), "TIMES").Replace(text)
}

func TestBothScriptsRenewAlike(t *testing.T) {
	client := redistest.Start(t).NewClient(t)
	const held, wasHeld = "9000000000000 0abcdefg", "1 0abcdefg"
	for name, c := range map[string]renewalCase{
		"alone":                 {usual: true},
		"one of several":        {others: 2, usual: true},
		"the last without more": {others: 31, usual: true},
		"one of many":           {others: 32},
		"unused":                {login: func(l *Login) { l.Unused = true }, usual: true},
		"of a class":            {login: func(l *Login) { l.Class = record.NamedClass("phone") }, others: 1, usual: true},
		"with a key":            {login: func(l *Login) { l.Key = record.KeyDigest("k") }, usual: true},
		"near its lifetime":     {login: func(l *Login) { l.Lifetime = 30 * time.Minute }, usual: true},
		"held":                  {fields: []string{"q", held}, usual: true},
		"held before":           {fields: []string{"q", wasHeld}, usual: true},
		"held and checked":      {fields: []string{"q", wasHeld, "v", "1"}},
		"with rights kept":      {index: []string{"t", "9000000000000"}},
	} {
		assert.Equal(t, "a conversation that is "+name, c.outcome(t, client, true), c.outcome(t, client, false))
	}
}

func TestARenewalThatComesAfterTheDeadlineOrAnEndRevivesNothing(t *testing.T) {
	server := redistest.Start(t)
	s := storeOn(t, server.NewClient(t))
	for reason, end := range map[record.Reason]func(*record.Record){
		record.Logout: func(r *record.Record) { assert.OK(t, s.End(t.Context(), r.ID, record.Logout, record.Cause{})) },
		record.Idle:   func(*record.Record) {},
	} {
		var due *record.Record
		testenv.Eventually(t, "a read that is due for renewal", func() bool {
			if due == nil || due.Ended() != "" {
				due = assert.Must(s.Login(t.Context(), aliceFor(2*time.Second, time.Hour, time.Hour)))
			}
			due = assert.Must(s.Read(t.Context(), due.ID))
			return due.Ended() == "" && due.UntilRenewal() <= 0
		})
		end(due)
		testenv.Eventually(t, "the end", func() bool { return assert.Must(s.Read(t.Context(), due.ID)).Ended() != "" })
		other := storeOn(t, server.NewClient(t)) // which does not remember the end
		assert.Is(t, "a renewal after "+string(reason), assert.ErrorOf(other.Touch(t.Context(), &due.Head, true)), record.ErrNotFound)
	}
}
