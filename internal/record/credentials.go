package record

import (
	"cmp"
	"slices"
	"time"
)

// TokenState is what a token is to a conversation.
type TokenState int64

// The states of a token. The first three are stored.
const (
	// Current opens the conversation with all that it has.
	Current TokenState = iota
	// Unseen is a successor that no client has shown yet. Its response may have been lost.
	Unseen
	// Superseded has a successor. It still opens the conversation, and gains nothing.
	Superseded
	// Retired was one of the conversation's, and opens it no more.
	Retired
	// Unknown never was.
	Unknown
)

// Opens reports whether a token in this state opens its conversation, if that is live.
func (s TokenState) Opens() bool { return s < Retired }

const (
	// maxTokens is how many tokens may be in each stored state: more than a page sends at once.
	maxTokens = 64
	// maxRetired has room for all the families and lone tokens that there can be.
	maxRetired = 4 * maxTokens
)

// Credentials decides what each token opens, and keeps promise P10: a token works until one
// of its successors has been seen, and for a grace after that. The first successor to be
// seen becomes the current token, and the other successors are superseded with the old token.
// Only a step-up outranks that: it can still follow a rotation, within the grace.
type Credentials struct {
	// Grant is the conversation's: that of the current tokens, or of the latest successor.
	Grant Grant

	tokens  []credential // oldest first
	retired []Hash       // of families, and of tokens whose family is not known
}

// credential is one token that opens the conversation. Times are Unix milliseconds.
type credential struct {
	hash  Hash
	state TokenState
	grant Grant // zero if it has the conversation's
	// inFamily says that its family is among the retired, so it will be known without its hash.
	inFamily bool

	issued int64  // when a successor was made
	grace  int64  // how long others work once it has been seen
	repeat string // see Change.Repeat
	until  int64  // when it retires; 0 until another token has won
	term   Term

	unknown string // fields of a later release
}

// Access is what one token may do.
type Access struct {
	Hash  Hash
	State TokenState
	Grant Grant
	// Expires is that of the token's [Term], or see [Access.EndBy].
	Expires int64
	// InGrace says that another token has won, so this one soon retires.
	InGrace bool
	// New says that the first use of the token has yet to be recorded, by [Credentials.See].
	New  bool
	rank int // see [Credentials.Best]
}

// EndBy notes a deadline that is not the conversation's own, such as its parent's.
func (a *Access) EndBy(deadline time.Time) {
	a.Expires = min(cmp.Or(a.Expires, deadline.UnixMilli()), deadline.UnixMilli())
}

// Check tells what a token opens at a time. It compares hashes in constant time.
func (c *Credentials) Check(token string, now time.Time) Access {
	a := c.CheckHash(HashOf(token), now)
	if a.State == Unknown && slices.ContainsFunc(c.retired, familyOf(token).equal) {
		a.State = Retired
	}
	return a
}

// Best is Check for a client that has several tokens. It takes the latest successor, or else the token that lasts longest.
func (c *Credentials) Best(tokens []string, now time.Time) Access {
	best := c.Check(tokens[0], now)
	for _, token := range tokens[1:] {
		if a := c.Check(token, now); a.rank > best.rank || a.rank == best.rank && a.State < best.State {
			best = a
		}
	}
	return best
}

// CheckHash is Check, but may take a retired token for unknown.
func (c *Credentials) CheckHash(h Hash, now time.Time) Access {
	switch i := c.find(h); {
	case i >= 0 && !c.tokens[i].over(now):
		t := &c.tokens[i]
		return Access{h, t.state, cmp.Or(t.grant, c.Grant), t.term.Expires, t.inGrace(), t.state == Unseen || t.term.Expires != 0 && t.term.FirstUse == 0, t.rank(i)}
	case i >= 0 || slices.ContainsFunc(c.retired, h.equal):
		return Access{Hash: h, State: Retired}
	}
	return Access{Hash: h, State: Unknown}
}

func (c *Credentials) find(h Hash) int {
	return slices.IndexFunc(c.tokens, func(t credential) bool { return t.hash.equal(h) })
}

func (t *credential) inGrace() bool { return t.state == Superseded && t.until != 0 }

// rank is positive. i is the token's place in the list.
func (t *credential) rank(i int) int {
	switch {
	case t.state == Unseen:
		return 3 + 3*maxTokens + i
	case t.state == Current:
		return 3 + i
	case t.inGrace():
		return 1
	}
	return 2
}

func (t *credential) over(now time.Time) bool {
	return t.until != 0 && t.until <= now.UnixMilli() || t.term.Expires != 0 && t.term.Expires <= now.UnixMilli()
}

// Add makes a token current, beside any others that are.
func (c *Credentials) Add(h Hash) { c.add(credential{hash: h}) }

// AddSuperseded adds a token whose successor has been seen, and that works until a time.
func (c *Credentials) AddSuperseded(h Hash, until int64) {
	c.add(credential{hash: h, state: Superseded, until: max(until, 1)})
}

// Change says how a successor differs from its predecessor.
type Change struct {
	Grant Grant
	// Grace is how long other tokens work once the successor has been seen. With none,
	// they stop at once.
	Grace time.Duration
	// Narrows takes the rights that Grant lacks from earlier successors too.
	Narrows bool
	// Repeat, unless it is empty, names the request of a step-up. See [Credentials.Twin].
	Repeat string
	// Event is for the trail. A twin adds none.
	Event Event
}

