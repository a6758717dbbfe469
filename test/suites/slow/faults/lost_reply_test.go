//go:build unix

package faults

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// loss is one run of a write in which the reply to one script is lost.
type loss struct {
	t     *testing.T
	ctx   context.Context
	proxy *redistest.Proxy
	// lossy goes through the proxy; other is an instance that does not.
	lossy, other *registry.Registry
	prefix, user string
	script       int  // which of the write's scripts, from 1
	overtaken    bool // another write lands between the loss and the resend
	resendEarly  bool // the resend need not wait for that write
	lost         <-chan struct{}
	overtaking   sync.Mutex   // held while the write in between runs, on the proxy's goroutine
	notices      atomic.Int64 // calls of lossy's OnEnd
	inbox
}

// lose arms the proxy. between runs only if the write is to be overtaken.
func (x *loss) lose(between func() error) {
	var mu sync.Mutex
	var firstKeys []string // which differs from script to script, but not in a resend
	x.lost = x.proxy.DropReply(func(args []string) bool {
		enrols := slices.ContainsFunc(args, func(arg string) bool { return strings.HasSuffix(arg, "}:groups") }) // see groups_test.go
		if !isWork(args) || enrols {
			return false
		} else if !strings.HasPrefix(args[3], x.prefix+":") { // an earlier run's instance may repeat a revocation at any time
			return false
		}
		if !x.resendEarly { // on a slow machine, the client's read timeout may come first
			x.overtaking.Lock()
			defer x.overtaking.Unlock()
		}
		mu.Lock()
		defer mu.Unlock()
		if !slices.Contains(firstKeys, args[3]) {
			firstKeys = append(firstKeys, args[3])
		}
		return slices.Index(firstKeys, args[3]) == x.script-1
	}, func() {
		if !x.overtaken {
			return
		}
		x.overtaking.Lock()
		defer x.overtaking.Unlock()
		if err := between(); err != nil {
			x.t.Errorf("the write in between: %v", err)
		}
	})
}

func (x *loss) happened() bool {
	select {
	case <-x.lost:
		return true
	default:
		return false
	}
}

// either returns what is expected without, or with, the write in between.
func either[T any](x *loss, alone, overtaken T) T {
	if x.overtaken {
		return overtaken
	}
	return alone
}

func (x *loss) loginAgain() error {
	return errorOf2(x.other.Conversations.Create(x.ctx, person(x.user)))
}

func errorOf2[T, U any](_ T, _ U, err error) error { return err }

func (x *loss) wantLive(want int) {
	x.t.Helper()
	live, err := x.other.Conversations.List(x.ctx, x.user)
	assert.OK(x.t, err)
	assert.Equal(x.t, "live conversations", len(live), want)
}

func (x *loss) wantNotices(want int64) {
	x.t.Helper()
	assert.Equal(x.t, "calls of OnEnd", x.notices.Load(), want)
}

func (x *loss) wantEnded(s session, want registry.Reason) {
	x.t.Helper()
	got, _ := registry.EndReason(assert.ErrorOf(x.other.Conversations.Peek(x.ctx, s.token)))
	assert.Equal(x.t, "why it ended", got, want)
}

func (x *loss) wantNote(s session, want string) {
	x.t.Helper()
	c, err := x.other.Conversations.Peek(x.ctx, s.token)
	assert.OK(x.t, err)
	got, _, err := note.Get(c)
	assert.OK(x.t, err)
	assert.Equal(x.t, "the note", got, want)
}

// pair logs in, and returns the conversation as each instance holds it.
func (x *loss) pair() (session, *registry.Conversation) {
	s := login(x.t, x.lossy, x.user)
	c, err := x.other.Conversations.Peek(x.ctx, s.token)
	assert.OK(x.t, err)
	return s, c
}

// write is a call of the API with its checks.
type write struct {
	// scripts is how many the call runs. Each in turn loses its reply.
	scripts int
	// decisive is the one that acts, after which another write can overtake it.
	decisive int
	run      func(*loss)
}

func (x *loss) run(t *testing.T, w write, prefix string, lossy, direct redis.UniversalClient) {
	x.t, x.ctx, x.prefix, x.user = t, t.Context(), prefix, newUser()
	cfg := registry.Config{Prefix: prefix, MaxPerUser: 2}
	x.other = open(t, direct, cfg)
	cfg.OnEnd = func(context.Context, registry.Notice) { x.notices.Add(1) }
	x.lossy = open(t, lossy, cfg)
	defer func() { // the write in between may not report to a test that has ended
		x.overtaking.Lock()
		defer x.overtaking.Unlock()
	}()
	w.run(x)
	if !x.happened() {
		t.Errorf("script %d lost no reply", x.script)
	}
}

