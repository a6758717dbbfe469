package format

import "fmt"

// Tie says how a conversation belongs to a session of another library, which its key names.
type Tie int

// The ties.
const (
	NoTie Tie = iota
	// Tied is a login of its own, made beside that session.
	Tied
	// Adopted was made from the session, so whoever has that may have a token.
	Adopted
)

// SessionDigest is the key of a user's conversation that is tied to a session. No caller's key has it.
func SessionDigest(user, session string) Digest {
	return TokenDigest(fmt.Sprintf("session:%d %s%s", len(user), user, session))
}

func (d *Draft) tie() string {
	return [...]string{NoTie: "", Tied: "-", Adopted: string(d.Token)}[d.Tie]
}

// Tie returns Adopted only until the tokens are retired, as by a step-up: the session
// alone has not earned what the conversation has from then on.
func (b *body) Tie() Tie {
	switch b.fields[tieField] {
	case "":
		return NoTie
	case string(b.token):
		return Adopted
	}
	return Tied
}
