package reflectpack

import (
	"bytes"
	"encoding/binary"
	"math"

	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// What is stored besides plain forms; see the package's comment.
const (
	jsonKey = "\x00"
	jsonExt = 'J' // always with the widest header, unlike a type's own extension of that number
	version = 2   // follows the value; earlier releases wrote nothing there
)

func markedKey(name string) []byte {
	if len(name) <= int(msgpcode.FixedStrMask) {
		return append([]byte{msgpcode.Str8, byte(len(name))}, name...)
	}
	return append(binary.BigEndian.AppendUint32([]byte{msgpcode.Str32}, uint32(len(name))), name...)
}

// isMarked reports whether a string of that length starts with a wider header than it needs.
func isMarked(code byte, length int) bool {
	return code == msgpcode.Str8 && length <= int(msgpcode.FixedStrMask) ||
		code == msgpcode.Str16 && length <= math.MaxUint8 || code == msgpcode.Str32 && length <= math.MaxUint16
}

// isByteArray reports whether n is bytes that are marked as those of an array.
func (t *tree) isByteArray(n *node) bool {
	return t.firstByte(n) == msgpcode.Bin32 && len(t.bytes(n.body)) <= math.MaxUint16
}

// readMarks takes the entries that hold JSON out of the map n. It gives each to
// the map itself or, if it is an old one for a field, to the key that follows.
func (t *tree) readMarks(n *node) {
	items, kept := t.items(n), 0
	for i := 0; i < len(items); i += 2 {
		key, value := &items[i], &items[i+1]
		n.hasMarks = n.hasMarks || key.marked
		switch {
		case !key.marked || !bytes.HasPrefix(t.bytes(key.body), []byte(jsonKey)):
			items[kept], items[kept+1] = *key, *value
			kept += 2
		case value.kind != wireString && value.kind != wireBinary:
		case string(t.bytes(key.body)) == jsonKey:
			n.json, n.partial = value.body, value.kind == wireBinary
		case i+2 < len(items):
			items[i+2].json = value.body
		}
	}
	n.body.to = n.body.from + int32(kept)
}
