//go:build unix

package faults

import (
	"context"
	"errors"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/cachetest"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// A hold here lasts a minute, which is longer than any call or [testenv.Patience]. So a test that
// passes has not just waited for it to end.

// longestLease is that of an instance whose OpTimeout is two seconds or more.
const longestLease = time.Second

// The answers other than a conversation's note.
const loggedOut, unavailable = "ended: logout", "unavailable"

func answerOf(c *registry.Conversation, err error) string {
	if reason, ended := registry.EndReason(err); ended {
		return "ended: " + string(reason)
	} else if errors.Is(err, registry.ErrUnavailable) {
		return unavailable
	} else if err != nil {
		return err.Error()
	}
	text, _, _ := note.Get(c)
	return text
}

// probed is an instance whose hits and recalls are counted.
type probed struct {
	*registry.Registry
	*cachetest.Probe
	t *testing.T
}

func openProbed(t *testing.T, client redis.UniversalClient, cfg registry.Config) probed {
	reg := open(t, client, cfg)
	return probed{reg, cachetest.Attach(reg), t}
}

func openHolder(t *testing.T, client redis.UniversalClient, cfg registry.Config) probed {
	cfg.CacheBytes = cachetest.Bytes
	return openProbed(t, client, cfg)
}

// openSlowHolder returns one that is still out of date when a call returns that has not waited for it.
func openSlowHolder(t *testing.T, d redistest.Deployment) probed {
	opts := d.Options()
	cachetest.NewLine(opts)
	return openHolder(t, redistest.NewClient(t, opts), registry.Config{})
}

func (p probed) login() session { return login(p.t, p.Registry, newUser()) }

func (p probed) answer(s session) string {
	return answerOf(p.Conversations.Peek(p.t.Context(), s.token))
}

func (p probed) says(what string, s session, want string) {
	p.t.Helper()
	assert.Equal(p.t, what, p.answer(s), want)
}

func (p probed) comesToSay(s session, want string) {
	p.t.Helper()
	testenv.Eventually(p.t, "the answer "+want, func() bool { return p.answer(s) == want })
}

// changeBesideALostHolder writes to one conversation that it held and ends another.
func (p probed) changeBesideALostHolder(written, ended session) {
	p.t.Helper()
	ctx, free := p.t.Context(), login(p.t, p.Registry, written.Identity.UserID)
	assert.OK(p.t, errors.Join(note.Set(ctx, free.Conversation, "second"), p.Conversations.End(ctx, free.ID)))
	assert.Equal(p.t, "waits for a conversation that it did not hold", p.Recalls(), 0)

	done := make(chan error)
	go func() { done <- p.Conversations.End(ctx, ended.ID) }()
	assert.OK(p.t, errors.Join(note.Set(ctx, written.Conversation, "second"), <-done))
	assert.Equal(p.t, "waits that ended with its lease", p.Lapsed.Load(), 2)
}

func TestAKilledOrStoppedHolderDelaysOnlyWhatItHeld(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		for _, fault := range []string{"killed", "stopped"} {
			writer, holder := openProbed(t, d.NewClient(t), registry.Config{}), startHolderProcess(t, d)
			written, ended := writer.login(), writer.login()
			holder.hold(written, ended)
			if fault == "killed" {
				holder.Kill()
				writer.changeBesideALostHolder(written, ended)
				continue
			}
			holder.Pause(t)
			writer.changeBesideALostHolder(written, ended)
			holder.ask(written) // so these are the first things that it does
			holder.ask(ended)
			holder.Resume(t)
			for _, want := range []string{"second", loggedOut} {
				got, _ := holder.answer()
				assert.Equal(t, "its answer on waking", got, want)
			}
			holder.hold(written)
		}
	})
}

func TestAHolderThatHasStalledReadsAgainOnlyWhatHasChanged(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		writer, holder := openProbed(t, d.NewClient(t), registry.Config{}), startHolderProcess(t, d)
		// A starved machine can stall it for too long, and so a round may have to be repeated.
		testenv.Eventually(t, "a round in which it keeps what has not changed", func() bool {
			written, untouched := writer.login(), writer.login()
			holder.hold(written, untouched)
			holder.Pause(t)
			assert.OK(t, note.Set(t.Context(), written.Conversation, "second")) // which waits out its lease
			holder.ask(written)
			holder.ask(untouched)
			holder.Resume(t)
			got, hit := holder.answer()
			_, kept := holder.answer()
			assert.Equal(t, "its answer on waking", got, "second")
			assert.Equal(t, "that came from memory", hit, false)
			return kept
		})
	})
}

