// Package recall lets a call that has changed a conversation wait until no instance
// has the older state in memory. It does nothing unless some instance has a cache.
//
// An instance that holds or recalls anything blocks on an inbox of its own, a stream
// in Redis. A read that was sent at t and emptied the inbox lets it answer from memory
// until t plus a lease, if it first recorded the end of that lease in Redis. So a recall
// is over once the holder has confirmed it, or at the end that was on record when the
// recall reached the inbox.
package recall

import (
	"context"
	_ "embed"
	"log/slog"
	"regexp"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/record"
)

var (
	//go:embed lease.lua
	leaseSource string
	//go:embed extend.lua
	extendSource string
	//go:embed post.lua
	postSource string

	extendScript, postScript = leaseSource + extendSource, link.NewScript(leaseSource + postSource)
)

// Memory is what an instance answers from. Its methods must not block.
type Memory interface {
	// Drop forgets a conversation, and whatever a read under way will return for it.
	Drop(record.ID)
	DropAll()
}

type noMemory struct{}

func (noMemory) Drop(record.ID) {}
func (noMemory) DropAll()       {}

// Config is all needed.
type Config struct {
	Link                 *link.Link
	Keys                 *record.Keys
	Retention, OpTimeout time.Duration
	Logger               *slog.Logger
	// Recalled hears of each holder on another instance that was waited for.
	Recalled func(ctx context.Context, confirmed bool, took time.Duration)
}

// Office sends and receives one instance's recalls. It is safe for concurrent use.
type Office struct {
	Config
	// Memory may be set before the first call.
	Memory Memory

	opening chan struct{} // has an element while an inbox is being opened
	current atomic.Pointer[Inbox]

	mu      sync.Mutex
	waiting map[string]chan struct{} // by the ticket of a recall; closed by its confirmation
}

// NewOffice returns an Office that does nothing until it is used.
func NewOffice(cfg Config) *Office {
	return &Office{Config: cfg, Memory: noMemory{}, opening: make(chan struct{}, 1), waiting: map[string]chan struct{}{}}
}

// Inbox returns the inbox that is open, or nil.
func (o *Office) Inbox() *Inbox { return o.current.Load() }

func (o *Office) inUse() *Inbox {
	in := o.Inbox()
	if in != nil {
		in.Need(time.Now(), in.Name.Lease())
	}
	return in
}

// Open returns the inbox, which it opens if need be. It closes by itself.
func (o *Office) Open(ctx context.Context) (*Inbox, error) {
	if in := o.inUse(); in != nil {
		return in, nil
	}
	select {
	case o.opening <- struct{}{}:
		defer func() { <-o.opening }()
	case <-ctx.Done():
		return nil, link.Expired(ctx)
	}
	if in := o.inUse(); in != nil {
		return in, nil
	}
	// A call must have the time to wait out a lease.
	in := &Inbox{Name: NewHolder(o.OpTimeout / 2), office: o, opened: time.Now()}
	first, err := link.Do(ctx, o.Link, func(ctx context.Context) (mail, error) {
		return in.read(ctx, in.extension(in.Name.term(), in.ttl(), true), nil, false)
	})
	if err != nil {
		return nil, err
	}
	in.lease.Store(&lease{in.opened, make(chan struct{})})
	in.Need(time.Now(), in.Name.Lease())
	in.lifetime, in.end = context.WithCancel(context.Background())
	o.current.Store(in)
	go in.serve(first.history)
	return in, nil
}

func (o *Office) keyOf(h Holder, kind record.Kind) link.Key {
	return o.Keys.Of(record.ShardOf(string(h)), kind, string(h))
}

// leaseTTL keeps the end of a lease on record for as long as a conversation may name its holder.
func (o *Office) leaseTTL() time.Duration {
	return max(min(LongHold*longestKeep, o.Retention), 2*time.Second)
}

func millis(d time.Duration) string { return strconv.FormatInt(record.Millis(d), 10) }

const (
	// MaxHolders is the most instances that cache one conversation at a time.
	MaxHolders = 64
	// LongHold is the most renewal intervals for which they are recorded. One of them keeps
	// what it has read for one interval, and so for longestKeep at most.
	LongHold    = 4
	longestKeep = time.Minute

	holderLength = 8
	leaseStep    = 100 * time.Millisecond
)

// Holder names an inbox, and so one instance's cache for as long as that inbox lasts:
// a digit for its lease, and 42 random bits.
type Holder string

var holderNames = regexp.MustCompile(`^(\d[\w-]{7})+$`)

// NewHolder rounds the lease down to tenths of a second, from one to ten.
func NewHolder(lease time.Duration) Holder {
	return Holder(string(rune('0'+min(max(lease/leaseStep, 1), 10)-1)) + record.Random()[:holderLength-1])
}

// ParseHolders reads names that follow each other with nothing between.
func ParseHolders(names string) (holders []Holder, ok bool) {
	if len(names) > MaxHolders*holderLength || !holderNames.MatchString(names) {
		return nil, false
	}
	for ; names != ""; names = names[holderLength:] {
		holders = append(holders, Holder(names[:holderLength]))
	}
	return holders, true
}

// Lease is how long the holder may answer from memory after it last asked for recalls.
func (h Holder) Lease() time.Duration { return time.Duration(h[0]-'0'+1) * leaseStep }

// term is what Redis records of a lease. It is a little longer than the holder counts on, so that
// their clocks' rates may differ, and a little shorter than the lease, to leave a caller time for the rest.
func (h Holder) term() time.Duration { return h.Lease() * 19 / 20 }

// Held says who may have a conversation in memory, and for how much longer at most if
// they do not read it again.
type Held struct {
	ID      record.ID
	Holders []Holder
	Left    time.Duration
	// Ended says that the shard's list of unfinished recalls may have it.
	Ended bool
}

// ParseHeld reads the holders of a conversation, or its entry in a shard's list of
// unfinished recalls. It reports whether any may hold it at the time now.
func ParseHeld(id record.ID, stored string, now int64) (Held, bool) {
	if stored == "" {
		return Held{}, false
	}
	w := record.Split(stored)
	left := min(record.Duration(min(w.Number()-now, 1<<40)), longestKeep)
	holders, ok := ParseHolders(w.Next())
	return Held{ID: id, Holders: holders, Left: left}, ok && left > 0
}

// HeldAt returns the holders that a conversation had when it was read, if it had any.
func HeldAt(h *record.Head) (Held, bool) { return ParseHeld(h.ID, h.Holders, h.ReadAt().UnixMilli()) }
