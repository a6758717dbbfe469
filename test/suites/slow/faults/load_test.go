//go:build unix

package faults

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/history"
	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/cachetest"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

const (
	instanceCount = 3
	workersEach   = 2
	userPool      = 12
	seatLimit     = 3

	// marks lists the updates that a conversation has had. left and right are
	// only ever written together.
	marks = registry.Attr[[]int64]("marks")
	left  = registry.Attr[int64]("left")
	right = registry.Attr[int64]("right")
)

// terms says what a fault may cost. By default, no call may fail and no logout
// may come twice.
type terms struct {
	// outage lets any call give ErrUnavailable, and a logout come again.
	outage bool
	// refusable accepts a call's ErrUnavailable.
	refusable func(kind, error) bool
	// lossy lets Redis lose anything, so that only the finality of ends is judged.
	lossy bool
	// noCache is for a server on which no cache holds anything.
	noCache bool
	// noListeners leaves it to the test to call load.listen.
	noListeners bool
	// groups of listeners. Default: one.
	groups uint
	// history runs a history.Log on each instance too.
	history bool
	// client replaces the deployment's own.
	client func() redis.UniversalClient
}

// load is several instances that work on the same few users, and write down
// every answer.
type load struct {
	ledger
	t          *testing.T
	deployment redistest.Deployment
	instances  []*registry.Registry
	probes     [instanceCount]*cachetest.Probe
	successes  [instanceCount]atomic.Int64
	lastMark   atomic.Int64
	hits       atomic.Int64
	halt       func()
	listeners  []func()
	history    *history.Log
}

func startLoad(t *testing.T, d redistest.Deployment, terms terms) *load {
	t.Helper()
	t.Logf("-seed %d", *seed)
	l := &load{t: t, deployment: d}
	l.terms = terms
	var log testenv.Log
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("the instances logged:\n%.4000s", log.String())
		}
	})
	cfg := registry.Config{MaxPerUser: seatLimit, IdleTimeout: time.Minute, Logger: log.Logger()}
	if terms.outage {
		cfg.OpTimeout = time.Second
	}
	if terms.client == nil {
		terms.client = func() redis.UniversalClient { return d.NewClient(t) }
	}
	l.enrol(d)
	ctx, cancel := context.WithCancel(context.Background())
	var workers sync.WaitGroup
	for i := range instanceCount {
		cfg.CacheBytes = cacheBytes(t, i)
		reg := open(t, terms.client(), cfg)
		l.instances, l.probes[i] = append(l.instances, reg), cachetest.Attach(reg)
	}
	for i, reg := range l.instances {
		for j := range workersEach {
			w := worker{l, reg, l.probes[i], rand.New(rand.NewPCG(*seed, uint64(i*workersEach+j)))}
			workers.Go(func() {
				for link.Sleep(ctx, time.Duration(w.random.IntN(20))*time.Millisecond) {
					if w.step(context.WithoutCancel(ctx)) {
						l.successes[i].Add(1)
					}
				}
			})
		}
	}
	l.halt = func() { cancel(); workers.Wait() }
	t.Cleanup(l.halt)
	if !terms.noListeners {
		l.listen()
	}
	l.work()
	return l
}

func (*load) users() (users []string) {
	for i := range userPool {
		users = append(users, fmt.Sprint("regular", i))
	}
	return users
}

func (l *load) enrol(d redistest.Deployment) {
	names := []string{"default", "billing", "chat"}[:min(cmp.Or(*groups, l.terms.groups, 1), 3)]
	reg := open(l.t, d.NewClient(l.t), registry.Config{})
	l.groups = map[string]*inbox{}
	for _, name := range names {
		l.groups[name] = &enrol(l.t, reg, name).inbox
	}
	if l.terms.history {
		l.history = openHistory(l.t, reg, d.NewClient(l.t))
	}
}

