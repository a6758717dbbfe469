//go:build unix

package faults

import (
	"context"
	"errors"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

// visitor starts an anonymous conversation with a cart, and shows its token so many times.
func visitor(t *testing.T, reg *registry.Registry, cart string, returns int, opts ...registry.Option) session {
	t.Helper()
	token, c, err := reg.Conversations.CreateAnonymous(t.Context(), append(opts, registry.WithAttributes(note.To(cart)))...)
	assert.OK(t, err)
	for range returns {
		assert.OK(t, assert.ErrorOf(reg.Conversations.Get(t.Context(), token)))
	}
	return session{c, token}
}

// isStored does not count as a return.
func isStored(t *testing.T, reg *registry.Registry, s session) bool {
	t.Helper()
	_, err := reg.Conversations.PeekID(t.Context(), s.ID)
	if !errors.Is(err, registry.ErrNotFound) {
		assert.OK(t, err)
	}
	return err == nil
}

// crawl runs a crawler n times, eight at once.
func crawl(t *testing.T, n int, once func(context.Context) error) {
	t.Helper()
	var left atomic.Int64
	left.Store(int64(n))
	assert.OK(t, store.Each(t.Context(), make([]struct{}, 8), func(ctx context.Context, _ struct{}) (err error) {
		for err == nil && left.Add(-1) >= 0 {
			err = once(ctx)
		}
		return err
	}))
}

// bytesIn is what Redis takes for the keys that match a pattern.
func bytesIn(t *testing.T, d redistest.Deployment, pattern string) (sum int) {
	const script = `local sum = 0
		for _, key in ipairs(redis.call('KEYS', ARGV[1])) do sum = sum + (redis.call('MEMORY', 'USAGE', key, 'SAMPLES', '0') or 0) end
		return sum`
	for _, master := range d.Masters(t) {
		n, err := master.Admin().Eval(t.Context(), script, nil, pattern).Int()
		assert.OK(t, err)
		sum += n
	}
	return sum
}

// startPage is a page that calls Start with opts, and then does something more.
func startPage(t *testing.T, reg *registry.Registry, then func(context.Context, *registry.Conversation) error, opts ...registry.Option) (http.Handler, *httpsession.Manager) {
	m, err := httpsession.New(reg, httpsession.Config{})
	assert.OK(t, err)
	return m.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		c, err := m.Start(w, r, opts...)
		if err == nil && then != nil {
			err = then(r.Context(), c)
		}
		if err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
		}
	})), m
}

func fetch(page http.Handler, jar webtest.Jar) error {
	if w := jar.Receive(webtest.Serve(page, jar.Request("/"))); w.Code != http.StatusOK {
		return errors.New(strconv.Itoa(w.Code) + " " + w.Body.String())
	}
	return nil
}

const smallRedis = 12 << 20

// floods are crawlers. Each stores more than a small Redis can hold.
var floods = map[string]func(*testing.T, *registry.Registry, int){
	"keeps no cookie": func(t *testing.T, reg *registry.Registry, masters int) {
		page, _ := startPage(t, reg, nil, registry.WithAttributes(note.To(strings.Repeat("x", 20<<10))))
		crawl(t, 700*masters, func(context.Context) error { return fetch(page, webtest.Jar{}) })
	},
	"writes": func(t *testing.T, reg *registry.Registry, masters int) {
		page, _ := startPage(t, reg, func(ctx context.Context, c *registry.Conversation) error {
			if err := note.Set(ctx, c, strings.Repeat("x", 80<<10)); !errors.Is(err, registry.ErrNotFound) { // it may have given way already
				return err
			}
			return nil
		})
		crawl(t, 200*masters, func(context.Context) error { return fetch(page, webtest.Jar{}) })
	},
	"follows a redirect": func(t *testing.T, reg *registry.Registry, masters int) {
		page, _ := startPage(t, reg, nil, registry.WithAttributes(note.To(strings.Repeat("x", 20<<10))))
		crawl(t, 700*masters, func(context.Context) error {
			jar := webtest.Jar{}
			return errors.Join(fetch(page, jar), fetch(page, jar))
		})
	},
	"is replaced": func(t *testing.T, reg *registry.Registry, masters int) { // a replaced visitor stays whole
		large := registry.WithAttributes(note.To(strings.Repeat("x", 20<<10)))
		crawl(t, 700*masters, func(ctx context.Context) error {
			_, c, err := reg.Conversations.CreateAnonymous(ctx, large)
			if err != nil {
				return err
			}
			return errorOf2(reg.Conversations.CreateAnonymous(ctx, registry.Replacing(c.ID), registry.WithAttributes(note.Unset())))
		})
	},
}

