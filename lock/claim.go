package lock

import (
	"crypto/rand"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/rollcall/rollcall/registry"
)

// claim is one caller's bid for a lock, or its hold on it. All is in the attribute's name:
//
//	rollcall.lock DEADLINE RANDOM NAME
//
// No name is used twice, so a removal, however late it arrives, cannot hit another's claim.
// And no claim needs the codec or the key ring to be read.
type claim = registry.Attr[bool]

const claimPrefix = "rollcall.lock "

func newClaim(name string, deadline time.Time) claim {
	return claim(fmt.Sprintf("%s%d %s %s", claimPrefix, deadline.UnixMilli(), rand.Text(), name))
}

// view is what a snapshot says of one lock.
type view struct {
	snapshot *registry.Conversation
	now      time.Time // Redis's
	// live is the claims on this lock, and takenFor how long until the first lapses.
	live     []claim
	takenFor time.Duration
	// lapsed is what dead holders have left, of any lock.
	lapsed []claim
}

func viewOf(c *registry.Conversation, name string) view {
	v := view{snapshot: c, now: c.Created.Add(c.Age()), takenFor: longestLease}
	for _, attribute := range c.AttributeNames() {
		rest, isClaim := strings.CutPrefix(attribute, claimPrefix)
		if !isClaim {
			continue
		}
		deadline, rest, _ := strings.Cut(rest, " ")
		_, claimed, _ := strings.Cut(rest, " ")
		millis, err := strconv.ParseInt(deadline, 10, 64)
		if left := time.UnixMilli(millis).Sub(v.now); err != nil || left <= 0 {
			v.lapsed = append(v.lapsed, claim(attribute))
		} else if claimed == name {
			v.live, v.takenFor = append(v.live, claim(attribute)), min(v.takenFor, left)
		}
	}
	return v
}
