package anchor

import (
	"cmp"
	"slices"
	"strings"
)

// Mark is a cookie in a chain that only one jar can follow. Its value has, in this order:
//
//   - a secret, which follows from the value of its parent. So parallel responses set the same cookie;
//   - when it was issued;
//   - when it was born, which is when its parent was issued;
//   - the jar's next when it was issued, which tells under which winner that was;
//   - its parent's tag;
//   - random text, so that the children of two jars differ;
//   - a MAC.
//
// The tag follows from the secret, and names the cookie. So no response can overwrite a secret.
type Mark struct{ Tag, Value string }

const (
	// TagLength is that of the part of a cookie's name which tells marks apart.
	TagLength = 8
	// These are characters too.
	secretLength, randomLength = 16, 12
	// maxMarks is how many of a request's marks have their MACs checked. A browser has three or so.
	maxMarks = 32
)

// Step returns how old a jar's newest mark is when it gets the next.
func Step(interval int64) int64 { return interval / 3 }

// genuine is a mark whose MAC is right.
type genuine struct {
	Mark
	secret, parent      string
	issued, born, under int64
}

func (a *Anchor) tagOf(secret string) string { return a.mac(TagLength, "tag", secret) }

func (a *Anchor) issue(j Jar, secret, parent string, born, now int64) Mark {
	value := secret + stamp(now) + stamp(born) + stamp(j.next) + cmp.Or(parent, strings.Repeat("-", TagLength)) + random(randomLength)
	return Mark{a.tagOf(secret), a.sign(value, "mark", j.host)}
}

func (a *Anchor) genuineOf(j Jar, marks []Mark) (found []genuine) {
	for _, m := range marks[max(len(marks)-maxMarks, 0):] { // a browser sends its newest last
		if value, ok := a.verify(m.Value, "mark", j.host); ok && m.Tag == a.tagOf(value[:secretLength]) {
			r := reader{rest: value}
			found = append(found, genuine{Mark: m, secret: r.take(secretLength), issued: r.stamp(), born: r.stamp(), under: r.stamp(), parent: r.take(TagLength)})
		}
	}
	return found
}

// HasNewer reports whether a mark says that it is younger than an age. A client that lies only gets no further mark.
func HasNewer(marks []Mark, age, now int64) bool {
	for _, m := range slices.Backward(marks) {
		r := reader{rest: m.Value}
		r.take(secretLength)
		if issued := r.stamp(); now-age < issued && issued <= now+clockSlack {
			return true
		}
	}
	return false
}

// clockSlack covers a read that was answered a moment before the one that issued a mark.
const clockSlack = 5000

// JarOf returns the jar that a request to a host must fit: the host's own, or else that of the login.
func (a *Anchor) JarOf(host string, marks []Mark) (_ Jar, fits bool) {
	j, has := a.jarOn(host)
	if !has {
		j = a.first
	}
	return j, a.fits(j, marks)
}

// fits reports whether a request has the winner, or a mark that was issued since. The second counts where an
// instance has an older winner than the browser, as after a failover.
func (a *Anchor) fits(j Jar, marks []Mark) bool {
	return j.winner == "" || slices.ContainsFunc(marks, j.isWinner) ||
		slices.ContainsFunc(a.genuineOf(j, marks), func(m genuine) bool { return m.under > j.born })
}

func (j Jar) isWinner(m Mark) bool {
	return j.winner != "" && len(m.Value) > secretLength && equal(m.Value[:secretLength], j.winner)
}

// Winner returns the cookie of a host's winner, for a response that also has the token.
func (a *Anchor) Winner(host string, issued int64) Mark {
	j, _ := a.jarOn(host)
	return a.issue(j, j.winner, "", j.born, issued)
}

// Elect returns the anchor with a new winner, if a request that fits j shows one.
//
// A mark can win once its child is a step old. The child was issued to a request that had the mark, so
// the browser has had the time to save it, however late it arrived. Winners are born an interval apart. That
// bounds the writes, and a thief cannot hold the owner's marks back by electing those which both jars have.
func (a Anchor) Elect(j Jar, marks []Mark, address string, now, interval int64) (_ Anchor, won bool) {
	shown, least := a.genuineOf(j, marks), j.next
	for _, m := range shown {
		if m.born >= least && slices.ContainsFunc(shown, func(child genuine) bool { return child.parent == m.Tag && now-child.issued >= Step(interval) }) {
			a, least, won = a.with(Jar{address, j.host, m.secret, m.born, m.born + interval}), m.born, true
		}
	}
	return a, won
}

// Offer returns the next mark for a request that fits j, and those of its marks that can never win.
func (a *Anchor) Offer(j Jar, marks []Mark, now int64) (next Mark, spent []Mark) {
	var newest genuine
	for _, m := range a.genuineOf(j, marks) {
		if m.issued > newest.issued {
			newest = m
		}
		if m.born < j.next && !j.isWinner(m.Mark) {
			spent = append(spent, m.Mark)
		}
	}
	next = a.issue(j, a.mac(secretLength, "child", j.host, newest.Value), newest.Tag, newest.issued, now)
	return next, slices.DeleteFunc(spent, func(m Mark) bool { return m.Tag == next.Tag })
}

// Foreign returns those of the marks that this conversation has not issued for a jar on the host.
func (a *Anchor) Foreign(host string, marks []Mark) []Mark {
	own := a.genuineOf(a.first, marks)
	if j, has := a.jarOn(host); has && host != "" {
		own = append(own, a.genuineOf(j, marks)...)
	}
	return slices.DeleteFunc(slices.Clone(marks[max(len(marks)-maxMarks, 0):]), func(m Mark) bool {
		return a.first.isWinner(m) || slices.ContainsFunc(own, func(g genuine) bool { return g.Mark == m })
	})
}

// Astray reports whether a request to a host has marks of another jar than j, which it must fit. That proves
// no second browser: a proxy may have changed a host's name, or a failover may have undone [Anchor.Open].
func (a *Anchor) Astray(j Jar, host string, marks []Mark) bool {
	return slices.ContainsFunc(append([]Jar{a.first, {host: host}}, a.others...), func(other Jar) bool {
		return other.host != j.host && len(a.genuineOf(other, marks)) > 0
	})
}

// Probe returns a cookie for a request that is sent back. A request that has it was made after j's winner had won.
func (a *Anchor) Probe(j Jar, now int64) string {
	return a.sign(stamp(now), "probe", j.winner)
}

// Probed returns when a probe was made, if that was under j's winner.
func (a *Anchor) Probed(j Jar, probe string) (at int64, ok bool) {
	value, ok := a.verify(probe, "probe", j.winner)
	return (&reader{rest: value}).stamp(), ok
}
