package model

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
)

// scenario says who takes part, and what may go wrong.
type scenario struct {
	calls     []callKind
	inTurn    bool // each call starts once the one before is over
	faults    fault
	maxFaults uint8
	// With fills, the holder starts with nothing, and reads and holds as often as it likes.
	// Without, it starts with the conversation in memory.
	fills bool
	// expires gives the inbox its TTL.
	expires bool
	// hold and deadline are forever unless they are set.
	hold, deadline ticks
	// longestDelay, if set, is for how long a dead holder may delay a call.
	longestDelay ticks

	without safeguard
	// reaches lists what must happen in some run, or the scenario shows nothing.
	reaches []string
}

func (sc *scenario) has(g safeguard) bool { return sc.without != g }

func (sc *scenario) first() state {
	s := state{redis: redis{deadline: sc.deadline}, holder: holder{lease: lease}}
	if !sc.fills {
		s.redis.hold, s.holder.kept.life = sc.hold, sc.hold
	}
	if sc.expires {
		s.redis.ttl = inboxTTL
	}
	return s
}

type step struct {
	who, what string
	to        state
}

// moves collects the steps that one state allows.
type moves struct {
	scenario
	names []string // of the calls
	from  state
	steps []step
}

// add returns a copy of the state, to be changed before add is called again.
func (m *moves) add(who, what string) *state {
	m.steps = append(m.steps, step{who, what, m.from})
	return &m.steps[len(m.steps)-1].to
}

func (m *moves) of(s state) []step {
	m.from, m.steps = s, m.steps[:0]
	for i := range m.calls {
		m.ofCall(i)
	}
	m.ofCache()
	m.ofInbox()
	m.ofTime()
	m.ofFaults()
	for i := range m.steps {
		m.forget(&m.steps[i].to)
	}
	return m.steps
}

// forget clears what no later step looks at, so that states which differ only there are one.
func (m *moves) forget(s *state) {
	s.redis.removed = s.redis.removed && m.faults&failover != 0 && s.faults < m.maxFaults
	for i := range m.calls {
		if c := &s.calls[i]; c.at >= removing {
			c.waited, c.confirmation = false, false
		}
	}
}

// States that a scenario can be asked to reach.
const (
	hit            = "a hit"
	hitAfterChange = "a hit after a change has returned"
	handlerStarts  = "a handler starts"
)

type result struct {
	states  int
	reached map[string]bool
	// breach is the first invariant found broken, and trace a shortest way there.
	breach, trace string
}

// search visits every state, breadth first, until one breaks an invariant.
func search(sc scenario) result {
	sc.hold, sc.deadline = cmp.Or(sc.hold, forever), cmp.Or(sc.deadline, forever)
	m := &moves{scenario: sc}
	for i, kind := range sc.calls {
		m.names = append(m.names, fmt.Sprint(kind, " ", i+1))
	}
	found, parents := []state{sc.first()}, []int32{0}
	seen, reached := map[state]bool{found[0]: true}, map[string]bool{}
	for i := 0; i < len(found); i++ {
		s := found[i]
		if breach := sc.breach(&s); breach != "" {
			var path []state
			for ; i > 0; i = int(parents[i]) {
				path = append(path, found[i])
			}
			slices.Reverse(path)
			return result{len(found), reached, breach, m.trace(found[0], path) + "and so " + breach}
		}
		switch {
		case s.holder.serves() && s.returned > 0:
			reached[hitAfterChange] = true
		case s.holder.serves():
			reached[hit] = true
		case s.handlerStarted:
			reached[handlerStarts] = true
		}
		for _, next := range m.of(s) {
			if slices.Contains(sc.reaches, next.what) {
				reached[next.what] = true
			}
			if !seen[next.to] {
				seen[next.to] = true
				found, parents = append(found, next.to), append(parents, int32(i))
			}
		}
	}
	return result{states: len(found), reached: reached}
}

func (m *moves) trace(from state, path []state) string {
	var text strings.Builder
	now := 0
	for _, to := range path {
		steps := m.of(from)
		if taken := steps[slices.IndexFunc(steps, func(s step) bool { return s.to == to })]; taken.who == "time" {
			now++
		} else {
			fmt.Fprintf(&text, "t=%d  %s %s\n", now, taken.who, taken.what)
		}
		from = to
	}
	return fmt.Sprintf("%st=%d  ", &text, now)
}
