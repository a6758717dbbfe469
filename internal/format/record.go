package format

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/rollcall/rollcall/identity"
)

// The fields of a conversation hash, beside the pieces.
const (
	headerField        = "m"
	tokenField         = "t"
	formerField        = "p" // other tokens, each with the end of its grace
	proofsField        = "h"
	supersededField    = "x"
	impersonationField = "j" // the one that this conversation's user has started
	triesField         = "n"
	keyField           = "k"
	tieField           = "b"
	checkedField       = "v" // when its seat was last found, without a renewal
	endedField         = "e"
	attributePrefix    = "a"

	// Only in format 2.
	classField    = "g" // in an identity hash, it comes before a class, and lists its seats
	actorField    = "y"
	ownRolesField = "w"
	holdersField  = "q"
)

// Record is a conversation hash as it was read. It never changes, so any number
// of goroutines may share it.
type Record struct {
	header
	*body
}

// NoRecord has nothing in it.
var NoRecord = newRecord(header{}, body{})

// newRecord takes one allocation. A record of a later time shares the body.
func newRecord(h header, b body) *Record {
	both := &struct {
		record Record
		body   body
	}{Record{header: h}, b}
	both.record.body = &both.body
	return &both.record
}

// body is all but the header. In a tombstone, only the tokens' digests are left.
type body struct {
	id     ID
	who    identity.Identity
	device Device
	fields map[string]string
	// Every read needs these fields.
	token   Digest
	class   Class
	subject Subject
}

// DecodeRecord reads the fields of a hash, which it then owns. now is Redis's
// clock at the read.
func DecodeRecord(id ID, fields map[string]string, now int64) (*Record, error) {
	if len(fields) == 0 {
		return nil, ErrNotFound
	}
	r := newRecord(header{}, body{id: id, fields: fields})
	if err := cmp.Or(r.decodeHeader(fields, now), r.decodeBody()); err != nil {
		return nil, fmt.Errorf("%w (conversation %s)", err, id)
	}
	return r, nil
}

func (b *body) decodeBody() (err error) {
	b.token, b.class = Digest(b.fields[tokenField]), Class(b.fields[classField])
	if b.Tombstone() {
		return nil
	}
	b.subject = Subject{subjectPieces.join(b.fields), b.fields[supersededField]}
	if !b.Class().known() { // it may have been a pending login
		return Damaged("the class is malformed")
	}
	if b.who, err = unpackIdentity("", identityPieces.join(b.fields)); err == nil {
		b.device, err = unpackDevice(devicePieces.join(b.fields))
	}
	return err
}

func (b *body) Tombstone() bool {
	return b.fields[endedField] != "" && b.fields[identityPieces[0]] == ""
}
func (b *body) Ref() Ref       { return Ref{b.id, b.who.UserID} }
func (b *body) Device() Device { return b.device }
func (b *body) Key() Digest    { return Digest(b.fields[keyField]) }

// Subject returns the stored form of the Subject.
func (b *body) Subject() Subject { return b.subject }

// Identity returns a copy that is the caller's to change. It has no Subject.
func (b *body) Identity() identity.Identity {
	return identity.Identity{UserID: b.who.UserID, Memberships: slices.Clone(b.who.Memberships), Roles: slices.Clone(b.who.Roles)}
}

// Attribute returns a stored value.
func (b *body) Attribute(name string) (string, bool) {
	value, ok := b.fields[attributePrefix+name]
	return value, ok
}

// AttributeNames returns the names in order.
func (r *Record) AttributeNames() []string {
	var names []string
	for field := range r.fields {
		if name, ok := strings.CutPrefix(field, attributePrefix); ok {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return names
}

// UntilCheck is zero or less once a renewal interval has passed since the
// conversation's seat was last found.
func (r *Record) UntilCheck() time.Duration {
	checked := Split(r.fields[checkedField]).Number()
	if checked > r.now { // the clock has stepped back
		checked = 0
	}
	return r.RenewalInterval() - Duration(r.now-max(r.seen, checked))
}

// Renewed returns the record as a renewal at the given time left it.
func (r *Record) Renewed(seen int64) *Record {
	next := *r
	next.seen, next.now = seen, max(r.now, seen)
	return &next
}

// With returns the record as a write left it.
func (r *Record) With(attrs Attributes) *Record {
	next := newRecord(r.header, *r.body)
	next.fields = maps.Clone(r.fields)
	for name, value := range attrs {
		if value == "" {
			delete(next.fields, attributePrefix+name)
		} else {
			next.fields[attributePrefix+name] = value
		}
	}
	return next
}

// FieldsWith lists the fields of a record that has only the attributes named, and
// no Subject, device, token, proofs or field of format 2.
func FieldsWith(attributes ...string) []string {
	fields := append([]string{headerField, endedField, keyField, checkedField, impersonationField}, identityPieces[:]...)
	for _, name := range attributes {
		fields = append(fields, attributePrefix+name)
	}
	return fields
}
