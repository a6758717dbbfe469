package format

import (
	"maps"
	"slices"
	"strconv"

	"github.com/rollcall/rollcall/identity"
)

// Edit is a change to a conversation, other than to its attributes or deadlines. It
// holds only while the tokens, and the fields that it sets, are as they were read.
type Edit struct {
	// Extends moves the conversation to format 2.
	Extends bool
	// Relabels replaces its entries in the tag index with those of Labels.
	Relabels bool
	Labels   string

	from *Record
	set  map[string]string // an empty value removes the field
}

// Edit starts an edit of a record that was read whole.
func (r *Record) Edit() *Edit {
	return &Edit{from: r, set: map[string]string{tokenField: r.fields[tokenField], formerField: r.fields[formerField]}}
}

// Fields lists each field, its value as it was read, and its new value.
func (e *Edit) Fields() (triples []string) {
	for field, value := range e.set {
		triples = append(triples, field, e.from.fields[field], value)
	}
	return triples
}

// Result returns the record as the edit leaves it.
func (e *Edit) Result() (*Record, error) {
	next := newRecord(e.from.header, *e.from.body)
	next.fields, next.extended = maps.Clone(next.fields), next.extended || e.Extends
	maps.Copy(next.fields, e.set)
	maps.DeleteFunc(next.fields, func(_, value string) bool { return value == "" })
	return next, next.decodeBody()
}

func (e *Edit) setPieces(p *pieces, pairs []string) {
	for _, field := range p {
		e.set[field] = ""
	}
	for pair := range slices.Chunk(pairs, 2) {
		e.set[pair[0]] = pair[1]
	}
}

// SetSubject replaces the Subject.
func (e *Edit) SetSubject(s Subject) error {
	e.setPieces(&subjectPieces, subjectPieces.split(nil, s.Current))
	e.set[supersededField] = s.Superseded
	return s.check()
}

// SetOwnRoles gives the conversation memberships and roles that are not its user's.
func (e *Edit) SetOwnRoles(who identity.Identity) error {
	f, err := IdentityFields(who)
	e.setPieces(&identityPieces, f.Conversation)
	e.set[ownRolesField], e.Extends = "1", true
	return err
}

// CountTry adds one to [Record.Tries].
func (e *Edit) CountTry() { e.set[triesField] = strconv.FormatInt(e.from.Tries()+1, 10) }

// SetImpersonation sets what [Record.Impersonation] returns, while the roles are as they were read.
func (e *Edit) SetImpersonation(id ID) {
	for _, field := range identityPieces {
		e.set[field] = e.from.fields[field]
	}
	e.set[impersonationField] = string(id)
}
