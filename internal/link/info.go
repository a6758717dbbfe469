package link

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

// Memory is what a master says of its memory.
type Memory struct {
	// PerShard is its maxmemory divided by its shards, or 0 if there is no limit or it does not say.
	PerShard int64
	// Evicts holds unless it is known to drop no key when it is full, and to have dropped none lately.
	Evicts bool
}

// A section of INFO is asked for as calls need it, so an idle instance asks nothing.
type section int

const memorySection, replicationSection section = 0, 1

var sectionNames = [...]string{"memory", "replication"}

// inquiries holds the latest of each section, for one master.
type inquiries [len(sectionNames)]atomic.Pointer[Inquiry]

// Inquiry is one INFO command, which all calls share for a while.
type Inquiry struct {
	asked    time.Time
	last     answer // to an earlier one
	done     atomic.Bool
	finished chan struct{}

	// These may be read once done is set. After an error, answer is the last one.
	answer answer
	err    error
}

type answer struct {
	at        time.Time
	memory    Memory
	evictedAt time.Time // when the policy was last seen to evict
	history   string
	since     time.Time // when that was first heard
	replicas  int       // that are connected
}

// AskMemory does not wait, so that the question can travel beside another call.
func (l *Link) AskMemory(key Key) *Inquiry { return l.inquire(key, memorySection, time.Second) }

// Memory waits for the answer, unless there is one from the last three seconds.
func (q *Inquiry) Memory(ctx context.Context) Memory { return q.latest(ctx, 3*time.Second).memory }

// Memory returns what the master of key has lately said of its memory.
func (l *Link) Memory(ctx context.Context, key Key) Memory { return l.AskMemory(key).Memory(ctx) }

// History returns a name that changes when the master of key is replaced or restarts. It was
// asked at most maxAge ago.
func (l *Link) History(ctx context.Context, key Key, maxAge time.Duration) (string, error) {
	q := l.inquire(key, replicationSection, maxAge)
	if !q.await(ctx) {
		return "", Expired(ctx)
	}
	return q.answer.history, q.err
}

// HistoryAt returns what History would have given at a recent time, or "" if that is not known.
func (l *Link) HistoryAt(key Key, at time.Time) string {
	if q := l.latestOf(key, replicationSection).Load(); q != nil {
		if a := q.known(); a.since.Before(at) {
			return a.history
		}
	}
	return ""
}

// Replicated reports whether any master has been seen to have, or to have had, a replica.
// It is false behind a wrapper, where each shard has to be asked by itself.
func (l *Link) Replicated() bool { return l.replicated.Load() }

// latest waits for the answer, unless the last one is still good.
func (q *Inquiry) latest(ctx context.Context, goodFor time.Duration) *answer {
	if q.asked.Sub(q.last.at) >= goodFor {
		q.await(ctx)
	}
	return q.known()
}

func (q *Inquiry) known() *answer {
	if q.done.Load() {
		return &q.answer
	}
	return &q.last
}

func (q *Inquiry) await(ctx context.Context) bool {
	if !q.done.Load() {
		select {
		case <-q.finished:
		case <-ctx.Done():
		}
	}
	return q.done.Load()
}

func (l *Link) latestOf(key Key, s section) *atomic.Pointer[Inquiry] {
	if n := l.owners[key.Shard].Load(); n != nil && l.cluster != nil {
		return &n.inquiries[s]
	} else if l.single != nil || l.Wrapped() && s == memorySection {
		return &l.inquiries[0][s]
	}
	return &l.inquiries[key.Shard][s]
}

func (l *Link) inquire(key Key, s section, maxAge time.Duration) *Inquiry {
	latest := l.latestOf(key, s)
	last := latest.Load()
	if last != nil && (time.Since(last.asked) < maxAge || !last.done.Load()) {
		return last
	}
	q := &Inquiry{asked: time.Now(), finished: make(chan struct{}), last: answer{memory: Memory{Evicts: true}}}
	if last != nil {
		q.last = last.answer
	}
	q.answer = q.last
	if !latest.CompareAndSwap(last, q) {
		return latest.Load()
	}
	go func() {
		defer close(q.finished)
		defer q.done.Store(true)
		q.err = l.retry(Urgent(context.Background()), key, func(ctx context.Context, n *node) error { return q.ask(ctx, l, n, key, s) })
	}()
	return q
}

// INFO has no key to route it by, so without a node a script asks.
const infoScript = `return redis.call('INFO', ARGV[1])`

var errReplica = errors.New("the server has become a replica")

func (q *Inquiry) ask(ctx context.Context, l *Link, n *node, key Key, s section) error {
	cmd := redis.NewCmd(ctx, "info", sectionNames[s])
	if n == nil {
		cmd = redis.NewCmd(ctx, "eval", infoScript, 1, key.Name, sectionNames[s])
	}
	if err := l.write(ctx, n, cmd); err != nil && (!answered(err) || l.transient(err)) { // a refusal says nothing
		return err
	}
	text, _ := cmd.Text()
	field := func(name string) string {
		_, rest, _ := strings.Cut(text, "\n"+name+":")
		value, _, _ := strings.Cut(rest, "\r")
		return value
	}
	if field("role") == "slave" {
		return errReplica
	}
	a := &q.answer
	a.at, a.replicas = q.asked, strings.Count(text, ",state=online,")
	// A master that does not say may have changed, so it counts as new twice a minute.
	if history := cmp.Or(field("master_replid"), fmt.Sprint(q.asked.Unix()/30)); history != a.history {
		a.history, a.since = history, time.Now()
	}
	if n != nil && (field("repl_backlog_active") == "1" || l.sentinel()) {
		l.replicated.Store(true)
	}

	policy := field("maxmemory_policy")
	limit, err := strconv.ParseInt(field("maxmemory"), 10, 64)
	safe := policy == "noeviction" || err == nil && limit == 0
	if !safe && policy != "" {
		a.evictedAt = time.Now()
	}
	// What has lost its index by then is found out at its next renewal, within a minute.
	a.memory = Memory{Evicts: !safe || time.Since(a.evictedAt) < time.Minute}
	if limit > 0 {
		owners, _ := l.ownersNow(ctx) // a shard counts unless it is known to be elsewhere
		owners = slices.DeleteFunc(owners, func(c *redis.Client) bool { return n != nil && c != nil && c != n.client })
		a.memory.PerShard = limit / int64(max(len(owners), 1))
	}
	return nil
}
