package expiry

import (
	"context"
	"strings"
	"sync/atomic"
	"time"

	"github.com/rollcall/rollcall/internal/queue"
	"github.com/rollcall/rollcall/internal/record"
)

// One listener of a group leads: it follows the shards, and changes a shared value, the heartbeat, once a
// second. One that sees the heartbeat changed by another stands by, so the load on Redis does not grow with
// the number of instances. A leader that is failing or has no free handler beats with an empty value, and
// the next listener joins in. No promise depends on there being only one leader.
const (
	beatEvery = time.Second
	// silentFor is how long a heartbeat may stay the same before its leader counts as dead.
	silentFor = beatEvery * 3 / 2
	// beatLasts is how long a heartbeat is stored, and how long it proves that the subscription works.
	beatLasts = 3 * beatEvery
)

// beat is a heartbeat, and when this listener learnt of it.
type beat struct {
	value string
	at    time.Time
}

// pulse is what a listener knows of its group's heartbeat.
type pulse struct {
	changed, heard atomic.Pointer[beat]
}

func (p *pulse) note(value string) *beat {
	b := &beat{value, time.Now()}
	if last := p.changed.Load(); last == nil || last.value != value {
		p.changed.Store(b)
	}
	return b
}

// audible reports whether heartbeats arrive by subscription. If so, the announcements of scripts do too.
func (p *pulse) audible() bool {
	b := p.heard.Load()
	return b != nil && time.Since(b.at) < beatLasts
}

// ledByAnother takes the name with which this listener's heartbeats start.
func (p *pulse) ledByAnother(own string) bool {
	b := p.changed.Load()
	return b != nil && b.value != "" && !strings.HasPrefix(b.value, own) && time.Since(b.at) < silentFor
}

// hearBeat also learns of groups that have just started.
func (r *runner) hearBeat(g queue.Group, heartbeat string) {
	if g == r.group {
		r.pulse.heard.Store(r.pulse.note(heartbeat))
	} else if _, active := r.roster.Load().Find(g); !active {
		signal(r.rosterStale)
	}
}

// lead decides twice in each beat whether this listener leads or stands by.
func (r *runner) lead(ctx context.Context) {
	beats := false // at every second tick
	for tick := time.Tick(beatEvery / 2); ctx.Err() == nil; {
		led := r.isLed(ctx)
		if r.standingBy.Swap(led) && !led {
			r.common.wake() // it has kept no timer
		}
		if beats = !led && !beats; beats {
			r.beat(ctx)
		}
		select {
		case <-tick:
		case <-ctx.Done():
		}
	}
	if !r.standingBy.Load() {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), beatEvery/4)
		defer cancel()
		_ = r.queue.Beat(ctx, r.group, "", time.Millisecond) // the others would take over a moment later anyway
	}
}

func (r *runner) isLed(ctx context.Context) bool {
	if !r.pulse.audible() {
		ctx, cancel := context.WithTimeout(ctx, beatEvery/2)
		defer cancel()
		if heartbeat, err := r.queue.Sweeper(r.group).Get(ctx); err == nil {
			r.pulse.note(heartbeat)
		}
	}
	return r.pulse.ledByAnother(r.name)
}

func (r *runner) beat(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, beatEvery/2)
	defer cancel()
	heartbeat, ttl := "", time.Duration(0)
	if !r.behind.Swap(false) && !r.permits.exhausted() {
		heartbeat, ttl = r.name+record.Random(), beatLasts
	}
	_ = r.queue.Beat(ctx, r.group, heartbeat, ttl) // a failure only lets another listener join in
}
