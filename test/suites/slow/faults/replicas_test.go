//go:build unix

package faults

import (
	"cmp"
	"context"
	"net"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func follow(t *testing.T, replica *redistest.Server, master string) {
	t.Helper()
	host, port, err := net.SplitHostPort(master)
	assert.OK(t, err)
	assert.OK(t, replica.Admin().Do(t.Context(), "REPLICAOF", host, port).Err())
}

// cutOff keeps master's writes from its replicas, which stay fit for promotion.
func cutOff(t *testing.T, master *redistest.Server) {
	t.Helper()
	assert.OK(t, master.Admin().Do(t.Context(), "ACL", "SETUSER", "default", "-psync", "-sync").Err())
	assert.OK(t, master.Admin().Do(t.Context(), "CLIENT", "KILL", "TYPE", "replica").Err())
}

// revocations has each call that takes something away from the conversation s,
// whose key and tag are its user's name. Every user has one seat.
var revocations = map[string]func(context.Context, *registry.Registry, session) error{
	"End": func(ctx context.Context, reg *registry.Registry, s session) error {
		return reg.Conversations.End(ctx, s.ID)
	},
	"EndOwned": func(ctx context.Context, reg *registry.Registry, s session) error {
		return reg.Conversations.EndOwned(ctx, s.Identity.UserID, s.ID)
	},
	"EndUser": func(ctx context.Context, reg *registry.Registry, s session) error {
		return assert.ErrorOf(reg.Conversations.EndUser(ctx, s.Identity.UserID))
	},
	"Unregister": func(ctx context.Context, reg *registry.Registry, s session) error {
		return assert.ErrorOf(reg.Conversations.Unregister(ctx, s.Identity.UserID))
	},
	"Identities.Unregister": func(ctx context.Context, reg *registry.Registry, s session) error {
		return reg.Identities.Unregister(ctx, s.Identity.UserID)
	},
	"Identities.Register": func(ctx context.Context, reg *registry.Registry, s session) error {
		return reg.Identities.Register(ctx, person(s.Identity.UserID, "demoted"))
	},
	"EndTagged": func(ctx context.Context, reg *registry.Registry, s session) error {
		return assert.ErrorOf(reg.Conversations.EndTagged(ctx, s.Identity.UserID))
	},
	"SetIdentity": func(ctx context.Context, reg *registry.Registry, s session) error {
		return errorOf2(reg.Conversations.SetIdentity(ctx, s.token, person(s.Identity.UserID)))
	},
	"a login that evicts": func(ctx context.Context, reg *registry.Registry, s session) error {
		return errorOf2(reg.Conversations.Create(ctx, s.Identity))
	},
	"a login that replaces": func(ctx context.Context, reg *registry.Registry, s session) error {
		return errorOf2(reg.Conversations.Create(ctx, s.Identity, registry.Replacing(s.ID)))
	},
}

func member(t *testing.T, reg *registry.Registry, user string) session {
	t.Helper()
	token, c, err := reg.Conversations.Create(t.Context(), person(user, "member"), registry.WithKey(user), registry.WithTags(user))
	assert.OK(t, err)
	return session{c, token}
}

// untouched reports whether a member's conversation is still as it was before a revocation.
func untouched(t *testing.T, reg *registry.Registry, s session) bool {
	t.Helper()
	c, err := reg.Conversations.Peek(t.Context(), s.token)
	if err != nil {
		assert.Is(t, "Peek", err, registry.ErrNotFound)
	}
	return err == nil && c.Identity.HasRole("member")
}

// The same crash meets the same calls: of an instance that lives, and of two that die with it.
func TestAnEndSurvivesACrashIfItsMakerLivesOrWaitedForReplicas(t *testing.T) {
	t.Parallel()
	for name, start := range failoverStages {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			ctx, d := t.Context(), start(t)
			mortal := d.NewClient(t)
			survivor := open(t, d.NewClient(t), registry.Config{MaxPerUser: 1})
			careless := open(t, mortal, registry.Config{MaxPerUser: 1})
			careful := open(t, mortal, registry.Config{MaxPerUser: 1, WaitForReplicas: 1})
			impatient := open(t, mortal, registry.Config{MaxPerUser: 1, WaitForReplicas: 1, OpTimeout: 500 * time.Millisecond})
			enter := func(master *redistest.Server) session { return member(t, careless, newUserOn(t, careless, master)) }
			confirmed, unconfirmed, refused, remembered := map[string]session{}, map[string]session{}, map[string]session{}, map[string]session{}
			for name := range revocations {
				confirmed[name], unconfirmed[name], refused[name], remembered[name] = enter(d.master), enter(d.master), enter(d.master), enter(d.master)
			}
			d.replica.CatchUp(t, d.master)
			for name, revoke := range revocations {
				assert.Is(t, name, revoke(ctx, careful, confirmed[name]), nil)
			}

			cutOff(t, d.master)
			for name, revoke := range revocations {
				assert.Is(t, name+" without the option", cmp.Or(revoke(ctx, careless, unconfirmed[name]), revoke(ctx, survivor, remembered[name])), nil)
				assert.Equal(t, name+" has no effect on the master", untouched(t, careless, unconfirmed[name]), false)
				assert.Is(t, name+" with the option", revoke(ctx, impatient, refused[name]), registry.ErrUnavailable)
			}
			for _, name := range []string{"End", "EndOwned", "EndUser", "Unregister", "Identities.Unregister", "Identities.Register"} {
				assert.Is(t, name+" again", revocations[name](ctx, impatient, refused[name]), registry.ErrUnavailable)
			}
			for _, master := range d.Masters(t) {
				if master != d.master {
					assert.OK(t, careful.Conversations.End(ctx, enter(master).ID))
				}
			}

			assert.OK(t, mortal.Close())
			d.master.Kill()
			d.failover(t, d.master)
			other := open(t, d.NewClient(t), registry.Config{})
			for name := range revocations {
				testenv.Eventually(t, name+" to be made again", func() bool { return !untouched(t, other, remembered[name]) })
				assert.Equal(t, name+" was undone without the option", untouched(t, other, unconfirmed[name]), true)
				assert.Equal(t, name+" was undone with the option", untouched(t, other, confirmed[name]), false)
			}
		})
	}
}