func TestAFloodOfVisitorsHarmsNobody(t *testing.T) {
	t.Parallel()
	for name, flood := range floods {
		for _, on := range []struct{ topology, policy string }{{"single", "noeviction"}, {"single", "volatile-lru"}, {"cluster", "volatile-lru"}} {
			if on.topology == "cluster" && name != "keeps no cookie" {
				continue
			}
			t.Run(name+" "+on.topology+" "+on.policy, func(t *testing.T) {
				t.Parallel()
				d := topologies[on.topology](t, "--maxmemory", strconv.Itoa(smallRedis), "--maxmemory-policy", on.policy)
				var log testenv.Log
				reg, masters := open(t, d.NewClient(t), registry.Config{Logger: log.Logger()}), len(d.Masters(t))
				// Package openid keeps a logout in such a conversation, whose loss would let a user back in.
				bystanders := []session{visitor(t, reg, "record", 0, registry.WithKey("logout"))}
				for range 30 {
					bystanders = append(bystanders, login(t, reg, newUser()), visitor(t, reg, "cart", 2))
				}
				first := visitor(t, reg, "cart", 0)

				flood(t, reg, masters)

				for _, s := range bystanders {
					assert.Equal(t, "a bystander is stored", isStored(t, reg, s), true)
				}
				if name == "keeps no cookie" { // the others may leave room for one so small
					assert.Equal(t, "a visitor who never came back is stored", isStored(t, reg, first), false)
				}
				assert.OK(t, note.Set(t.Context(), login(t, reg, newUser()).Conversation, "more"))
				visitor(t, reg, "there is room for a newcomer", 2)
				for _, master := range d.Masters(t) {
					assert.Equal(t, "evicted keys", master.Info("evicted_keys"), "0")
				}
				testenv.Eventually(t, "the report", func() bool { return log.Contains("what=new_visitors") })
			})
		}
	}
}

// The sizes are estimates, so this compares them with Redis's own, for the smallest visitors and their tombstones.
func TestSmallVisitorsStayWithinTheirShare(t *testing.T) {
	t.Parallel()
	const maxMemory = 6 << 20
	d := redistest.Start(t, "--maxmemory", strconv.Itoa(maxMemory))
	reg := open(t, d.NewClient(t), registry.Config{})
	var n atomic.Int64
	crawl(t, 6000, func(ctx context.Context) error {
		_, c, err := reg.Conversations.CreateAnonymous(ctx)
		if err == nil && n.Add(1)%4 == 0 {
			err = reg.Conversations.End(ctx, c.ID)
		}
		return err
	})
	if used := bytesIn(t, d, "*}:c:*") + bytesIn(t, d, "*}:visitors"); used > maxMemory/4 || used < maxMemory/10 {
		t.Errorf("visitors take %d bytes, and their share is %d", used, maxMemory/4)
	}
}

