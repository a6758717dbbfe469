package record

import (
	"cmp"
	"fmt"
	"hash/maphash"
	"maps"
	"slices"
	"strings"
	"time"
	"unique"
)

// Head is a conversation as it was read, without its attributes. It never changes, so any
// number of goroutines may share it.
type Head struct {
	ID ID
	Header
	*Body
}

// Ref returns the conversation and its user.
func (h *Head) Ref() Ref { return Ref{h.ID, h.User} }

// Record is a conversation as it was read, whole. It never changes either.
type Record struct {
	Head
	fields map[string]string
}

// None has nothing in it.
var None = &Record{Head: Head{Body: &Body{}}}

func newRecord(fields map[string]string) *Record {
	both := &struct { // one allocation
		Record
		body  Body
		token [1]credential // as most have
	}{Record: Record{fields: fields}}
	both.Body, both.body.tokens = &both.body, both.token[:0]
	return &both.Record
}

// Decode reads the fields of a hash, which it then owns. now is Redis's clock at the read.
func Decode(id ID, fields map[string]string, now int64) (_ *Record, err error) {
	if len(fields) == 0 {
		return nil, ErrNotFound
	}
	r := newRecord(fields)
	r.ID = id
	if r.Header, err = DecodeHeader(fields, now); err == nil {
		err = r.unpack(Value(fields, BodyField))
	}
	if err == nil && r.IsTombstone() && fields[endedField] == "" {
		err = Damaged("the body is missing")
	}
	if err != nil {
		return nil, fmt.Errorf("%w (conversation %s)", err, id)
	}
	return r, nil
}

// Draft is a conversation that is not stored yet.
type Draft struct {
	ID ID // from NewID, for this user
	Body
	Attributes                Attributes
	Idle, Lifetime, Retention time.Duration
	// See [Header.Unused].
	Unused  bool
	Origins string
}

// Ref returns the conversation and its user.
func (d *Draft) Ref() Ref { return Ref{d.ID, d.User} }

// Timeout is how long the conversation lasts if it is never used.
func (d *Draft) Timeout() time.Duration { return min(d.Idle, d.Lifetime) }

// Fields checks the limits, and returns the end of the header and then the other fields and values.
func (d *Draft) Fields() ([]string, error) {
	body, err := d.Pack()
	count, bytes := d.Attributes.Size()
	fields := append(make([]string, 0, 16), fmt.Sprint(Millis(d.Idle), Millis(d.Lifetime), Millis(d.Retention), count, bytes))
	fields = appendPieces(fields, BodyField, body)
	if d.Unused {
		fields = append(fields, unusedField, d.Origins)
	}
	for name, value := range d.Attributes {
		fields = appendPieces(fields, AttributeField(name), value)
	}
	return fields, cmp.Or(err, d.Attributes.Check())
}

// Stored returns the record that d became at the given time.
func (d *Draft) Stored(created int64) *Record {
	header := Header{Version: 1, now: created, created: created, seen: created, IdleTimeout: Duration(Millis(d.Idle)), Lifetime: Duration(Millis(d.Lifetime)), Retention: d.Retention}
	body := d.Body // its strings may be a request's, whose memory some servers use again
	body.User, body.Device = strings.Clone(d.User), Device{strings.Clone(d.Device.Name), strings.Clone(d.Device.UserAgent), strings.Clone(d.Device.Address)}
	return (&Record{Head: Head{d.ID, header, &body}}).With(d.Attributes)
}

// Cause is that of the end, if a call has ended the conversation.
func (r *Record) Cause() Cause { return unpackCause(Value(r.fields, causeField)) }

// Err is [Header.Err], with the cause.
func (r *Record) Err() error {
	if r.ended != "" {
		return &EndedError{r.ended, r.Cause()}
	}
	return nil
}

// Attribute returns a stored value.
func (r *Record) Attribute(name string) (string, bool) {
	value, ok := r.fields[attributePrefix+name]
	if len(value) == pieceSize {
		value = Value(r.fields, AttributeField(name))
	}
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

// With returns the record as a write of attributes left it.
func (r *Record) With(attrs Attributes) *Record {
	next := &Record{r.Head, maps.Clone(r.fields)}
	if next.fields == nil {
		next.fields = make(map[string]string, len(attrs))
	}
	for name, value := range attrs {
		field := AttributeField(name)
		if len(value) == pieceSize { // or an older value's pieces would seem to follow it
			delete(next.fields, pieceField(field, 1))
		}
		if next.fields[field] = value; value == "" {
			delete(next.fields, field)
		}
	}
	return next
}

// Updated returns the record as an update of its body left it.
func (r *Record) Updated(b *Body) *Record {
	next := *r
	next.Body, next.Version = b, r.Version+1
	return &next
}

// Amended returns the record with a later part of its body, and all else as it was read.
func (r *Record) Amended(change func(*Body)) *Record {
	next := *r
	next.Body = r.Clone()
	change(next.Body)
	return &next
}

// Renewed returns the record as a renewal at the given time left it.
func (r *Record) Renewed(seen int64) *Record {
	next := *r
	next.seen, next.now, next.stored = seen, max(r.now, seen), ""
	return &next
}

// After returns a live record as a read would have found it, had that come later by
// less than its remaining time.
func (r *Record) After(d time.Duration) *Record {
	next := *r
	next.now += d.Milliseconds()
	return &next
}

// Fingerprint changes, all but certainly, with any change but a renewal.
func (r *Record) Fingerprint(seed maphash.Seed) uint64 {
	sum := uint64(r.Version)
	for field, value := range r.fields {
		if field != HeaderField && field != HoldersField && field != checkedField {
			sum += maphash.String(seed, field) * (maphash.String(seed, value) | 1)
		}
	}
	return sum
}

// Compact returns a copy for keeping, and about how many bytes of heap that keeps in use. Nearly all its text is
// in one allocation, so the collector has less to follow, and a read touches fewer lines of the processor's cache.
func (r *Record) Compact() (_ *Record, bytes int64, _ error) {
	names, text := r.AttributeNames(), make(packer, 0, 512)
	text.string(string(r.ID), r.Holders, r.Origins, r.pack())
	for _, name := range names {
		value, _ := r.Attribute(name)
		text.string(AttributeField(name), value)
	}
	next, u := newRecord(make(map[string]string, len(names))), unpacker{rest: string(text)}
	next.Header, next.ID, next.stored = r.Header, ID(u.string()), ""
	next.Holders, next.Origins = u.string(), u.string()
	err := next.unpack(u.string())
	next.Device.UserAgent = unique.Make(next.Device.UserAgent).Value() // every request compares it, and most are the same
	for range names {
		field := u.string()
		next.fields[field] = u.string()
	}
	const perRecord, perAttribute, perToken, perRetired = 1024, 80, 256, 32
	size := perRecord + perAttribute*len(names) + perToken*len(r.tokens) + perRetired*len(r.retired) + (len(text)+len(r.Device.UserAgent))*9/8
	return next, int64(size), err
}
