package record

import (
	"cmp"
	"regexp"
	"slices"
	"strings"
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

// By names the real user as a cause does: the actor of an impersonation, and otherwise the conversation's user.
func (b *Body) By() string { return ByUser(cmp.Or(b.Parent.User, b.User)) }

// ByUser keeps a user ID from passing for another kind of cause.
func ByUser(id string) string {
	switch kind, _, found := strings.Cut(id, ":"); {
	case found && (kind == "operator" || kind == "caller" || kind == "provider" || kind == "user"):
		return "user:" + id
	default:
		return id
	}
}

// Displacing returns the cause of the ends that a login with this body brings about, given that of its caller.
func (b *Body) Displacing(id ID, caller Cause) Cause {
	login := "login " + string(id)
	if b.Device.Address != "" {
		login += " from " + clip(b.Device.Address)
	}
	return Cause{cmp.Or(caller.By, b.By()), caller.Note}.explained(login)
}

// Orphaning returns the cause of the end of an impersonation, which the actor's conversation no longer backs.
func (r *Record) Orphaning(reason Reason) Cause {
	if reason == Replaced {
		return Cause{r.By(), "login " + string(r.Child)}
	} else if r.ended != "" {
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

// HadChild reports whether the trail shows that an impersonation was attached.
func (b *Body) HadChild(id ID) bool {
	return slices.ContainsFunc(b.Trail.Events(), func(e Event) bool { return e.Target.ID == id })
}
