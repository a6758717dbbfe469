package compat

import (
	"time"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/suites/slow/compat/app"
)

// A grace that a release began ends when it would have, whether or not the conversation is rewritten.
func graces(w world, r release) {
	const shortGrace = 2 * time.Second
	old := w.start(r)
	rotated := func(name string, grace time.Duration) (s *session, former registry.Token) {
		s = old.login(app.Request{Who: person(name)})
		former = s.token
		old.rotate(s, grace)
		return s, former
	}
	long, inGrace := rotated("long", time.Hour)
	untouched, untouchedFormer := rotated("untouched", shortGrace)
	written, writtenFormer := rotated("written", shortGrace)
	over := w.now() + shortGrace.Milliseconds()
	old.kill()

	today := w.today()
	today.write(written)
	w.await(over)
	for _, former := range []registry.Token{untouchedFormer, writtenFormer} {
		today.refuses(app.Request{Op: app.Get, Token: former}, app.Retired, "")
		today.refuses(app.Request{Op: app.Rotate, Token: former}, app.Rotated, "")
	}
	for range 2 { // in each format
		for _, op := range []app.Op{app.Rotate, app.SetIdentity} {
			today.refuses(app.Request{Op: op, Token: inGrace, Who: long.Identity}, app.Rotated, "")
		}
		today.opens(long, untouched, written)
		today.write(long)
	}
	today.rotate(long, 0)
	today.refuses(app.Request{Op: app.Get, Token: inGrace}, app.Retired, "")
}

// P10 holds for a token that a release issued.
func lostResponses(w world, r release) {
	old := w.start(r)
	s := old.login(app.Request{Who: alice})
	old.kill()

	today, issued := w.today(), s.token
	today.do(app.Request{Op: app.SetIdentity, Token: issued, Who: withRoles(alice, "admins", "buyers", "night shift")})
	s.matches(w.T, "the old token's view", today.do(s.use()).Conversation)
	today.rotate(s, 0)
	today.rotate(s, 0)
	today.refuses(app.Request{Op: app.Get, Token: issued}, app.Retired, "")
}
