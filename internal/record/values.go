package record

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/rollcall/rollcall/identity"
)

// Attributes are stored values by name. An empty value stands for none.
type Attributes map[string]string

// Size counts the values, and their bytes.
func (attrs Attributes) Size() (count, bytes int) {
	for _, value := range attrs {
		count, bytes = count+min(len(value), 1), bytes+len(value)
	}
	return count, bytes
}

// Check returns an error if one write of attrs would exceed a limit.
func (attrs Attributes) Check() error {
	for name, value := range attrs {
		if len(name) > MaxName || len(value) > MaxAttribute {
			return cmp.Or(Within("the length of an attribute's name", len(name), MaxName),
				Within(fmt.Sprintf("the stored size of attribute %.60q", name), len(value), MaxAttribute))
		}
	}
	if len(attrs) > MaxAttributes {
		return ErrTooManyAttributes
	} else if _, bytes := attrs.Size(); bytes > MaxAttributeBytes {
		return ErrAttributesTooBig
	}
	return nil
}

// A stored attribute or Subject starts with one of these.
const plainMark, sealedMark = "p", "s"

// Mark returns the stored form of a value, which is never empty.
func Mark(value []byte, sealed bool) string {
	if sealed {
		return sealedMark + string(value)
	}
	return plainMark + string(value)
}

// Unmark undoes [Mark].
func Unmark(stored string) (value []byte, sealed bool, err error) {
	mark := stored[:min(len(stored), 1)]
	if mark != plainMark && mark != sealedMark {
		return nil, false, Damaged("the value is neither plain nor sealed")
	}
	return []byte(stored[1:]), mark == sealedMark, nil
}

// Place is where a value is stored. A sealed value opens nowhere else.
type Place struct {
	Ref
	field string
}

// Subject returns the place of the Subject.
func (r Ref) Subject() Place { return Place{r, "s"} }

// Superseded returns the place of the Subject's superseded Data.
func (r Ref) Superseded() Place { return Place{r, "x"} }

// Attribute returns the place of an attribute.
func (r Ref) Attribute(name string) Place { return Place{r, AttributeField(name)} }

// Binding is what the seal authenticates beside the value.
func (p Place) Binding() []byte {
	return fmt.Appendf(nil, "%s %d %s%s", p.ID, len(p.User), p.User, p.field)
}

// The fields of a conversation's hash.
const (
	HeaderField  = "m"
	BodyField    = "b"
	NoticeField  = "n"
	HoldersField = "q"
	endedField   = "e"
	causeField   = "c"
	checkedField = "v"
	unusedField  = "f"

	attributePrefix = "a"
)

// AttributeField returns the field of an attribute.
func AttributeField(name string) string { return attributePrefix + name }

// One value of over 64 bytes makes Redis store its whole hash as a hash table, at twice the
// memory. So scripts cut a longer value into pieces, and put each piece but the first in
// a field that starts with its number. A value that is too long for that is stored whole.
const pieceSize, maxPieces = 64, 16

func pieceField(field string, i int) string {
	if i == 0 {
		return field
	}
	return strconv.Itoa(i) + field
}

// appendPieces is add_pieces of the store's lua/lib/pieces.lua.
func appendPieces(list []string, field, value string) []string {
	size := pieceSize
	if len(value) > maxPieces*pieceSize || len(list) >= 256 {
		size = len(value)
	}
	for at := 0; at < len(value); at += size {
		list = append(list, pieceField(field, at/size), value[at:min(at+size, len(value))])
	}
	return list
}

// Value returns the value of a field, with all its pieces.
func Value(fields map[string]string, field string) string {
	var pieces [maxPieces]string
	pieces[0] = fields[field]
	n := 1
	for ; n < maxPieces && len(pieces[n-1]) == pieceSize; n++ {
		pieces[n] = fields[strconv.Itoa(n)+field]
	}
	return strings.Join(pieces[:n], "")
}

// HeaderAnd lists the fields that hold a conversation's header, and the value of one more.
func HeaderAnd(field string) []string {
	fields := slices.Grow([]string{HeaderField, endedField, HoldersField, checkedField}, maxPieces)
	for i := range maxPieces {
		fields = append(fields, pieceField(field, i))
	}
	return fields
}

// Subject is an [identity.Subject] as two stored values, each of which may be empty.
type Subject struct{ Current, Superseded string }

// PackSubject returns nil for an empty Subject.
func PackSubject(s identity.Subject) []byte {
	if len(s.Principals) == 0 && len(s.Data) == 0 && !s.SingleLogin {
		return nil
	}
	var p packer
	p.string(map[bool]string{true: "s"}[s.SingleLogin])
	p.count(len(s.Principals))
	for _, principal := range s.Principals {
		p.string(principal.Kind, principal.Name)
	}
	p.data(s.Data)
	return p
}

func (p *packer) data(data map[string]string) {
	p.count(len(data))
	for _, key := range slices.Sorted(maps.Keys(data)) {
		p.string(key, data[key])
	}
}

func (u *unpacker) data() (data map[string]string) {
	if n := u.count(); n > 0 {
		data = map[string]string{}
		for range n {
			key := u.string()
			data[key] = u.string()
		}
	}
	return data
}

// PackSuperseded returns nil if the Subject has no superseded Data.
func PackSuperseded(s identity.Subject) []byte {
	if len(s.Superseded) == 0 {
		return nil
	}
	var p packer
	p.count(len(s.Superseded))
	for _, data := range s.Superseded {
		p.data(data)
	}
	return p
}

// UnpackSuperseded reads what PackSuperseded wrote.
func UnpackSuperseded(packed string) ([]map[string]string, error) {
	u := unpacker{rest: packed}
	if list := unpackList(&u, u.data); u.whole() {
		return list, nil
	}
	return nil, Damaged("the superseded Data is cut short")
}

// UnpackSubject reads what PackSubject wrote.
func UnpackSubject(packed string) (identity.Subject, error) {
	u := unpacker{rest: packed}
	s := identity.Subject{SingleLogin: u.string() == "s"}
	s.Principals = unpackList(&u, func() identity.Principal { return identity.Principal{Kind: u.string(), Name: u.string()} })
	if s.Data = u.data(); !u.whole() {
		return identity.Subject{}, Damaged("the Subject is cut short")
	}
	return s, nil
}
