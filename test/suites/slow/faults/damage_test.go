//go:build unix

package faults

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// damage spoils the hash at key.
type damage func(ctx context.Context, admin *redis.Client, key string) error

func setField(field, value string) damage {
	return func(ctx context.Context, admin *redis.Client, key string) error {
		return admin.HSet(ctx, key, field, value).Err()
	}
}

func dropField(field string) damage {
	return func(ctx context.Context, admin *redis.Client, key string) error {
		return admin.HDel(ctx, key, field).Err()
	}
}

// setHeaderWord replaces one of the numbers of the header.
func setHeaderWord(i int, word string) damage {
	return func(ctx context.Context, admin *redis.Client, key string) error {
		words := strings.Fields(admin.HGet(ctx, key, "m").Val())
		words[i] = word
		return admin.HSet(ctx, key, "m", strings.Join(words, " ")).Err()
	}
}

// The tags of some fields of a body, as in internal/record.
const (
	deviceTag, rightsTag, ownRolesTag, proofsTag, tagsTag, subjectTag = 2, 3, 5, 7, 9, 11
	supersededTag, classTag, parentTag, childTag, triesTag            = 13, 15, 21, 27, 29
)

// setInBody replaces one field of the body. An empty value removes the field.
func setInBody(tag int64, value string) damage {
	return func(ctx context.Context, admin *redis.Client, key string) error {
		var body []byte
		for rest := []byte(record.Value(admin.HGetAll(ctx, key).Val(), "b")); len(rest) > 0; {
			found, tagSize := binary.Varint(rest)
			length, lengthSize := binary.Uvarint(rest[tagSize:])
			end := tagSize + lengthSize + int(length)
			if found != tag {
				body = append(body, rest[:end]...)
			}
			rest = rest[end:]
		}
		if value != "" {
			body = append(binary.AppendUvarint(binary.AppendVarint(body, tag), uint64(len(value))), value...)
		}
		var stale []string
		for i := 1; i < 16; i++ {
			stale = append(stale, fmt.Sprint(i, "b"))
		}
		return cmp.Or(admin.HDel(ctx, key, stale...).Err(), admin.HSet(ctx, key, "b", body).Err())
	}
}

func makeString(ctx context.Context, admin *redis.Client, key string) error {
	return admin.Set(ctx, key, "no hash", time.Hour).Err()
}

const hugeNumber = "99999999999999999999"

func TestDamagedConversationIsAnErrorForItselfAlone(t *testing.T) {
	t.Parallel()
	l := startLoad(t, redistest.Start(t), terms{})
	d := l.deployment.Masters(t)[0]
	for name, spoil := range map[string]damage{
		"no header":           dropField("m"),
		"an empty header":     setField("m", ""),
		"a binary header":     setField("m", "\xff\x00 1"),
		"a short header":      setField("m", "3 5 5"),
		"a short old header":  setField("m", "1 5 5"),
		"a negative time":     setHeaderWord(4, "-1"),
		"a huge start":        setHeaderWord(2, hugeNumber),
		"a huge retention":    setHeaderWord(6, hugeNumber),
		"no identity":         setInBody(rightsTag, ""),
		"no body":             dropField("b"),
		"a garbled body":      setField("b", "\xff"),
		"a false length":      setInBody(rightsTag, "\xff\xff\xff\xff\x0f"),
		"a garbled Subject":   setInBody(subjectTag, "\xdd\xff\xff\xff\xff"),
		"a garbled device":    setInBody(deviceTag, "\x7f"),
		"another kind of key": makeString,
	} {
		t.Run(name, func(t *testing.T) {
			ctx, user := t.Context(), newUser()
			reg := open(t, d.NewClient(t), registry.Config{Prefix: user})
			var logouts inbox
			revoked, neighbour := login(t, reg, user), login(t, reg, user)
			expiring := login(t, reg, user, brief())
			for _, s := range []session{revoked, expiring} {
				assert.OK(t, spoil(ctx, d.Admin(), keyOf(reg, user, "c:"+string(s.ID))))
			}

			assert.Is(t, "Get", assert.ErrorOf(reg.Conversations.Get(ctx, revoked.token)), registry.ErrDamaged)
			assert.OK(t, assert.ErrorOf(reg.Conversations.Get(ctx, neighbour.token)))
			assert.OK(t, note.Set(ctx, neighbour.Conversation, "second"))
			live, err := reg.Conversations.List(ctx, user)
			if len(live) != 1 || err != nil && !errors.Is(err, registry.ErrDamaged) {
				t.Errorf("List gave %d conversations and %v, want the sound one", len(live), err)
			}
			assert.OK(t, assert.ErrorOf(reg.Conversations.EndUser(ctx, user, expiring.ID)))

			listen(t, expiry.Listener{Registry: reg, Logout: logouts.logout})
			for _, s := range []session{revoked, expiring, neighbour} {
				e := logouts.await(t, s.ID)
				assert.Equal(t, "the user", e.Identity.UserID, user)
				assert.Equal(t, "data lost", e.DataLost, s != neighbour)
			}
			awaitNoBacklog(t, reg)
		})
	}
	l.finish()
}

