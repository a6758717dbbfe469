package main

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/registry"
)

// ledger sets the logouts that should come against those that did.
type ledger struct {
	// skew is Redis's clock less ours.
	skew   time.Duration
	groups int

	mu       sync.Mutex
	entries  map[delivery]*entry
	pending  int // expected and not delivered
	latest   time.Time
	lags     []time.Duration
	wrong    int
	examples []string
}

// delivery is one conversation's logout in one group.
type delivery struct {
	id    registry.ID
	group int
}

// logout is what an event says, or should.
type logout struct {
	user   string
	reason registry.Reason
	visits int
}

// anyReason is expected when a call to end a conversation raced its deadline.
const anyReason registry.Reason = "any"

func (want logout) matches(got logout) bool {
	if want.reason == anyReason {
		want.reason = got.reason
	}
	return want == got
}

type entry struct {
	want, got  logout
	expected   bool
	deliveries int
}

func newLedger(groups int) *ledger { return &ledger{groups: groups, entries: map[delivery]*entry{}} }

// setClock goes by the quickest of a few exchanges, as one may have to connect
// first. The added round-trip time falls on the reply alone.
func (l *ledger) setClock(ctx context.Context, client redis.UniversalClient, added time.Duration) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	quickest := time.Hour
	for range 8 {
		sent := time.Now()
		theirs, err := client.Time(ctx).Result()
		if err != nil {
			return err
		}
		if took := time.Since(sent); took < quickest {
			quickest, l.skew = took, theirs.Sub(sent)-(took-added)/2
		}
	}
	return nil
}

// now is Redis's time.
func (l *ledger) now() time.Time { return time.Now().Add(l.skew) }

// entry needs l.mu.
func (l *ledger) entry(d delivery) *entry {
	if l.entries[d] == nil {
		l.entries[d] = &entry{}
	}
	return l.entries[d]
}

// expect may come before or after the event.
func (l *ledger) expect(id registry.ID, want logout) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for group := range l.groups {
		e := l.entry(delivery{id, group})
		if !e.expected && e.deliveries == 0 {
			l.pending++
		}
		e.want, e.expected = want, true
	}
}

// logout notes a call of a listener's handler.
func (l *ledger) logout(group int, ended registry.Ended) {
	n, _, err := visits.Get(ended.Conversation)
	if err != nil || ended.DataLost {
		l.wrongf("the logout of %s came without its data (%v)", ended.ID, err)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	e := l.entry(delivery{ended.ID, group})
	if e.deliveries++; e.deliveries == 1 {
		e.got = logout{ended.Identity.UserID, ended.Reason, n}
		l.latest = time.Now()
		l.lags = append(l.lags, max(l.now().Sub(ended.At), 0))
		if e.expected {
			l.pending--
		}
	}
}

func (l *ledger) wrongf(format string, args ...any) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.noteWrong(format, args...)
}

// noteWrong needs l.mu.
func (l *ledger) noteWrong(format string, args ...any) {
	if l.wrong++; len(l.examples) < 5 {
		l.examples = append(l.examples, fmt.Sprintf(format, args...))
	}
}

// await returns when all expected logouts have come, or when none has for a
// while after the last deadline. It returns the time of the latest.
func (l *ledger) await(ctx context.Context, lastDeadline time.Time) (time.Time, error) {
	const patience = 5 * time.Second
	for {
		l.mu.Lock()
		pending, latest := l.pending, l.latest
		l.mu.Unlock()
		if pending == 0 || time.Since(latest) > patience && time.Since(lastDeadline) > patience {
			return latest, nil
		}
		if !link.Sleep(ctx, 20*time.Millisecond) {
			return latest, ctx.Err()
		}
	}
}

// takeLags returns the lags since it was last called.
func (l *ledger) takeLags() []time.Duration {
	l.mu.Lock()
	defer l.mu.Unlock()
	lags := l.lags
	l.lags = nil
	return lags
}

// summarise adds the outcome to rep.
func (l *ledger) summarise(rep *report) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for d, e := range l.entries {
		if e.expected {
			rep.Logouts.Expected++
		}
		rep.Logouts.Duplicated += max(e.deliveries-1, 0)
		switch {
		case e.deliveries == 0:
			rep.Logouts.Missed++
		case !e.expected:
			l.noteWrong("%s was logged out as %s in the group %s, and had not ended", d.id, e.got.reason, groupName(d.group))
		case !e.want.matches(e.got):
			l.noteWrong("the logout of %s in the group %s said %v, not %v", d.id, groupName(d.group), e.got, e.want)
		}
	}
	rep.WrongAnswers += l.wrong
	rep.Examples = append(rep.Examples, l.examples...)
}