func TestOnlyReturningVisitorsPushOutReturningVisitorsAndTheIdlestGoFirst(t *testing.T) {
	t.Parallel()
	d := redistest.Start(t, "--maxmemory", strconv.Itoa(smallRedis))
	var ends atomic.Int64
	reg := open(t, d.NewClient(t), registry.Config{OnEnd: func(context.Context, registry.Notice) { ends.Add(1) }})
	cached, cart := open(t, d.NewClient(t), registry.Config{CacheBytes: 64 << 20}), strings.Repeat("x", 20<<10)

	idlest := visitor(t, reg, cart, 2)
	watch, cancel := reg.Conversations.Watch(t.Context(), idlest.Conversation)
	defer cancel()
	testenv.Eventually(t, "a cache to hold the visitor", func() bool {
		assert.OK(t, assert.ErrorOf(cached.Conversations.Get(t.Context(), idlest.token)))
		return d.Admin().HExists(t.Context(), keysOf(reg).Conversation(recordID(idlest)).Name, "q").Val()
	})
	assert.OK(t, assert.ErrorOf(cached.Conversations.Get(t.Context(), idlest.token)))
	lasting := visitor(t, reg, cart, 2, registry.WithTimeouts(time.Hour, 0))

	for isStored(t, reg, idlest) {
		assert.Equal(t, "the latest visitor is stored", isStored(t, reg, visitor(t, reg, cart, 2)), true)
	}
	assert.Is(t, "a read from the cache", assert.ErrorOf(cached.Conversations.Get(t.Context(), idlest.token)), registry.ErrNotFound)
	testenv.Eventually(t, "the watch to end", func() bool { return watch.Err() != nil })
	assert.Equal(t, "the visitor with a later deadline is stored", isStored(t, reg, lasting), true)
	assert.Equal(t, "calls of OnEnd", ends.Load(), 0)
}

func TestARenewalMovesAVisitorInTheIndex(t *testing.T) {
	t.Parallel()
	d := redistest.Start(t)
	reg := open(t, d.NewClient(t), registry.Config{IdleTimeout: 20 * time.Second, Retention: time.Second})
	s := visitor(t, reg, "cart", 2)
	key := keysOf(reg).Of(recordID(s).Shard(), record.Visitors, "").Name
	score := func() float64 { return d.Admin().ZRangeWithScores(t.Context(), key, -1, -1).Val()[0].Score }
	before := score()
	testenv.Eventually(t, "a renewal", func() bool {
		assert.OK(t, assert.ErrorOf(reg.Conversations.Get(t.Context(), s.token)))
		return score() > before+500
	})
	assert.Equal(t, "the visitor and the three totals", d.Admin().ZCard(t.Context(), key).Val(), 4)
}

func TestADamagedIndexOfVisitorsStopsNothing(t *testing.T) {
	t.Parallel()
	ctx, d := t.Context(), redistest.Start(t)
	reg := open(t, d.NewClient(t), registry.Config{})
	for name, damage := range map[string][]any{
		"another type":          {"SET", "x"},
		"a total that is large": {"ZADD", 1 << 40, "3"},
		"a member that is none": {"ZADD", 1 << 40, "3", int64(4<<48 - 1), "nonsense"},
	} {
		s := visitor(t, reg, "cart", 0)
		key := keysOf(reg).Of(recordID(s).Shard(), record.Visitors, "").Name
		assert.OK(t, d.Admin().Do(ctx, append([]any{damage[0], key}, damage[1:]...)...).Err())
		assert.Is(t, name, assert.ErrorOf(reg.Conversations.Get(ctx, s.token)), nil)
		assert.Equal(t, name+": the visitor is stored", isStored(t, reg, s), true)
		assert.Equal(t, name+": the total", d.Admin().ZScore(ctx, key, "3").Val(), 0)
		assert.Is(t, name, reg.Conversations.End(ctx, s.ID), nil)
	}
}

