//go:build unix

package faults

import (
	"cmp"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/cachetest"
)

type kind string

const (
	create  kind = "create"
	read    kind = "read"
	update  kind = "update"
	apply   kind = "apply"
	list    kind = "list"
	end     kind = "end"
	endUser kind = "end-user"
)

// call is one call of the API and its answer.
type call struct {
	kind          kind
	id            registry.ID
	user          string
	by            *cachetest.Probe // the instance, for a read or an end
	start, finish time.Time
	err           error
	mark          int64   // what a write wrote
	saw           []int64 // the marks that a read found
	hit           bool    // a read was answered from memory
}

// ledger holds every call and every logout of a load. Redis runs on the same
// machine, so its times can be set against those of the calls.
type ledger struct {
	groups map[string]*inbox // by name
	terms  terms

	callsMu sync.Mutex
	calls   []call
	recent  map[string][]session // by user
	// unreplicated are the spans whose writes a crashed master may have taken with it.
	unreplicated []span
}

type span struct{ from, to time.Time }

// tick is the grain of Redis's times.
const tick = time.Millisecond

func (l *ledger) record(c call) {
	c.finish = time.Now()
	l.callsMu.Lock()
	defer l.callsMu.Unlock()
	l.calls = append(l.calls, c)
}

func (l *ledger) offer(s session) {
	l.callsMu.Lock()
	defer l.callsMu.Unlock()
	if l.recent == nil {
		l.recent = map[string][]session{}
	}
	all := append(slices.Clone(l.recent[s.Identity.UserID]), s)
	l.recent[s.Identity.UserID] = all[max(len(all)-seatLimit, 0):]
}

// pick returns one of the user's latest sessions, which may have ended.
func (l *ledger) pick(user string, random *rand.Rand) (session, bool) {
	l.callsMu.Lock()
	defer l.callsMu.Unlock()
	recent := l.recent[user]
	if len(recent) == 0 {
		return session{}, false
	}
	return recent[random.IntN(len(recent))], true
}

// await waits for a conversation's logout in every group, and returns the default one's first.
func (l *ledger) await(t *testing.T, id registry.ID) registry.Ended {
	t.Helper()
	for _, logouts := range l.groups {
		logouts.await(t, id)
	}
	return l.groups["default"].of(id)[0]
}

// mayBeLost reports whether a failover may have undone what happened at some
// moment between from and to.
func (l *ledger) mayBeLost(from, to time.Time) bool {
	return slices.ContainsFunc(l.unreplicated, func(s span) bool { return !to.Add(tick).Before(s.from) && !from.After(s.to) })
}

// endings returns, for each conversation, the successful calls that must have ended it.
func (l *ledger) endings() map[registry.ID][]call {
	l.callsMu.Lock()
	defer l.callsMu.Unlock()
	endings, logins := map[registry.ID][]call{}, map[string][]call{}
	for _, c := range l.calls {
		switch {
		case c.err != nil:
		case c.kind == create:
			logins[c.user] = append(logins[c.user], c)
		case c.kind == end:
			endings[c.id] = append(endings[c.id], c)
		case c.kind == endUser:
			for _, login := range logins[c.user] {
				if login.finish.Before(c.start) {
					endings[login.id] = append(endings[login.id], c)
				}
			}
		}
	}
	return endings
}

// auditFinality checks, without trusting any logout, that no read opened what a call had ended.
// During a failover, that holds for the instance whose End it was.
func (l *ledger) auditFinality(t *testing.T) {
	endings, late := l.endings(), 0
	for _, r := range l.calls {
		for _, e := range endings[r.id] {
			if r.kind != read || !r.start.After(e.finish) {
				continue
			}
			if late++; r.err == nil && (r.by == e.by && e.kind == end || l.terms.lossy && !l.mayBeLost(r.start, r.finish) || !l.mayBeLost(e.start, e.finish)) {
				t.Errorf("a read of conversation %s succeeded %v after an %s", r.id, r.start.Sub(e.finish), e.kind)
			}
		}
	}
	if late == 0 {
		t.Error("no read followed an end, so the run shows too little")
	}
}

// audit checks the promises, once all conversations have ended and all calls
// and listeners have returned.
func (l *ledger) audit(t *testing.T) {
	t.Helper()
	byID, revocations := map[registry.ID][]call{}, map[string][]call{}
	failed := 0
	for _, c := range l.calls {
		if errors.Is(c.err, registry.ErrUnavailable) {
			failed++
		}
		switch {
		case c.kind == endUser:
			revocations[c.user] = append(revocations[c.user], c)
		case c.kind != list && (c.kind != create || c.err == nil):
			byID[c.id] = append(byID[c.id], c)
		}
	}
	for name, logouts := range l.groups {
		t.Run(name, func(t *testing.T) { l.auditGroup(t, logouts, byID, revocations) })
	}
	t.Logf("%d calls, %d unavailable; %d conversations", len(l.calls), failed, len(byID))
}

