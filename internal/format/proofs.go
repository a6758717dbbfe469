package format

import (
	"cmp"
	"maps"
	"slices"
)

// Proofs says when a user last proved who they are, in Unix milliseconds, by method.
// The method "" stands for any. No entry at all stands for the conversation's creation.
type Proofs map[string]int64

// The times in Proofs that are none. A draft has AtCreation, or the negative of a time that
// stands for the creation if that is earlier, as Redis's clock is not known before.
const (
	UnknownTime = 0
	AtCreation  = -1
)

// provedAtCreation spells out what no entry means. A conversation without a token
// needs that, as the first release also made those for logins that were long past.
const provedAtCreation = "\x00\x01"

func (proofs Proofs) pack() (string, error) {
	if len(proofs) == 0 {
		return "", nil
	}
	var p packer
	var err error
	methods, implied := slices.Sorted(maps.Keys(proofs)), false
	for _, method := range slices.Backward(methods) {
		if method == "" && implied {
			continue
		}
		implied = implied || proofs[method] == proofs[""]
		err = cmp.Or(err, Within("the length of a method", len(method), MaxLabel))
		p.string(method)
		p.number(proofs[method])
	}
	if methods[0] == "" {
		methods = methods[1:]
	}
	return string(p), cmp.Or(err, Within("the number of methods", len(methods), MaxMethods))
}

// Digest is the same for the same methods, whatever their times.
func (proofs Proofs) Digest() Digest {
	var p packer
	for _, method := range slices.Sorted(maps.Keys(proofs)) {
		if method != "" {
			p.string(method)
		}
	}
	return TokenDigest("methods:" + string(p))
}

// Add records proofs, but makes no time earlier.
func (proofs Proofs) Add(more Proofs) {
	for method, at := range more {
		proofs[method] = max(proofs[method], at)
	}
}

// Proofs returns a map that is the caller's, has the method "", and no negative time.
// What cannot be read proves nothing.
func (r *Record) Proofs() Proofs {
	stored, proofs := r.fields[proofsField], Proofs{"": UnknownTime}
	if r.who.UserID == "" || r.Class() == Impersonation {
		return proofs
	}
	if stored == "" && r.Token() != "" {
		stored = provedAtCreation
	}
	for u := (unpacker{rest: stored}); u.rest != ""; {
		method, at := u.string(), u.number()
		if u.failed {
			return Proofs{"": UnknownTime}
		}
		if at == AtCreation || -at > r.created {
			at = r.created
		}
		at = max(at, -at)
		proofs[method], proofs[""] = at, max(proofs[""], at)
	}
	return proofs
}

// SetProofs replaces the proofs.
func (e *Edit) SetProofs(proofs Proofs) (err error) {
	e.set[proofsField], err = proofs.pack()
	return err
}