// listen starts a listener of the default group on each instance, and of another group on two.
func (l *load) listen() {
	var lease time.Duration
	if l.terms.outage {
		lease = 2 * time.Second // a claim whose reply never came waits this long
	}
	for i, reg := range l.instances {
		if l.terms.history {
			log := assert.Must(history.New(reg, l.deployment.NewClient(l.t), history.Config{MaxPerUser: 100_000}))
			l.listeners = append(l.listeners, testenv.Background(l.t, log.Run))
		}
		for name, logouts := range l.groups {
			if name != []string{"", "billing", "chat"}[i] {
				l.listeners = append(l.listeners, listen(l.t, expiry.Listener{Registry: reg, Group: name, Logout: logouts.logout, Lease: lease}))
			}
		}
	}
}

// work waits until every instance has had some more calls succeed.
func (l *load) work() {
	l.t.Helper()
	var goals [instanceCount]int64
	for i := range goals {
		goals[i] = l.successes[i].Load() + 60
	}
	for i, goal := range goals {
		for n := l.successes[i].Load(); n < goal; n++ { // at any pace
			testenv.Eventually(l.t, fmt.Sprint("instance ", i, " to work"), func() bool { return l.successes[i].Load() > n })
		}
	}
}

// resumed checks that, on every master, each instance logs users in and that
// their expiry is followed by a logout.
func (l *load) resumed() {
	l.t.Helper()
	var ids []registry.ID
	for _, master := range l.deployment.Masters(l.t) {
		for _, reg := range l.instances {
			user := newUserOn(l.t, reg, master)
			testenv.Eventually(l.t, "a login on "+master.Addr(), func() bool {
				_, c, err := reg.Conversations.Create(l.t.Context(), person(user), brief())
				if err != nil {
					return false
				}
				// Until its client hears of a planned failover, an instance writes to the old master, and that login is lost.
				if master.Admin().Exists(l.t.Context(), keyOf(reg, user, "c:"+string(c.ID))).Val() == 0 {
					l.t.Logf("the login %s is not on %s", c.ID, master.Addr())
					return false
				}
				ids = append(ids, c.ID)
				return true
			})
		}
	}
	l.work()
	for _, id := range ids {
		l.await(l.t, id)
	}
}

// awaitEndsAgain waits until a new instance finds none of the conversations that calls have ended.
func (l *load) awaitEndsAgain() {
	l.t.Helper()
	reg := open(l.t, l.deployment.NewClient(l.t), registry.Config{})
	for id := range l.endings() {
		testenv.Eventually(l.t, "the end of "+string(id)+" to be made again", func() bool {
			return errors.Is(assert.ErrorOf(reg.Conversations.PeekID(l.t.Context(), id)), registry.ErrNotFound)
		})
	}
}

// finish ends what is left, waits for the logouts and judges the whole run.
func (l *load) finish() {
	l.t.Helper()
	if !l.terms.noCache {
		l.awaitCacheUse()
	}
	l.halt()
	reg := open(l.t, l.deployment.NewClient(l.t), registry.Config{})
	assert.OK(l.t, assert.ErrorOf(reg.Conversations.EndAll(l.t.Context())))
	awaitNoBacklog(l.t, reg)
	for _, stop := range l.listeners {
		stop()
	}
	l.auditFinality(l.t)
	if l.terms.lossy {
		return
	}
	l.audit(l.t)
	if l.terms.history {
		l.auditHistory()
	}

	for _, master := range l.deployment.Masters(l.t) {
		for _, key := range master.Admin().Keys(l.t.Context(), "rollcall:*").Val() {
			if key == rosterKey {
				continue
			}
			if strings.Contains(key, "}:u:") || master.Admin().PTTL(l.t.Context(), key).Val() == -1 {
				l.t.Errorf("%s is left after the last logout", key)
			}
		}
	}
}

type worker struct {
	*load
	reg    *registry.Registry
	probe  *cachetest.Probe
	random *rand.Rand
}