// Succeed returns a successor for a token.
func (c *Credentials) Succeed(token string, change Change, now time.Time) string {
	c.freezeSuccessors(change.Grant)
	for i := range c.tokens {
		if t := &c.tokens[i]; t.state == Current {
			t.state = Superseded
		} else if t.state == Unseen && change.Narrows && t.grant != (Grant{}) {
			t.grant.Rights, t.grant.OwnRoles = t.grant.Rights.within(change.Grant.Rights), true
		}
	}
	c.setGrant(change.Grant)
	next := c.issue(token, credential{state: Unseen, issued: now.UnixMilli(), grace: Millis(change.Grace), repeat: change.Repeat})
	if change.Grace == 0 {
		c.See(HashOf(next), now)
	}
	return next
}

// Twin answers the repeat of a change that was made since a time, unless its successor has been
// superseded. It returns a token that shares the fate of that change's successor, or "".
func (c *Credentials) Twin(token, repeat string, since time.Time) string {
	for _, t := range c.tokens {
		if repeat != "" && t.repeat == repeat && t.state != Superseded && t.issued >= since.UnixMilli() {
			return c.issue(token, t)
		}
	}
	return ""
}

// HasSuccessorSince reports whether a successor that was made since a time is still unseen.
func (c *Credentials) HasSuccessorSince(since time.Time) bool {
	return slices.ContainsFunc(c.tokens, func(t credential) bool { return t.state == Unseen && t.issued >= since.UnixMilli() })
}

// issue adds a token of the same family as token.
func (c *Credentials) issue(token string, t credential) string {
	c.remember(familyOf(token))
	if known := c.find(HashOf(token)); known >= 0 {
		c.tokens[known].inFamily, t.term = true, cmp.Or(c.tokens[known].term, t.term)
	}
	next := nextToken(token)
	t.hash, t.inFamily = HashOf(next), true
	c.add(t)
	return next
}

// See records that a client has shown a token. If that was unseen, it is now the current
// one, and the grace of all others begins.
func (c *Credentials) See(h Hash, now time.Time) {
	at := c.find(h)
	if at < 0 || c.tokens[at].over(now) {
		return
	}
	seen := &c.tokens[at]
	if seen.term.Expires != 0 {
		seen.term.FirstUse = cmp.Or(seen.term.FirstUse, now.UnixMilli())
	}
	if seen.state != Unseen {
		return
	}
	grant, repeat, issued, until := cmp.Or(seen.grant, c.Grant), seen.repeat, seen.issued, now.UnixMilli()+seen.grace
	c.freezeSuccessors(grant)
	for i := range c.tokens {
		switch t := &c.tokens[i]; {
		case t.state == Current && t.term.Expires != 0 && !t.inFamily: // it was issued after the change
		case t == seen || t.state == Unseen && repeat != "" && t.repeat == repeat && t.issued == issued: // or its twin
			t.state, t.grant, t.grace, t.until = Current, Grant{}, 0, 0
		case t.state == Unseen && t.repeat != "" && repeat == "" && cmp.Or(t.grant, c.Grant).SameRights(grant):
			t.until = min(cmp.Or(t.until, until), until)
		default:
			t.state, t.until, t.grace, t.repeat = Superseded, min(cmp.Or(t.until, until), until), 0, ""
		}
		if c.tokens[i].repeat == "" {
			c.tokens[i].issued = 0
		}
	}
	c.setGrant(grant)
	c.retire(func(_ int, t credential) bool { return t.over(now) && t.term == Term{} }) // the next issue sees to the others
	c.trim(Superseded)
}

// FollowUser passes on a change of the user's rights.
func (c *Credentials) FollowUser(rights Rights) {
	for i, t := range c.tokens {
		if t.state == Unseen && t.grant != (Grant{}) {
			c.tokens[i].grant = t.grant.following(rights)
		}
	}
	c.setGrant(c.Grant.following(rights))
}

// freezeSuccessors lets each unseen token keep its grant, as the conversation gets the next.
func (c *Credentials) freezeSuccessors(next Grant) {
	for i, t := range c.tokens {
		if t.state == Unseen && t.grant == (Grant{}) && next != c.Grant {
			c.tokens[i].grant = c.Grant
		}
	}
}

// setGrant changes the conversation's grant. Superseded tokens lose what it lacks, and gain nothing.
func (c *Credentials) setGrant(next Grant) {
	for i := range c.tokens {
		if t := &c.tokens[i]; t.state == Superseded {
			if t.grant = cmp.Or(t.grant, c.Grant).Within(next); t.grant == next {
				t.grant = Grant{}
			}
		}
	}
	c.Grant = next
}

func (c *Credentials) add(t credential) {
	c.tokens = append(c.tokens, t)
	c.trim(t.state)
}

// trim retires the tokens in a state beyond the limit. It spares the first, and the newest.
func (c *Credentials) trim(state TokenState) {
	var in []int
	for i, t := range c.tokens {
		if t.state == state {
			in = append(in, i)
		}
	}
	if excess := len(in) - maxTokens; excess > 0 {
		c.retire(func(i int, _ credential) bool { return slices.Contains(in[1:1+excess], i) })
	}
}

func (c *Credentials) retire(which func(int, credential) bool) {
	kept := c.tokens[:0]
	for i, t := range c.tokens {
		if !which(i, t) {
			kept = append(kept, t)
		} else if !t.inFamily && t.term == (Term{}) {
			c.remember(t.hash)
		}
	}
	c.tokens = kept
}

func (c *Credentials) remember(h Hash) {
	if !slices.Contains(c.retired, h) {
		c.retired = append(c.retired[max(len(c.retired)+1-maxRetired, 0):], h)
	}
}

// withoutGrants returns what a tombstone keeps.
func (c *Credentials) withoutGrants() Credentials {
	bare := Credentials{retired: c.retired}
	for _, t := range c.tokens {
		bare.tokens = append(bare.tokens, credential{hash: t.hash, state: t.state, until: t.until})
	}
	return bare
}
