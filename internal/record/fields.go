package record

import (
	"slices"
	"strconv"
	"strings"
)

// The fields of a conversation's hash.
const (
	HeaderField  = "m"
	BodyField    = "b"
	NoticeField  = "n"
	HoldersField = "q"
	endedField   = "e"
	checkedField = "v"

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
