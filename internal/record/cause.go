package record

import (
	"cmp"
	"regexp"
)

// Cause is registry.Cause. An end stores it in the step that marks the conversation.
type Cause struct{ By, Note string }

// Check returns an error if c exceeds a limit.
func (c Cause) Check() error {
	return cmp.Or(Within("the length of a cause's By", len(c.By), MaxName), Within("the length of a cause's Note", len(c.Note), MaxNote))
}

var tokenInText = regexp.MustCompile(TokenPattern)

// WithoutTokens leaves only the ID of each token. A note about a leaked one may quote it, and Redis must hold none.
func (c Cause) WithoutTokens() Cause {
	return Cause{tokenInText.ReplaceAllString(c.By, "$1"), tokenInText.ReplaceAllString(c.Note, "$1")}
}

// Pack returns the stored form, which is empty for the zero value.
func (c Cause) Pack() string {
	var p packer
	p.tagged(c.parts())
	return string(p)
}

func (c *Cause) parts() []part { return []part{{tag: 2, text: &c.By}, {tag: 4, text: &c.Note}} }

// unpackCause takes damage for no cause, as that must not hide the end.
func unpackCause(packed string) (c Cause) {
	u := unpacker{rest: packed}
	if u.tagged(c.parts()); u.failed {
		return Cause{}
	}
	return c
}

// explained puts Rollcall's own words before the caller's note.
func (c Cause) explained(what string) Cause {
	if c.Note != "" {
		what += "; "
	}
	return Cause{c.By, what + c.Note}
}

// RealUser is the actor of an impersonation, and otherwise the conversation's user.
func (b *Body) RealUser() string { return cmp.Or(b.Parent.User, b.User) }

// Displacing returns the cause of the ends that a login with this body brings about, given that of its caller.
func (b *Body) Displacing(id ID, caller Cause) Cause {
	login := "login " + string(id)
	if b.Device.Address != "" {
		login += " from " + clip(b.Device.Address)
	}
	return Cause{cmp.Or(caller.By, b.RealUser()), caller.Note}.explained(login)
}

// Orphaning returns the cause of the end of an impersonation, which the actor's conversation no longer backs.
func (r *Record) Orphaning() Cause {
	if r.ended != "" {
		return r.Cause().explained("the actor's own conversation ended (" + string(r.ended) + ")")
	}
	var last Cause
	for _, e := range r.Trail.Events() {
		if e.Kind == RolesChanged {
			last = e.Cause
		}
	}
	return last.explained("the actor's roles changed")
}