// step makes one call, and reports whether it succeeded.
func (w worker) step(ctx context.Context) bool {
	conversations := w.reg.Conversations
	user := w.users()[w.random.IntN(userPool)]
	s, known := w.pick(user, w.random)
	c := call{user: user, by: w.probe, start: time.Now()}
	if known {
		c.id = s.ID
	}
	switch n := w.random.IntN(100); {
	case n < 18 || !known:
		c.kind = create
		s, c.err = w.create(ctx, user)
		if c.err == nil {
			c.id = s.ID
			defer w.offer(s) // once the call is in the ledger
		}
	case n < 24:
		c.kind, c.err = end, conversations.End(ctx, s.ID)
	case n < 26:
		c.kind, c.err = endUser, assert.ErrorOf(conversations.EndUser(ctx, user))
	case n < 30:
		c.kind = list
		var live []*registry.Conversation
		if live, c.err = conversations.List(ctx, user); len(live) > seatLimit {
			w.t.Errorf("%s has %d conversations", user, len(live))
		}
	default:
		var conv *registry.Conversation
		if c, conv = w.read(ctx, w.probe, s); c.err != nil {
			break
		}
		if n >= 55 {
			w.note(c)
			c = w.write(ctx, conv, n < 90)
		} else {
			defer w.browse(ctx, s)
		}
	}
	w.note(c)
	if known && c.err == nil && (c.kind == update || c.kind == end || c.kind == endUser) {
		w.askCaches(ctx, s)
	}
	return c.err == nil
}

// note records a call, and checks its error.
func (w worker) note(c call) {
	w.record(c)
	if c.err != nil && !errors.Is(c.err, registry.ErrNotFound) && !w.terms.accept(c) {
		w.t.Errorf("%s of %s: %v", c.kind, c.user, c.err)
	}
}

func (w worker) read(ctx context.Context, on *cachetest.Probe, s session) (c call, conv *registry.Conversation) {
	c = call{kind: read, by: on, id: s.ID, user: s.Identity.UserID, start: time.Now()}
	if conv, c.hit, c.err = on.Read(ctx, s.token); c.err == nil {
		c.saw = contents(w.t, conv)
	}
	if c.hit {
		w.hits.Add(1)
	}
	return c, conv
}

func (w worker) create(ctx context.Context, user string) (session, error) {
	opts := []registry.Option{registry.WithAttributes(left.To(0), right.To(0))}
	switch w.random.IntN(5) {
	case 0:
		opts = append(opts, registry.WithTimeouts(0, 400*time.Millisecond))
	case 1: // renewed by nearly every read
		opts = append(opts, registry.WithTimeouts(400*time.Millisecond, 0))
	case 2:
		opts = append(opts, registry.WithKey("ticket of "+user))
	}
	token, c, err := w.reg.Conversations.Create(ctx, person(user), opts...)
	return session{c, token}, err
}

func (w worker) write(ctx context.Context, conv *registry.Conversation, isUpdate bool) call {
	c := call{kind: apply, id: conv.ID, user: conv.Identity.UserID, mark: w.lastMark.Add(1), start: time.Now()}
	if isUpdate {
		c.kind = update
		_, c.err = marks.Update(ctx, conv, func(old []int64) ([]int64, error) { return append(old, c.mark), nil })
	} else {
		c.err = conv.Apply(ctx, left.To(c.mark), right.To(c.mark))
	}
	return c
}

func (t terms) accept(c call) bool {
	return errors.Is(c.err, registry.ErrUnavailable) && (t.outage || t.refusable != nil && t.refusable(c.kind, c.err))
}

// contents returns a conversation's marks, and checks that no write is partial.
func contents(t *testing.T, c *registry.Conversation) []int64 {
	a, _, leftErr := left.Get(c)
	b, _, rightErr := right.Get(c)
	saw, _, marksErr := marks.Get(c)
	if err := cmp.Or(leftErr, rightErr, marksErr); err != nil || a != b {
		t.Errorf("conversation %s holds the halves of two writes, %d and %d (error: %v)", c.ID, a, b, err)
	}
	return saw
}
