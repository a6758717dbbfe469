package record

import "strings"

// Class is a kind of conversation with a limit of its own. It is one word, and empty
// for an ordinary conversation.
type Class string

// These two are listed in their user's identity hash like any other, so that a
// revocation finds them, but count against no other limit.
const (
	Pending       Class = "p"
	Impersonation Class = "i"
)

const namedClass = "c"

// NamedClass returns a class of the app's.
func NamedClass(name string) Class { return Class(namedClass + text.EncodeToString([]byte(name))) }

// Name undoes [NamedClass]. It is empty for any other class.
func (c Class) Name() string {
	encoded, named := strings.CutPrefix(string(c), namedClass)
	if name, err := text.DecodeString(encoded); named && err == nil {
		return string(name)
	}
	return ""
}

// Exempt reports whether the class takes no seat of its user's.
func (c Class) Exempt() bool { return c == Pending || c == Impersonation }

func (c Class) known() bool { return c == "" || c.Exempt() || strings.HasPrefix(string(c), namedClass) }

// Pool returns the short name under which a user's index counts the class.
func (c Class) Pool() string {
	if c == "" || c.Exempt() {
		return string(c)
	}
	return namedClass + string(DigestOf("class:" + string(c))[:12])
}
