package model

import (
	"flag"
	"testing"
)

var deep = flag.Bool("deep", false, "also search the large scenarios")

var (
	refills = scenario{
		calls: []callKind{write}, fills: true, faults: loss, maxFaults: 1,
		reaches: []string{hit, hitAfterChange, confirmed, outwaited, askedAgain, overtaken},
	}
	ownWrites = scenario{calls: []callKind{ownWrite}, fills: true, reaches: []string{hitAfterChange, overtaken}}
	deadlines = scenario{
		calls: []callKind{write, listener}, fills: true, hold: 2, deadline: 3,
		reaches: []string{hitAfterChange, holdLapsed, handlerStarts},
	}
	lostInbox = scenario{
		calls: []callKind{write}, faults: eviction | refusal, maxFaults: 1, expires: true,
		reaches: []string{hit, cutOff, foundClosed, wentWithInbox},
	}
	twoCutOffs = scenario{calls: []callKind{write, write}, faults: refusal, maxFaults: 1, reaches: []string{hit, cutOff, foundClosed}}
	lostRecall = scenario{
		calls: []callKind{write}, faults: failover, maxFaults: 2, expires: true,
		reaches: []string{confirmed, outwaited, askedAgain},
	}
	undoneRemoval = scenario{calls: []callKind{write}, faults: refusal | failover, maxFaults: 2, reaches: []string{cameBack, cutOff}}
	repeatedEnd   = scenario{calls: []callKind{end, end}, faults: callerCrash, maxFaults: 1, reaches: []string{foundEnded, confirmed, outwaited}}
	orphanedEnd   = scenario{calls: []callKind{end, listener}, faults: callerCrash, maxFaults: 1, reaches: []string{handlerStarts, confirmed}}
	deadHolder    = scenario{
		calls: []callKind{write, end}, faults: holderCrash, maxFaults: 1, expires: true, longestDelay: lease,
		reaches: []string{outwaited, wentWithInbox, cutOff, foundClosed},
	}
	// If it has removed the recall and not yet confirmed it, it is asked once more.
	dyingHolder = scenario{calls: []callKind{write}, faults: lateCrash, maxFaults: 1, expires: true, longestDelay: 2 * lease, reaches: []string{askedAgain}}
	// The closed mark speaks for what the holder reads later, too.
	lateRefill = scenario{calls: []callKind{write, write}, inTurn: true, fills: true, faults: refusal, maxFaults: 1}
)

func holds(t *testing.T, scenarios map[string]scenario) {
	for name, sc := range scenarios {
		t.Run(name, func(t *testing.T) {
			r := search(sc)
			if t.Logf("%d states", r.states); r.breach != "" {
				t.Fatalf("\n%s", r.trace)
			}
			for _, goal := range sc.reaches {
				if !r.reached[goal] {
					t.Errorf("no run has this: %s", goal)
				}
			}
		})
	}
}

func breaks(t *testing.T, sc scenario, want string) {
	t.Helper()
	r := search(sc)
	if t.Logf("%d states\n%s", r.states, r.trace); r.breach != want {
		t.Errorf("the search found %q, want %q", r.breach, want)
	}
}

func TestTheProtocolKeepsP9InEveryState(t *testing.T) {
	holds(t, map[string]scenario{
		"refills": refills, "own writes": ownWrites, "deadlines": deadlines, "lost inbox": lostInbox,
		"two cut-offs": twoCutOffs, "lost recall": lostRecall, "undone removal": undoneRemoval,
		"repeated end": repeatedEnd, "orphaned end": orphanedEnd, "dead holder": deadHolder, "dying holder": dyingHolder,
	})
	if *deep {
		holds(t, largeScenarios())
	}
}

func TestTheProtocolFailsWithoutAnyOneSafeguard(t *testing.T) {
	for _, c := range []struct {
		without safeguard
		in      scenario
		want    string
	}{
		{waitForLease, refills, staleRead},
		{leaseFromSend, refills, staleRead},
		{dropCounter, refills, staleRead},
		{dropCounter, ownWrites, staleRead},
		{holdFromSend, deadlines, staleRead},
		{capAtDeadline, deadlines, pastDeadline},
		{existsAfterRead, lostInbox, staleRead},
		{waitInCutOff, lostInbox, staleRead},
		{waitBeforeMark, twoCutOffs, staleRead},
		{stillAStream, lateRefill, staleRead},
		{lookForRecall, lostRecall, staleRead},
		{dropAfterLapse, lostRecall, staleRead},
		{lookForInbox, undoneRemoval, staleRead},
		{unfinishedList, repeatedEnd, staleRead},
		{listenersRecall, orphanedEnd, earlyHandler},
		{oneWaitIsEnough, deadHolder, longWait},
	} {
		t.Run(string(c.without), func(t *testing.T) {
			c.in.without = c.without
			breaks(t, c.in, c.want)
		})
	}
}

// A call cannot tell this from a dead holder's inbox that has expired, and to wait again
// would double the delay after every crash.
func TestAFailoverAndThenALostInboxWithinOneLeaseAreBeyondTheProtocol(t *testing.T) {
	breaks(t, scenario{calls: []callKind{write}, faults: failover | eviction, maxFaults: 2}, staleRead)
}

func largeScenarios() map[string]scenario {
	const usual = loss | refusal | eviction | callerCrash | lateCrash
	return map[string]scenario{
		"late refill":  lateRefill,
		"late undoing": {calls: []callKind{write, write}, inTurn: true, fills: true, faults: refusal | failover, maxFaults: 2},
		"two changes":  {calls: []callKind{write, end}, fills: true, faults: usual, maxFaults: 1},
		"three calls":  {calls: []callKind{end, end, listener}, faults: usual, maxFaults: 1},
		"failovers":    {calls: []callKind{write, end}, faults: failover | loss | callerCrash, maxFaults: 2},
		"both leases":  {calls: []callKind{write, listener}, fills: true, faults: usual | failover, maxFaults: 1, expires: true, hold: 3, deadline: 5},
		"a dead third": {calls: []callKind{write, end, listener}, faults: holderCrash, maxFaults: 1, expires: true, longestDelay: lease},
	}
}