func TestAHolderThatIsCutOffAnswersNoMoreOnceAChangeHasReturned(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		proxy := redistest.StartProxy(t, d)
		writer, holder := openProbed(t, d.NewClient(t), registry.Config{}), openHolder(t, proxy.NewClient(t), registry.Config{OpTimeout: 2 * longestLease})
		written, ended := writer.login(), writer.login()
		holder.Hold(t, written.token, ended.token)
		proxy.Blackhole()
		writer.changeBesideALostHolder(written, ended)
		holder.says("a read while it is cut off", written, unavailable)

		proxy.Heal()
		proxy.Disconnect()
		for s, want := range map[session]string{written: "second", ended: loggedOut} {
			got := unavailable
			testenv.Eventually(t, "an answer", func() bool { got = holder.answer(s); return got != unavailable })
			assert.Equal(t, "its first answer afterwards", got, want)
		}
		holder.Hold(t, written.token)
	})
}

func TestWithoutRedisACacheAnswersForOneLeaseAtMost(t *testing.T) {
	t.Parallel()
	for name, fault := range map[string]func(*redistest.Server, testing.TB){
		"killed": func(s *redistest.Server, _ testing.TB) { s.Kill() },
		"frozen": (*redistest.Server).Pause,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := redistest.Start(t)
			s := login(t, open(t, d.NewClient(t), registry.Config{}), "alice")
			holder := openHolder(t, d.NewClient(t), registry.Config{OpTimeout: 2 * longestLease})
			holder.Hold(t, s.token)
			fault(d, t)
			time.Sleep(longestLease)
			holder.says("a read after the lease", s, unavailable)
		})
	}
}

func TestWhatADeadWriterLeftUnrecalledIsNotServedForLong(t *testing.T) {
	t.Parallel()
	ctx, d := t.Context(), redistest.Start(t)
	other := openProbed(t, d.NewClient(t), registry.Config{})
	// The writer never hears from Redis again once that has run its script.
	dieDuring := func(s session, holder probed, change func(context.Context, probed, *registry.Conversation) error) {
		proxy := redistest.StartProxy(t, d)
		writer := openProbed(t, proxy.NewClient(t), registry.Config{})
		c, err := writer.Conversations.Peek(ctx, s.token)
		assert.OK(t, errors.Join(err, change(ctx, writer, writer.login().Conversation))) // so that its next script is the change
		holder.Hold(t, s.token)
		lost := proxy.DropReply(redistest.Command("EVAL", "EVALSHA"), proxy.Blackhole)
		dying, die := context.WithCancel(ctx)
		go func() { <-lost; die() }()
		assert.Is(t, "the call", change(dying, writer, c), context.Canceled)
	}
	end := func(ctx context.Context, p probed, c *registry.Conversation) error {
		return p.Conversations.End(ctx, c.ID)
	}
	write := func(ctx context.Context, _ probed, c *registry.Conversation) error { return note.Set(ctx, c, "second") }
	sound, slow := openHolder(t, d.NewClient(t), registry.Config{}), openSlowHolder(t, d)

	s := other.login()
	dieDuring(s, slow, write)
	assert.OK(t, write(ctx, other, s.Conversation))
	slow.says("a read after the write was repeated", s, "second")

	s = other.login()
	sound.Hold(t, s.token)
	testenv.Eventually(t, "the cache to subscribe", func() bool { return subscribers(t, d, keysOf(other.Registry).Ends) > 0 })
	dieDuring(s, slow, end)
	sound.comesToSay(s, loggedOut) // by the published end alone
	var logouts inbox
	listen(t, expiry.Listener{Registry: other.Registry, Logout: func(ctx context.Context, e registry.Ended) error {
		if e.ID == s.ID {
			slow.says("a read during the logout", s, loggedOut)
		}
		return logouts.logout(ctx, e)
	}})
	logouts.await(t, s.ID)
}

// inboxesOn returns the inboxes that are open.
func inboxesOn(t *testing.T, server *redistest.Server) []string {
	t.Helper()
	keys, _, err := server.Admin().ScanType(t.Context(), 0, "rollcall:*}:in:*", 10000, "stream").Result()
	assert.OK(t, err)
	return keys
}

func TestAHolderWhoseInboxIsRemovedDropsEverything(t *testing.T) {
	t.Parallel()
	d := redistest.Start(t)
	writer, holder := openProbed(t, d.NewClient(t), registry.Config{}), openSlowHolder(t, d)
	s, bystander := writer.login(), writer.login()
	testenv.Eventually(t, "an inbox to remove", func() bool {
		holder.Hold(t, s.token, bystander.token)
		return d.Admin().Del(t.Context(), inboxesOn(t, d)...).Val() > 0
	})
	assert.OK(t, note.Set(t.Context(), s.Conversation, "second"))
	holder.says("a read after the write", s, "second")
	_, hit, err := holder.Read(t.Context(), bystander.token)
	assert.OK(t, err)
	assert.Equal(t, "another conversation comes from memory", hit, false)

	holder.Hold(t, s.token)
	assert.OK(t, writer.Conversations.End(t.Context(), s.ID))
	holder.says("a read under its new name, after the end", s, loggedOut)
}