func TestDamagedAttributeSparesTheOthers(t *testing.T) {
	t.Parallel()
	ctx, d := t.Context(), redistest.Start(t)
	reg := open(t, d.NewClient(t), registry.Config{})
	s := login(t, reg, "alice", registry.WithAttributes(marks.To([]int64{1})))
	key := keyOf(reg, "alice", "c:"+string(s.ID))
	form := d.Admin().HGet(ctx, key, "amarks").Val()[:1]
	for _, stored := range []string{"", "?", form, form + "\xdd\xff\xff\xff\xff"} {
		assert.OK(t, d.Admin().HSet(ctx, key, "amarks", stored).Err())
		c, err := reg.Conversations.Get(ctx, s.token)
		assert.OK(t, err)
		if _, _, err := marks.Get(c); err == nil || !strings.Contains(err.Error(), `"marks"`) {
			t.Errorf("%q gave %v, want an error that names the attribute", stored, err)
		}
		text, _, err := note.Get(c)
		assert.OK(t, err)
		assert.Equal(t, "the note", text, "first")
		assert.OK(t, marks.Set(ctx, c, nil))
	}
}

func TestDamagedIdentityCannotStopARevocation(t *testing.T) {
	t.Parallel()
	d := redistest.Start(t)
	for name, spoil := range map[string]func(registry.ID) damage{
		"no header":           func(registry.ID) damage { return dropField("m") },
		"a garbled header":    func(registry.ID) damage { return setField("m", "\xff") },
		"a huge count":        func(registry.ID) damage { return setHeaderWord(1, hugeNumber) },
		"a huge time to keep": func(registry.ID) damage { return setField("t", hugeNumber) },
		"a count too low":     func(registry.ID) damage { return setHeaderWord(1, "0") },
		"a garbled identity":  func(registry.ID) damage { return setField("i", "\xff") },
		"a garbled seat":      func(id registry.ID) damage { return setField("c"+string(id), "?") },
		"a malformed seat":    func(registry.ID) damage { return setField("c?", "?") },
		"no seat":             func(id registry.ID) damage { return dropField("c" + string(id)) },
		"another kind of key": func(registry.ID) damage { return makeString },
	} {
		t.Run(name, func(t *testing.T) {
			ctx, user := t.Context(), newUser()
			reg := open(t, d.NewClient(t), registry.Config{Prefix: user})
			sessions := []session{login(t, reg, user), login(t, reg, user)}
			stranger := login(t, reg, "stranger")
			assert.OK(t, spoil(sessions[0].ID)(ctx, d.Admin(), keyOf(reg, user, "u:"+user)))

			if _, err := reg.Identities.Get(ctx, user); err != nil {
				assert.Is(t, "Identities.Get", err, registry.ErrDamaged)
			}
			assert.OK(t, reg.Identities.Unregister(ctx, user))
			var logouts inbox
			listen(t, expiry.Listener{Registry: reg, Logout: logouts.logout})
			for _, s := range sessions {
				assert.Is(t, "a write after the revocation", note.Set(ctx, s.Conversation, "more"), registry.ErrNotFound)
				logouts.await(t, s.ID)
			}
			assert.OK(t, assert.ErrorOf(reg.Conversations.Get(ctx, login(t, reg, user).token)))
			assert.OK(t, assert.ErrorOf(reg.Conversations.Get(ctx, stranger.token)))
		})
	}
}