func TestLostReplyTakesEffectOnce(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		proxy := redistest.StartProxy(t, d)
		clients := map[string]redis.UniversalClient{"default client": proxy.NewClient(t)}
		if _, single := d.(*redistest.Server); single { // a Cluster's nodes never retry by themselves
			opts := proxy.Options()
			opts.MaxRetries = -1
			clients["client without retries"] = redistest.NewClient(t, opts)
		}
		direct := d.NewClient(t)
		for clientName, client := range clients {
			for name, w := range writes {
				try := func(script int, overtaken bool) {
					x := &loss{proxy: proxy, script: script, overtaken: overtaken}
					t.Run(clientName+"/"+name+either(x, "", " overtaken"), func(t *testing.T) { x.run(t, w, newUser(), client, direct) })
				}
				for script := 1; script <= w.scripts; script++ {
					try(script, false)
				}
				try(w.decisive, true)
			}
		}
	})
}

// listenOnce logs out a conversation that expires, through the proxy. The first
// failures attempts fail. The write in between is a rival listener's work.
func listenOnce(x *loss, failures int) {
	s := login(x.t, x.other, x.user, registry.WithTimeouts(0, time.Millisecond))
	testenv.Eventually(x.t, "the expiry", func() bool { return assert.ErrorOf(x.other.Conversations.Peek(x.ctx, s.token)) != nil })
	handle := func(ctx context.Context, e registry.Ended) error {
		_ = x.logout(ctx, e)
		if e.ID == s.ID && e.Attempt <= failures {
			return errors.New("not yet")
		}
		return nil
	}
	// With this lease, a claim that its taker did not learn of would never come again.
	const lease = time.Hour
	var stopRival func()
	x.resendEarly = true // the rival may stand by until this listener gets on
	x.lose(func() error {
		stopRival = listen(x.t, expiry.Listener{Registry: x.other, Logout: handle, Lease: lease})
		_, c, err := x.other.Conversations.Create(x.ctx, person(x.user))
		if err == nil {
			err = x.other.Conversations.End(x.ctx, c.ID)
		}
		for err == nil && len(x.of(c.ID)) == 0 {
			time.Sleep(time.Millisecond)
			err = x.ctx.Err()
		}
		return err
	})
	stop := listen(x.t, expiry.Listener{Registry: x.lossy, Logout: handle, Lease: lease})
	testenv.Eventually(x.t, "the reply to be lost", x.happened)
	awaitNoBacklog(x.t, x.other)
	stop()
	if stopRival != nil {
		stopRival()
	}
	events := x.of(s.ID)
	assert.Equal(x.t, "deliveries", len(events), failures+1)
	for i, e := range events {
		assert.Equal(x.t, "the attempt", e.Attempt, i+1)
		assert.Equal(x.t, "data lost", e.DataLost, false)
	}
	x.wantNotices(1)
}

func TestLostRepliesUnderLoad(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		proxy := redistest.StartProxy(t, d)
		l := startLoad(t, d, terms{client: func() redis.UniversalClient { return proxy.NewClient(t) }})
		repeat(t, func() {
			for range 150 {
				select {
				case <-proxy.DropReply(redistest.Command("EVAL", "EVALSHA"), nil):
				case <-time.After(testenv.Patience):
					t.Fatal("the load has stopped writing")
				}
			}
			l.resumed()
		})
		l.finish()
	})
}

// What the promises leave open: with no answer at all, the caller cannot know.
func TestUnansweredLoginHoldsItsSeatUntilItEnds(t *testing.T) {
	t.Parallel()
	d := redistest.Start(t)
	proxy := redistest.StartProxy(t, d)
	cfg := registry.Config{MaxPerUser: 1, OnLimit: registry.Reject}
	lossy, other := open(t, proxy.NewClient(t), cfg), open(t, d.NewClient(t), cfg)
	lost := proxy.DropReply(redistest.Command("EVAL", "EVALSHA"), proxy.Blackhole)
	ctx, cancel := context.WithCancel(t.Context())
	go func() { <-lost; cancel() }()
	assert.Is(t, "the login", errorOf2(lossy.Conversations.Create(ctx, person("alice"))), context.Canceled)

	assert.Is(t, "the next login", errorOf2(other.Conversations.Create(t.Context(), person("alice"))), registry.ErrLimit)
	assert.OK(t, assert.ErrorOf(other.Conversations.EndUser(t.Context(), "alice")))
	login(t, other, "alice")
}