func TestAFullServerStopsNoRecall(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		ctx := t.Context()
		writer, holders := openProbed(t, d.NewClient(t), registry.Config{}), []probed{openSlowHolder(t, d), openSlowHolder(t, d)}
		cleared, ended, unheld := writer.login(), writer.login(), writer.login()
		holders[0].Hold(t, cleared.token)
		holders[1].Hold(t, ended.token)
		onMasters(t, d, "CONFIG", "SET", "maxmemory", 1)

		assert.OK(t, note.Delete(ctx, cleared.Conversation))
		holders[0].says("a read after Delete", cleared, "")
		assert.OK(t, writer.Conversations.End(ctx, ended.ID))
		holders[1].says("a read after End", ended, loggedOut)
		for range 10 {
			holders[0].says("a read of what cannot be held", unheld, "first")
		}
	})
}

func TestAWriterWithTheMinimalACLWaitsForHolders(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		minimal, _ := documentedACL(t)
		grant(t, d, minimal)
		writer := openHolder(t, appClient(t, d), registry.Config{})
		written, ended, holders := writer.login(), writer.login(), []probed{openSlowHolder(t, d), openSlowHolder(t, d)}
		holders[0].Hold(t, written.token)
		holders[1].Hold(t, ended.token)

		assert.OK(t, note.Set(t.Context(), written.Conversation, "second"))
		holders[0].says("a read after the write", written, "second")
		assert.OK(t, writer.Conversations.End(t.Context(), ended.ID))
		holders[1].says("a read after the end", ended, loggedOut)
		for range 10 {
			writer.says("a read by the writer", written, "second")
		}
		assert.Equal(t, "hits of a cache that may not have an inbox", writer.Hits.Load(), 0)
	})
}

// The new master knows of no holder, so nobody sends a recall.
func TestAHoldThatAFailoverLosesDoesNotOutlastAChange(t *testing.T) {
	t.Parallel()
	for name, start := range failoverStages {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			ctx, d := t.Context(), start(t)
			reg := open(t, d.NewClient(t), registry.Config{})
			user := newUserOn(t, reg, d.master)
			written, ended := login(t, reg, user), login(t, reg, user)
			d.replica.CatchUp(t, d.master)
			cutOff(t, d.master)
			var holder probed
			testenv.Eventually(t, "a holder whose inbox is on another master, if there is one", func() bool {
				before := len(inboxesOn(t, d.master))
				holder = openHolder(t, d.NewClient(t), registry.Config{})
				holder.Hold(t, written.token, ended.token)
				return name == "sentinel" || len(inboxesOn(t, d.master)) == before
			})
			d.master.Kill()
			d.failover(t, d.master)

			writer := openProbed(t, d.NewClient(t), registry.Config{})
			c, err := writer.Conversations.Peek(ctx, written.token)
			assert.OK(t, errors.Join(err, note.Set(ctx, c, "second"), writer.Conversations.End(ctx, ended.ID)))
			assert.Equal(t, "recalls", writer.Recalls(), 0)
			holder.comesToSay(written, "second") // first, as no read has led it to the new master
			holder.comesToSay(ended, loggedOut)
		})
	}
}

// The clients stay open, as an app's would: a Registry has nothing to close.
func TestNothingOutlivesTheUseOfACache(t *testing.T) {
	alone(t, func() {
		d, cfg := redistest.Start(t), registry.Config{Retention: 2 * time.Second}
		writer, holder := openProbed(t, d.NewClient(t), cfg), openHolder(t, d.NewClient(t), cfg)
		running := func() bool {
			buffer := make([]byte, 1<<20)
			return strings.Contains(string(buffer[:runtime.Stack(buffer, true)]), "rollcall/internal/")
		}
		var s session
		testenv.Eventually(t, "a recall to be confirmed", func() bool {
			s = writer.login()
			holder.Hold(t, s.token)
			assert.OK(t, writer.Conversations.End(t.Context(), s.ID))
			return writer.Confirmed.Load() > 0
		})
		assert.Equal(t, "goroutines run while the cache is in use", running(), true)
		var logouts inbox
		stop := listen(t, expiry.Listener{Registry: writer.Registry, Logout: logouts.logout})
		awaitNoBacklog(t, writer.Registry)
		stop()

		testenv.Eventually(t, "all keys but the roster to go", func() bool {
			return d.Admin().DBSize(t.Context()).Val() == d.Admin().Exists(t.Context(), rosterKey).Val()
		})
		testenv.Eventually(t, "the goroutines to end", func() bool { return !running() })
		testenv.Eventually(t, "the subscription to end", func() bool { return len(d.Admin().PubSubChannels(t.Context(), "*").Val()) == 0 })
		holder.Hold(t, writer.login().token) // and it starts again
	})
}