func TestNewerFormatIsRefusedAndLeftAsItIs(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		for _, kind := range []string{"conversation", "identity"} {
			t.Run(kind, func(t *testing.T) {
				ctx, client, user := t.Context(), d.NewClient(t), newUser()
				var log testenv.Log
				reg := open(t, client, registry.Config{Prefix: user, MaxPerUser: 1, Logger: log.Logger()})
				s, stranger := login(t, reg, user, registry.WithKey("key")), login(t, reg, "stranger")
				key := keyOf(reg, user, "u:"+user)
				if kind == "conversation" {
					key = keyOf(reg, user, "c:"+string(s.ID))
				}
				assert.OK(t, client.HSet(ctx, key, "m", "4 of a form to come", "z", "a field to come").Err())
				before := fmt.Sprint(client.HGetAll(ctx, key).Val())

				conversations := reg.Conversations
				calls := map[string]error{
					"Set":                   note.Set(ctx, s.Conversation, "second"),
					"Rotate":                assert.ErrorOf(conversations.Rotate(ctx, s.token, 0)),
					"List":                  assert.ErrorOf(conversations.List(ctx, user)),
					"Create":                errorOf2(conversations.Create(ctx, person(user))),
					"Register":              assert.ErrorOf(conversations.Register(ctx, "key", person(user))),
					"End":                   conversations.End(ctx, s.ID),
					"EndOwned":              conversations.EndOwned(ctx, user, s.ID),
					"EndUser":               assert.ErrorOf(conversations.EndUser(ctx, user)),
					"Unregister":            assert.ErrorOf(conversations.Unregister(ctx, "key")),
					"Identities.Register":   reg.Identities.Register(ctx, person(user, "admin")),
					"Identities.Unregister": reg.Identities.Unregister(ctx, user),
					"EndAll":                assert.ErrorOf(conversations.EndAll(ctx)),
				}
				if kind == "conversation" {
					calls["Get"] = assert.ErrorOf(conversations.Get(ctx, s.token))
				} else {
					calls["Identities.Get"] = assert.ErrorOf(reg.Identities.Get(ctx, user))
				}
				for name, err := range calls {
					assert.Is(t, name, err, registry.ErrNewerFormat)
				}

				// Its logout falls due, and is left for a listener that can read it.
				due, member := keyOf(reg, user, "due"), string(s.ID)+user
				assert.OK(t, client.ZAdd(ctx, due, redis.Z{Score: float64(s.Created.UnixMilli()), Member: member}).Err())
				var logouts inbox
				stop := listen(t, expiry.Listener{Registry: reg, Logout: logouts.logout})
				testenv.Eventually(t, "the listener to complain", func() bool { return log.Contains("newer release") })
				assert.Equal(t, "the stranger's end", logouts.await(t, stranger.ID).Reason, registry.ReasonRevoked)
				stop()
				assert.Equal(t, "its logouts", len(logouts.of(s.ID)), 0)
				assert.OK(t, client.ZScore(ctx, due, member).Err())
				assert.Equal(t, "the record", fmt.Sprint(client.HGetAll(ctx, key).Val()), before)
			})
		}
	})
}