// auditGroup checks the calls against the logouts of one group.
func (l *ledger) auditGroup(t *testing.T, logouts *inbox, byID map[registry.ID][]call, revocations map[string][]call) {
	ends, repeated := l.auditLogouts(t, logouts)
	excused := 0
	for id, calls := range byID {
		login := calls[0]
		e, loggedOut := ends[id]
		switch {
		case l.mayBeLost(login.start, login.finish):
			excused++
		case !loggedOut:
			t.Errorf("conversation %s had no logout", id)
		default:
			for _, r := range revocations[login.user] {
				if r.start.After(login.finish) {
					calls = append(calls, r)
				}
			}
			l.auditEnd(t, e, calls)
			l.auditUpdates(t, e, calls)
			l.auditHits(t, e, logouts.began[id], calls)
		}
	}
	l.auditLimit(t, ends)
	if excused > len(byID)/4 {
		t.Errorf("%d of %d conversations began during a crash, so the run shows too little", excused, len(byID))
	}
	t.Logf("%d conversations begun during a crash; %d logouts, %d repeated", excused, len(ends), repeated)
}

// auditLogouts returns the lasting end of each conversation.
func (l *ledger) auditLogouts(t *testing.T, logouts *inbox) (ends map[registry.ID]registry.Ended, repeated int) {
	ends = map[registry.ID]registry.Ended{}
	for id, events := range logouts.events {
		last := slices.MaxFunc(events, func(a, b registry.Ended) int { return a.At.Compare(b.At) })
		ends[id], repeated = last, repeated+len(events)-1
		if len(events) > 1 && !l.terms.outage {
			t.Errorf("conversation %s had %d logouts", id, len(events))
		}
		for _, e := range events {
			if l.mayBeLost(e.At, e.At) {
				continue
			}
			if e.DataLost {
				t.Errorf("attempt %d at the logout of %s came without its data", e.Attempt, id)
			}
			if !e.At.Equal(last.At) || e.Reason != last.Reason {
				t.Errorf("conversation %s ended twice: %s at %v, and %s at %v", id, e.Reason, e.At, last.Reason, last.At)
			}
		}
	}
	return ends, repeated
}

// auditEnd checks that every answer agrees with the moment of the end.
func (l *ledger) auditEnd(t *testing.T, e registry.Ended, calls []call) {
	for _, c := range calls {
		ending := c.kind == end || c.kind == endUser
		saidEnded := ending && c.err == nil || errors.Is(c.err, registry.ErrNotFound)
		switch {
		case l.mayBeLost(c.start, c.finish):
		case saidEnded && c.finish.Before(e.At):
			t.Errorf("a %s gave %v for conversation %s, which lived %v longer", c.kind, c.err, e.ID, e.At.Sub(c.finish))
		case c.hit && e.Reason != registry.ReasonIdle && e.Reason != registry.ReasonLifetime: // for auditHits
		case !ending && c.err == nil && c.start.After(e.At.Add(tick)):
			t.Errorf("a %s of conversation %s succeeded %v after its end (%s)", c.kind, e.ID, c.start.Sub(e.At), e.Reason)
		}
	}
}

// auditUpdates checks that each update took effect once, and that later reads saw it.
func (l *ledger) auditUpdates(t *testing.T, e registry.Ended, calls []call) {
	if e.DataLost {
		return // auditLogouts has judged that
	}
	times := map[int64]int{}
	for _, mark := range contents(t, e.Conversation) {
		times[mark]++
	}
	for _, c := range calls {
		if c.kind != update {
			continue
		}
		lasting := c.err == nil && !l.mayBeLost(c.start, c.finish)
		if n := times[c.mark]; n > 1 || n == 0 && lasting || n == 1 && errors.Is(c.err, registry.ErrNotFound) {
			t.Errorf("an update of conversation %s gave %v, and took effect %d times", e.ID, c.err, n)
		}
		for _, r := range calls {
			if lasting && r.kind == read && r.err == nil && r.start.After(c.finish) && !slices.Contains(r.saw, c.mark) {
				t.Errorf("a read of conversation %s missed an earlier update", e.ID)
			}
		}
	}
}

// auditLimit counts each user's conversations at every moment, by the times in
// their logouts and so without trusting the index that enforces the limit.
func (l *ledger) auditLimit(t *testing.T, ends map[registry.ID]registry.Ended) {
	type change struct {
		at    time.Time
		seats int
	}
	changes := map[string][]change{}
	for _, e := range ends {
		if user := e.Identity.UserID; !e.DataLost && !l.mayBeLost(e.Created, e.Created) {
			changes[user] = append(changes[user], change{e.Created, +1}, change{e.At, -1})
		}
	}
	for user, list := range changes {
		slices.SortFunc(list, func(a, b change) int { return cmp.Or(a.at.Compare(b.at), a.seats-b.seats) })
		seats := 0
		for _, c := range list {
			if seats += c.seats; seats > seatLimit {
				t.Errorf("%s had %d conversations at %v", user, seats, c.at)
			}
		}
	}
}
