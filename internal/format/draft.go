package format

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/rollcall/rollcall/identity"
)

// Draft is a conversation that is not stored yet.
type Draft struct {
	ID             ID // from NewID, for this user
	Identity       identity.Identity
	Subject        Subject
	Proofs         Proofs
	Device         Device
	Attributes     Attributes
	Idle, Lifetime time.Duration
	// Token and Key may each be empty.
	Token, Key Digest
	Tie        Tie

	// A class or a tag needs format 2.
	Class Class
	Tags  []string
	Actor Actor // if the class is Impersonation
}

// Extended reports whether d needs format 2.
func (d *Draft) Extended() bool { return d.Class != "" || len(d.Tags) > 0 }

// Fields are what a write puts into a user's identity hash and into a
// conversation's hash, each as a list of fields and values.
type Fields struct {
	User, Conversation         []string
	Attributes, AttributeBytes int
}

// Fields checks the limits, and returns all of d but the header, which needs
// Redis's clock.
func (d *Draft) Fields() (Fields, error) {
	f, identityErr := IdentityFields(d.Identity)
	device, deviceErr := packDevice(d.Device)
	attrs, attributesErr := d.Attributes.withValues().Fields()
	tags, tagsErr := packTags(d.Tags)
	proofs, proofsErr := d.Proofs.pack()
	if d.Token == "" && proofs == "" {
		proofs = provedAtCreation
	}
	f.Conversation = tagPieces.split(devicePieces.split(subjectPieces.split(f.Conversation, d.Subject.Current), device), tags)
	for pair := range slices.Chunk(append(attrs, tokenField, string(d.Token), keyField, string(d.Key), tieField, d.tie(), proofsField, proofs,
		supersededField, d.Subject.Superseded, classField, string(d.Class), actorField, d.Actor.word()), 2) {
		if pair[1] != "" {
			f.Conversation = append(f.Conversation, pair...)
		}
	}
	if d.Class == Impersonation { // it may have been given fewer than its user's on purpose
		f.Conversation = append(f.Conversation, ownRolesField, "1")
	}
	f.Attributes, f.AttributeBytes = d.Attributes.Size()
	return f, errors.Join(identityErr, deviceErr, attributesErr, tagsErr, proofsErr, d.Subject.check())
}

// Stored returns the record that d became, with its Fields, at the given time.
func (d *Draft) Stored(f Fields, created int64, retention time.Duration) (*Record, error) {
	r := newRecord(
		header{now: created, created: created, seen: created, idle: Millis(d.Idle), lifetime: Millis(d.Lifetime), retention: Millis(retention), extended: d.Extended()},
		body{id: d.ID, fields: make(map[string]string, len(f.Conversation)/2)},
	)
	for pair := range slices.Chunk(f.Conversation, 2) {
		r.fields[pair[0]] = pair[1]
	}
	return r, r.decodeBody()
}

// Attributes are stored values by name. An empty value stands for none.
type Attributes map[string]string

func (attrs Attributes) withValues() Attributes {
	if len(attrs) > MaxAttributes {
		attrs = maps.Clone(attrs)
		maps.DeleteFunc(attrs, func(_, value string) bool { return value == "" })
	}
	return attrs
}

// Size counts the values, and their bytes.
func (attrs Attributes) Size() (count, bytes int) {
	for _, value := range attrs {
		count, bytes = count+min(len(value), 1), bytes+len(value)
	}
	return count, bytes
}

// Fields checks the limits of one write, and returns a list of fields and values.
func (attrs Attributes) Fields() ([]string, error) {
	if len(attrs) > MaxAttributes {
		return nil, ErrTooManyAttributes
	}
	pairs := make([]string, 0, 2*len(attrs)+12)
	for name, value := range attrs {
		if len(name) > MaxName || len(value) > MaxAttribute {
			return nil, cmp.Or(Within("the length of an attribute's name", len(name), MaxName),
				Within(fmt.Sprintf("the stored size of attribute %.60q", name), len(value), MaxAttribute))
		}
		pairs = append(pairs, attributePrefix+name, value)
	}
	if _, bytes := attrs.Size(); bytes > MaxAttributeBytes {
		return nil, ErrAttributesTooBig
	}
	return pairs, nil
}
