package registry_test

import (
	"bytes"
	"flag"
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/alicebob/miniredis/v2"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

var writeFixture = flag.Bool("write-fixture", false, "write "+fixturePath+" anew")

// regenerateFixture stores one record of each kind, and writes out all of Redis.
func regenerateFixture(t *testing.T) {
	m, ctx := miniredis.RunT(t), t.Context()
	m.SetTime(fixtureStart)
	client := clientOf(t, m)
	plain, sealing := fixtureRegistries(t, client)
	var out bytes.Buffer
	fmt.Fprintln(&out, "# Format 1. See README.md.")
	record := func(name string, token registry.Token) { fmt.Fprintf(&out, "TOKEN %q %q\n", name, string(token)) }
	create := func(reg *registry.Registry, name string, opts ...registry.Option) login {
		token, c, err := reg.Conversations.Create(ctx, fixtureUser(name),
			append(opts, registry.WithDevice(fixtureDevice), registry.WithAttributes(cart.To(fixtureCart)))...)
		must(t, err)
		record(name, token)
		return login{token, c}
	}

	create(plain, "token")
	create(plain, "key", registry.WithKey("ticket"))
	create(plain, "large")
	create(sealing, "encrypted")
	successor, err := plain.Conversations.Rotate(ctx, create(plain, "rotated").token, 20*time.Minute)
	must(t, err)
	record("successor", successor)
	visitor, _, err := plain.Conversations.CreateAnonymous(ctx, registry.WithAttributes(cart.To(fixtureCart)))
	must(t, err)
	record("anonymous", visitor)
	must(t, plain.Identities.Register(ctx, identity.Identity{UserID: "kept", Roles: []string{"users"}}))

	must(t, plain.Conversations.EndOwned(ctx, "tombstone", create(plain, "tombstone").ID))
	logouts(t, plain, 1)
	must(t, plain.Conversations.End(ctx, create(plain, "queued").ID))
	create(plain, "expired", registry.WithTimeouts(time.Minute, 0))
	m.FastForward(fixtureAge)

	for _, key := range m.Keys() {
		fmt.Fprintln(&out)
		switch m.Type(key) {
		case "hash":
			fields, _ := m.HKeys(key)
			for _, field := range fields {
				fmt.Fprintf(&out, "HSET %q %q %+q\n", key, field, m.HGet(key, field))
			}
		case "zset":
			for _, z := range client.ZRangeWithScores(ctx, key, 0, -1).Val() {
				fmt.Fprintf(&out, "ZADD %q \"%.0f\" %q\n", key, z.Score, z.Member)
			}
		default:
			value, err := m.Get(key)
			must(t, err)
			fmt.Fprintf(&out, "SET %q %q\n", key, value)
		}
		if ttl := m.TTL(key); ttl > 0 {
			fmt.Fprintf(&out, "PEXPIRE %q \"%d\"\n", key, ttl.Milliseconds())
		}
	}
	must(t, os.WriteFile(fixturePath, out.Bytes(), 0o644))
}
