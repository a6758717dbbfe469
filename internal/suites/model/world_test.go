package model

import "slices"

// fault is a set of kinds of fault.
type fault uint8

const (
	loss        fault = 1 << iota // of a request, a reply or a confirmation
	refusal                       // a call cannot use streams: Redis is full, or the ACL forbids it
	eviction                      // of the inbox, or of its closed mark
	failover                      // which undoes a post or a removal; or the inbox is trimmed
	callerCrash                   // or the call gives up
	holderCrash                   // before any call has started
	lateCrash                     // of the holder, at any time
)

func (m *moves) ofTime() {
	if m.longestDelay > 0 && slices.ContainsFunc(m.from.calls[:], func(c call) bool { return !c.idle() }) {
		return // delay is measured with callers that lose no time themselves
	}
	s := m.add("time", "passes")
	r, h := &s.redis, &s.holder
	if r.ttl == 1 {
		r.setInbox(nothing)
	}
	for _, t := range [...]*ticks{&r.deadline, &r.hold, &r.ttl, &h.lease, &h.poll.lease, &h.kept.life} {
		t.countDown()
	}
	if h.kept.life == 0 {
		h.kept = record{}
	}
	if m.has(holdFromSend) {
		h.fill.found.life.countDown()
		if h.fill.at == fillSent && m.hold != forever {
			h.fill.age = min(h.fill.age+1, m.hold)
		}
	}
	for i := range s.calls {
		c := &s.calls[i]
		c.timer.countDown()
		c.lapse.countDown()
		if m.longestDelay > 0 && c.recalling() && h.poll.at == dead {
			c.delayed++
		}
	}
}

// may reports whether a fault of this kind can still happen.
func (m *moves) may(kind fault) bool { return m.faults&kind != 0 && m.from.faults < m.maxFaults }

func (m *moves) fault(who, what string) *state {
	s := m.add(who, what)
	s.faults++
	return s
}

func (m *moves) ofFaults() {
	r, p := m.from.redis, m.from.holder.poll
	if m.may(eviction) && r.inbox != nothing {
		m.fault("Redis", "evicts the inbox").redis.setInbox(nothing)
	}
	if m.may(failover) && r.removed && r.inbox != stream {
		s := m.fault("Redis", "fails over, and has the inbox again")
		s.redis.setInbox(stream)
		s.redis.removed = false
	}
	if m.may(loss) && p.at >= firstCommand && p.at <= pollAnswered {
		m.fault("holder", "gets no reply from its inbox, and sends the read again").holder.poll = poll{at: firstCommand, lease: p.lease, handled: p.handled}
		m.fault("holder", "gets no reply from its inbox, and closes").holder.close()
	}
	if p.at != dead && (m.may(lateCrash) || m.may(holderCrash) && m.from.calls == [3]call{}) {
		m.fault("holder", "dies").holder = holder{poll: poll{at: dead}}
	}

	for i, who := range m.names {
		c := m.from.calls[i]
		if m.may(failover) && r.messages&allOf(i) != 0 {
			m.fault(who, "has its recall lost in a failover").redis.messages &^= allOf(i)
		}
		if m.may(callerCrash) && c.at != notStarted && c.at != over {
			m.fault(who, "dies").calls[i] = call{at: over}
		}
		if m.may(refusal) && c.at == posting {
			m.fault(who, "is refused XADD").calls[i].at = removing
		}
		// A lost request is sent again, which is a delay. After a lost reply, it runs twice.
		switch {
		case !m.may(loss):
		case c.confirmation:
			m.fault(who, "has its confirmation lost").calls[i].confirmation = false
		case c.at == posting && r.inbox == stream:
			m.fault(who, "posts a recall, and gets no reply").post(i)
		case c.at == removing && r.inbox == stream:
			m.fault(who, "runs remove.lua, and gets no reply").remove()
		}
	}
}