// The call is waiting for a replica when its master dies, and goes on at the new
// one, which never heard of the end.
func TestFailoverDuringTheWaitIsNotTakenForAConfirmation(t *testing.T) {
	t.Parallel()
	for _, name := range []string{"End", "End again", "EndOwned", "EndOwned again", "EndUser", "EndUser again", "Unregister again"} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			master := redistest.Start(t)
			heir := master.StartReplica(t)
			heir.StartReplica(t)
			// One address, as a managed service has, that leads to whichever is the master.
			opts := master.Options()
			opts.Dialer = func(ctx context.Context, network, addr string) (net.Conn, error) {
				if heir.Info("role") == "master" {
					addr = heir.Addr()
				}
				return new(net.Dialer).DialContext(ctx, network, addr)
			}
			client := redistest.NewClient(t, opts)
			careless, careful := open(t, client, registry.Config{}), open(t, client, registry.Config{WaitForReplicas: 1})
			s := member(t, careless, "alice")
			heir.CatchUp(t, master)
			cutOff(t, master)

			name, again := strings.CutSuffix(name, " again")
			if again {
				assert.OK(t, revocations[name](t.Context(), careless, s))
			}
			result := make(chan error)
			go func() { result <- revocations[name](t.Context(), careful, s) }()
			testenv.Eventually(t, "the call to wait", func() bool {
				blocked, _ := strconv.Atoi(master.Info("blocked_clients"))
				return blocked > 0
			})
			assert.OK(t, heir.Admin().Do(t.Context(), "REPLICAOF", "NO", "ONE").Err())
			master.Kill()

			err := <-result
			if untouched(t, open(t, client, registry.Config{}), s) {
				assert.Is(t, "the conversation lives, and "+name+" gave", err, registry.ErrUnavailable)
			}
		})
	}
}

func TestLostReplyOfTheWaitIsHarmless(t *testing.T) {
	t.Parallel()
	master := redistest.Start(t)
	replica := master.StartReplica(t)
	proxy := redistest.StartProxy(t, master)
	reg := open(t, proxy.NewClient(t), registry.Config{WaitForReplicas: 1})
	s := login(t, reg, "alice")
	x := loss{lost: proxy.DropReply(redistest.Command("WAIT"), nil)}
	n, err := reg.Conversations.EndUser(t.Context(), "alice")
	assert.OK(t, err)
	assert.Equal(t, "the count", n, 1)
	assert.Equal(t, "a reply was lost", x.happened(), true)
	assert.Equal(t, "the replica's record", replica.Admin().HGet(t.Context(), keyOf(reg, "alice", "c:"+string(s.ID)), "e").Val(), "revoked")
}

func TestARepeatedEndAllStillWaitsForTheReplica(t *testing.T) {
	t.Parallel()
	master := redistest.Start(t)
	careless := open(t, master.NewClient(t), registry.Config{})
	careful := open(t, master.NewClient(t), registry.Config{WaitForReplicas: 1})
	// Nothing is left to end, as after an unconfirmed call whose logouts have run.
	assert.Is(t, "EndAll without the option", assert.ErrorOf(careless.Conversations.EndAll(t.Context())), nil)
	assert.Is(t, "EndAll with no replica", assert.ErrorOf(careful.Conversations.EndAll(t.Context())), registry.ErrUnavailable)

	master.StartReplica(t)
	login(t, careless, "alice")
	n, err := careful.Conversations.EndAll(t.Context())
	assert.OK(t, err)
	assert.Equal(t, "the count", n, 1)
}
