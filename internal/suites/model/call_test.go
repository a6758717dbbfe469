package model

type callKind string

const (
	write    callKind = "write"     // or a rotation, an edit, a change of roles or a renewal
	ownWrite callKind = "own write" // by the holder's instance
	end      callKind = "end"
	listener callKind = "listener"
)

// call is one that changes the conversation, or a listener that has claimed its logout. A
// command and its reply are one step: a late reply only puts off the next.
type call struct {
	at      callStep
	version version // that it returns for
	lapse   ticks   // errand.lapse
	timer   ticks
	waited  bool
	// confirmation is on its way, through the caller's own inbox.
	confirmation bool
	// delayed is for how long it has been at work with the holder dead.
	delayed ticks
}

type callStep uint8

const (
	notStarted callStep = iota
	dropping
	posting
	waiting
	looking
	removing
	sleeping
	lookingAgain
	marking
	strikingOff
	over
)

func (c call) recalling() bool { return c.at >= posting && c.at <= marking }

// idle reports whether the call has nothing to do until time passes.
func (c call) idle() bool { return c.at == notStarted || c.at == over || c.timer > 0 }

func (m *moves) ofCall(i int) {
	c, r, who := m.from.calls[i], m.from.redis, m.names[i]
	if c.recalling() && c.lapse == 0 {
		m.finish(i, holdLapsed)
	}
	switch c.at {
	case notStarted:
		if !m.inTurn || i == 0 || m.from.calls[i-1].at == over {
			m.start(i)
		}
	case dropping:
		m.finish(i, "drops its own copy, and returns").holder.drop()

	// Office.ask
	case posting:
		switch {
		case r.inbox == stream:
			s := m.add(who, "posts a recall")
			s.post(i)
			s.calls[i].at, s.calls[i].timer = waiting, m.wait(waitForLease)
		case r.inbox == nothing && c.waited && m.has(oneWaitIsEnough):
			m.finish(i, wentWithInbox)
		default:
			m.add(who, "finds no inbox to post to").calls[i].at = removing
		}
	case waiting:
		if c.confirmation {
			m.finish(i, confirmed)
		}
		if c.timer == 0 {
			m.add(who, "stops waiting for a confirmation").calls[i].at = looking
		}
	case looking:
		if r.messages&latestOf(i) != 0 || !m.has(lookForRecall) {
			m.finish(i, outwaited)
		} else {
			next := &m.add(who, askedAgain).calls[i]
			next.at, next.waited = posting, true
		}

	// Office.cutOff
	case removing:
		if r.inbox == closedMark {
			m.finish(i, foundClosed)
			break
		}
		s := m.add(who, "runs remove.lua")
		s.remove()
		if s.calls[i].at, s.calls[i].timer = sleeping, m.wait(waitInCutOff); !m.has(waitBeforeMark) {
			s.redis.setInbox(closedMark)
		}
	case sleeping:
		if c.timer == 0 {
			m.add(who, "wakes").calls[i].at = lookingAgain
		}
	case lookingAgain:
		if r.inbox == stream && m.has(lookForInbox) {
			m.add(who, cameBack).calls[i].at = removing
		} else {
			m.add(who, "takes the inbox to be gone").calls[i].at = marking
		}
	case marking:
		if s := m.finish(i, cutOff); r.inbox == nothing {
			s.redis.setInbox(closedMark)
		}

	case strikingOff:
		s := m.add(who, "strikes the conversation off the list")
		s.redis.listed, s.calls[i].at = false, over
	case over:
	}
}

// start is a call's script, or Store.ReadClaimed. A script that is sent again repeats its
// receipt, which is the same as a late reply.
func (m *moves) start(i int) {
	r, kind, who := m.from.redis, m.calls[i], m.names[i]
	var s *state
	held := r.hold > 0
	switch {
	case kind == listener && !r.live():
		s, held = m.add(who, "claims the logout, and reads the holders"), held && m.has(listenersRecall)
	case kind == end && !r.live():
		s, held = m.add(who, foundEnded), held && r.listed
	case kind == listener || !r.live():
		return
	default:
		s = m.add(who, "runs its script")
		s.redis.version++
		s.redis.ended, s.redis.listed = kind == end, kind == end && held && m.has(unfinishedList)
	}
	s.calls[i] = call{at: posting, version: s.redis.version, lapse: r.hold}
	if !held {
		m.returns(s, i)
		s.calls[i].at = over
	} else if kind == ownWrite {
		s.calls[i].at = dropping
	}
}

// finish adds the step with which Office.Recall returns nil.
func (m *moves) finish(i int, how string) *state {
	s := m.add(m.names[i], how)
	m.returns(s, i)
	return s
}

func (m *moves) returns(s *state, i int) {
	if m.calls[i] == listener {
		s.handlerStarted = true
	} else {
		s.returned = max(s.returned, s.calls[i].version)
	}
	if s.calls[i] = (call{at: over}); m.calls[i] == end || m.calls[i] == listener {
		s.calls[i].at = strikingOff
	}
}

func (m *moves) wait(which safeguard) ticks {
	if m.has(which) {
		return lease
	}
	return 0
}

func (s *state) post(call int) {
	s.redis.messages.supersede(call)
	s.holder.poll.seen.supersede(call)
	s.holder.poll.handled.supersede(call)
	s.redis.messages |= latestOf(call)
}

func (s *state) remove() {
	s.redis.removed = s.redis.removed || s.redis.inbox == stream
	s.redis.setInbox(nothing)
}

// Steps that a scenario can be asked to reach.
const (
	confirmed     = "gets the confirmation, and returns"
	outwaited     = "takes its recall to be still there, and returns"
	askedAgain    = "finds its recall gone"
	wentWithInbox = "finds the inbox gone too, and returns"
	holdLapsed    = "sees the hold lapse, and returns"
	cutOff        = "marks the inbox closed, and returns"
	foundClosed   = "finds the closed mark, and returns"
	cameBack      = "finds the inbox back"
	foundEnded    = "finds the conversation ended, and reads the list"
	overtaken     = "discards the reply to HGETALL, which a drop has overtaken"
)
