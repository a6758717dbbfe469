package model

type holder struct {
	lease ticks // left since Inbox.asked
	kept  record
	fill  fill
	poll  poll
}

type record struct {
	version version
	life    ticks
}

// fill is a read of the conversation, from Cache.Miss to Miss.Found.
type fill struct {
	at        fillStep
	age       ticks
	found     record
	overtaken bool // the drop counter has moved
}

type fillStep uint8

const (
	noFill fillStep = iota
	fillSent
	fillAnswered
)

// poll is a round of Inbox.serve.
type poll struct {
	at            pollStep
	lease         ticks // that it would give, counted from its send
	handled, seen recalls
}

type pollStep uint8

const (
	betweenPolls pollStep = iota
	firstCommand
	secondCommand
	thirdCommand
	pollAnswered
	closing
	closed
	dead
)

func (h *holder) drop() { h.kept, h.fill.overtaken = record{}, h.fill.at != noFill }

// close is Inbox.close, up to the mark.
func (h *holder) close() { *h = holder{poll: poll{at: closing}} }

func (m *moves) ofCache() {
	const who = "holder"
	h, r := m.from.holder, m.from.redis
	if !m.fills || h.poll.at >= closing {
		return
	}
	if r.hold == 0 && r.live() {
		s := m.add(who, "runs hold.lua")
		if s.redis.hold = m.hold; m.has(capAtDeadline) {
			s.redis.hold = min(m.hold, r.deadline)
		}
	}
	switch h.fill.at {
	case noFill:
		m.add(who, "misses, and sends HGETALL").holder.fill.at = fillSent
	case fillSent:
		f := &m.add("Redis", "runs HGETALL").holder.fill
		switch f.at, f.age = fillAnswered, 0; {
		case !r.live() || r.hold <= h.fill.age:
			*f = fill{} // nothing to keep
		case r.hold == forever:
			f.found = record{r.version, forever}
		default:
			f.found = record{r.version, r.hold - h.fill.age}
		}
	case fillAnswered:
		if h.fill.overtaken && m.has(dropCounter) {
			m.add(who, overtaken).holder.fill = fill{}
		} else {
			next := &m.add(who, "keeps the reply to HGETALL").holder
			next.kept, next.fill = h.fill.found, fill{}
		}
	}
}

func (m *moves) ofInbox() {
	const who = "holder"
	p := m.from.holder.poll
	switch p.at {
	case betweenPolls:
		m.add(who, "sends a read of its inbox").holder.poll = poll{at: firstCommand, lease: lease, handled: p.handled}
	case firstCommand, secondCommand:
		if (p.at == firstCommand) == m.has(existsAfterRead) {
			m.xread()
		} else {
			m.pexpire()
		}
	case thirdCommand:
		if m.from.redis.inbox == closedMark && m.has(stillAStream) {
			m.add("Redis", "refuses the last XDEL, and the holder closes").holder.close()
		} else {
			m.add("Redis", "runs the last XDEL").holder.poll.at++
		}
	case pollAnswered:
		m.handle()
	case closing:
		s := m.add(who, "marks its inbox closed")
		s.redis.setInbox(closedMark)
		s.holder.poll.at = closed
	case closed, dead:
	}
}

// A failed read closes the inbox at once here. Until its reply arrives, the code is in the
// state that the model has while the command is put off.
func (m *moves) xread() {
	if m.from.redis.inbox == closedMark {
		m.add("Redis", "refuses XREAD, and the holder closes").holder.close()
		return
	}
	s := m.add("Redis", "runs XDEL and XREAD") // which takes a missing key for an empty stream
	p := &s.holder.poll
	s.redis.messages &^= p.handled
	p.at, p.handled, p.seen = p.at+1, 0, s.redis.messages
}

func (m *moves) pexpire() {
	if m.from.redis.inbox == nothing {
		m.add("Redis", "finds no key for PEXPIRE, and the holder closes").holder.close()
		return
	}
	s := m.add("Redis", "runs PEXPIRE")
	if s.holder.poll.at++; s.redis.inbox == stream && m.expires {
		s.redis.ttl = inboxTTL
	}
}

// handle is one step, as the code drops first and extends the lease last.
func (m *moves) handle() {
	p, what := m.from.holder.poll, "gets no recall, and extends its lease"
	if p.seen != 0 {
		what = "gets a recall, drops, confirms, and extends its lease"
	}
	s := m.add("holder", what)
	h := &s.holder
	if p.seen != 0 || h.lease == 0 && m.has(dropAfterLapse) {
		h.drop()
	}
	for i := range s.calls {
		if c := &s.calls[i]; p.seen&allOf(i) != 0 && c.recalling() {
			c.confirmation = true
		}
	}
	if h.lease, h.poll = p.lease, (poll{handled: p.seen}); !m.has(leaseFromSend) {
		h.lease = lease
	}
}
