package record

import (
	"slices"
	"time"
)

// maxIssued is how many tokens with a [Term] a conversation has. It is well below maxTokens, so they push no other token out.
const maxIssued = 16

// Term is what a token has that was issued for a time, beside the conversation's others. Its successors
// inherit it. Times are Unix milliseconds, and zero for none.
type Term struct{ Expires, FirstUse int64 }

func (t Term) pack() string {
	if t == (Term{}) {
		return ""
	}
	var p packer
	p.number(t.Expires)
	p.number(t.FirstUse)
	return string(p)
}

func (u *unpacker) term() Term {
	t := Term{u.number(), u.number()}
	u.expect(t.Expires > 0)
	return t
}

// TermOf returns the zero value for any other token.
func (c *Credentials) TermOf(h Hash) Term {
	if i := c.find(h); i >= 0 {
		return c.tokens[i].term
	}
	return Term{}
}

// Issue adds a token for a time, or extends it. It is no better than the token like, unless that is zero: it
// has its grant, and ends no later. Issue reports false if like opens the conversation no more.
func (c *Credentials) Issue(h, like Hash, now time.Time, lasts time.Duration) bool {
	t := credential{hash: h, term: Term{now.UnixMilli() + Millis(lasts), c.TermOf(h).FirstUse}}
	if like != (Hash{}) {
		i := c.find(like)
		if i < 0 || c.tokens[i].over(now) {
			return false
		}
		model := c.tokens[i]
		if model.state != Current {
			t.state, t.grant, t.until = Superseded, model.grant, model.until
		}
		if model.term.Expires != 0 {
			t.term.Expires = min(t.term.Expires, model.term.Expires)
		}
	}
	room := maxIssued - 1
	for i, old := range slices.Backward(c.tokens) {
		switch {
		case old.term == (Term{}):
		case old.hash.equal(h) || old.over(now) || room == 0:
			c.tokens = slices.Delete(c.tokens, i, i+1)
		default:
			room--
		}
	}
	c.add(t)
	return true
}
