package model

// The model has one conversation, one holder under one name, and up to three calls. Holders
// do not affect each other, and one that takes a new name starts from nothing.
//
// Any step may be put off for any number of ticks: that is delay, and a paused process.
// Clocks run at one rate, so the margins of the code have no counterpart. The published ends
// and the drop after a shard has moved are left out, as P9 must not need them. Redis keeps
// what it has acknowledged of the conversation, but not of the inbox. A record is kept for
// as long as its hold lasts; the code may let go sooner, at the next renewal.

// ticks is a time that is left, or has passed. No state has the time of day, so the search
// ends though time does not.
type ticks int8

const (
	lease    ticks = 2
	inboxTTL       = lease + lease/2
	forever  ticks = 100
)

func (t *ticks) countDown() {
	if *t > 0 && *t != forever {
		*t--
	}
}

// version counts the changes of the conversation.
type version uint8

type state struct {
	redis  redis
	holder holder
	calls  [3]call

	faults         uint8   // so far
	returned       version // the latest that a call has returned for
	handlerStarted bool
}

type redis struct {
	version  version
	ended    bool
	deadline ticks
	hold     ticks // the field q names the holder for so long
	listed   bool  // in the shard's unfinished recalls

	inbox    inboxKey
	ttl      ticks
	messages recalls
	removed  bool // by remove.lua, which a failover may undo
}

// inboxKey is what the key of the holder's inbox has.
type inboxKey uint8

const (
	stream inboxKey = iota
	nothing
	closedMark
)

func (r *redis) live() bool { return !r.ended && r.deadline > 0 }

func (r *redis) setInbox(to inboxKey) { r.inbox, r.ttl, r.messages = to, 0, 0 }

// recalls is a set of messages. Of each call, it tells the latest from any earlier ones.
type recalls uint8

func latestOf(call int) recalls { return 1 << (2 * call) }
func allOf(call int) recalls    { return 3 << (2 * call) }

// supersede comes before a call posts again.
func (m *recalls) supersede(call int) {
	if *m&latestOf(call) != 0 {
		*m = *m&^latestOf(call) | latestOf(call)<<1
	}
}

// serves is Cache.Get. That looks at the lease and then at the table, and whatever can reach
// the table between the two can here reach it within the same tick.
func (h *holder) serves() bool { return h.lease > 0 && h.kept.life > 0 }

// The invariants, each named for its breach.
const (
	staleRead    = "a read that starts now sees a state older than a change that has returned"
	pastDeadline = "an entry outlives the conversation's deadline"
	earlyHandler = "a logout handler has started, and the holder still serves the conversation"
	longWait     = "a dead holder has delayed a call for too long"
)

// breach returns the invariant that s breaks, or "".
func (sc *scenario) breach(s *state) string {
	switch serves := s.holder.serves(); {
	case serves && s.holder.kept.version < s.returned:
		return staleRead
	case serves && s.redis.deadline == 0:
		return pastDeadline
	case serves && s.handlerStarted:
		return earlyHandler
	}
	for _, c := range s.calls {
		if c.delayed > sc.longestDelay {
			return longWait
		}
	}
	return ""
}

// safeguard is a part of the protocol that a scenario can leave out.
type safeguard string

const (
	waitForLease    safeguard = "the wait for the lease"
	waitInCutOff    safeguard = "the wait after removing an inbox"
	waitBeforeMark  safeguard = "the wait before marking an inbox closed"
	leaseFromSend   safeguard = "counting the lease from the send"
	holdFromSend    safeguard = "counting the hold from the send"
	capAtDeadline   safeguard = "ending a hold by the deadline"
	dropCounter     safeguard = "the drop counter"
	existsAfterRead safeguard = "checking after the read that the inbox exists"
	stillAStream    safeguard = "checking that what exists is not the closed mark"
	dropAfterLapse  safeguard = "dropping everything after a gap between leases"
	lookForRecall   safeguard = "the look whether a recall is still there"
	lookForInbox    safeguard = "the look whether a removed inbox is still gone"
	oneWaitIsEnough safeguard = "not waiting again for an inbox that went with the recall"
	unfinishedList  safeguard = "the list of unfinished recalls"
	listenersRecall safeguard = "the listener's recall"
)