func TestOneVisitorCannotTakeAShardsWholeShare(t *testing.T) {
	t.Parallel()
	d := redistest.Start(t, "--maxmemory", strconv.Itoa(smallRedis))
	reg := open(t, d.NewClient(t), registry.Config{})
	s := visitor(t, reg, strings.Repeat("x", smallRedis/128-100), 2)
	assert.Equal(t, "the largest visitor is stored", isStored(t, reg, s), true)
	tooLarge := note.To(strings.Repeat("x", smallRedis/128))
	assert.Is(t, "CreateAnonymous", errorOf2(reg.Conversations.CreateAnonymous(t.Context(), registry.WithAttributes(tooLarge))), registry.ErrTooLarge)
	assert.Is(t, "Apply", s.Apply(t.Context(), tooLarge), registry.ErrTooLarge)
}

// A receipt of its own would outlast a visitor who gives way, and a quick crawler would fill Redis with those.
func TestANewVisitorsWriteLeavesNoKeyAndActsOnceIfItIsSentAgain(t *testing.T) {
	t.Parallel()
	d := redistest.Start(t)
	client, last := d.NewClient(t), &lastScript{}
	client.AddHook(last)
	reg := open(t, client, registry.Config{})
	s := visitor(t, reg, "cart", 0)
	assert.OK(t, note.Set(t.Context(), s.Conversation, "loads the script"), note.Set(t.Context(), s.Conversation, "earlier"))
	earlier := *last.args.Load()
	assert.OK(t, note.Set(t.Context(), s.Conversation, "later"), d.Admin().Do(t.Context(), earlier...).Err())
	got, _, err := note.Get(assert.Must(reg.Conversations.Get(t.Context(), s.token)))
	assert.OK(t, err)
	assert.Equal(t, "the value", got, "later")
	assert.Equal(t, "receipts", len(d.Admin().Keys(t.Context(), "*}:r:*").Val()), 0)
}

// lastScript is a hook that keeps the arguments of the latest script.
type lastScript struct{ args atomic.Pointer[[]any] }

func (*lastScript) DialHook(next redis.DialHook) redis.DialHook { return next }

func (l *lastScript) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error { l.note(cmd); return next(ctx, cmd) }
}

func (l *lastScript) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error { l.note(cmds...); return next(ctx, cmds) }
}

func (l *lastScript) note(cmds ...redis.Cmder) {
	for _, cmd := range cmds {
		if strings.HasPrefix(cmd.Name(), "eval") {
			l.args.Store(new(slices.Clone(cmd.Args())))
		}
	}
}

func TestAFullServerPutsOffMergingVisitors(t *testing.T) {
	t.Parallel()
	const other = registry.Attr[string]("other")
	d := redistest.Start(t)
	reg := open(t, d.NewClient(t), registry.Config{})
	var seen *registry.Conversation
	look, m := startPage(t, reg, func(_ context.Context, c *registry.Conversation) error { seen = c; return nil })
	start := func(attr registry.Attr[string], cookies, jar webtest.Jar) {
		page, _ := startPage(t, reg, nil, registry.WithAttributes(attr.To("set")))
		jar.Receive(webtest.Serve(page, cookies.Request("/")))
	}
	check := func(jar webtest.Jar) {
		t.Helper()
		onMasters(t, d, "CONFIG", "SET", "maxmemory", 1)
		assert.OK(t, fetch(look, jar), fetch(look, jar))
		onMasters(t, d, "CONFIG", "SET", "maxmemory", 0)
		assert.OK(t, fetch(look, jar), fetch(look, jar))
		assert.Equal(t, "the attributes", strings.Join(seen.AttributeNames(), " "), "note other")
	}

	jar := webtest.Jar{} // two first requests each start a visitor
	start(note, nil, jar)
	start(other, nil, jar)
	check(jar)

	jar = webtest.Jar{} // a request starts one while a login's response is on its way
	start(note, nil, jar)
	loggedIn := webtest.Serve(m.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		assert.OK(t, assert.ErrorOf(m.Login(w, r, person("alice"))))
	})), jar.Form("/", ""))
	start(other, jar, jar)
	jar.Receive(loggedIn)
	check(jar)
	assert.Equal(t, "the user", seen.Identity.UserID, "alice")
}

func recordID(s session) record.ID { return record.ID(s.ID) }
