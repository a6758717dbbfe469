package record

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

// PackedProofs is the stored form of Proofs. Empty, it stands for a proof at the creation.
type PackedProofs string

// Pack checks the limits.
func (proofs Proofs) Pack() (PackedProofs, error) {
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
	return PackedProofs(p), cmp.Or(err, Within("the number of methods", len(methods), MaxMethods))
}

// Digest is the same for the same methods, whatever their times.
func (proofs Proofs) Digest() Digest {
	var p packer
	for _, method := range slices.Sorted(maps.Keys(proofs)) {
		if method != "" {
			p.string(method)
		}
	}
	return DigestOf("methods:" + string(p))
}

// Add records proofs, but makes no time earlier.
func (proofs Proofs) Add(more Proofs) {
	for method, at := range more {
		proofs[method] = max(proofs[method], at)
	}
}

// Proofs returns what a grant of this conversation has proved. The map is the caller's, has
// the method "", and no negative time. What cannot be read proves nothing.
func (h *Head) Proofs(g Grant) Proofs {
	proofs := Proofs{"": UnknownTime}
	if h.User == "" || h.Class == Impersonation {
		return proofs
	} else if g.Proofs == "" {
		return Proofs{"": h.created}
	}
	for u := (unpacker{rest: string(g.Proofs)}); u.rest != ""; {
		method, at := u.string(), u.number()
		if u.failed {
			return Proofs{"": UnknownTime}
		}
		if at == AtCreation || -at > h.created {
			at = h.created
		}
		at = max(at, -at)
		proofs[method], proofs[""] = at, max(proofs[""], at)
	}
	return proofs
}
