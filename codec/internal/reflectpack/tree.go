package reflectpack

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/vmihailenco/msgpack/v5"
	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

// wireType is the type of a stored value.
type wireType uint8

const (
	wireNil wireType = iota
	wireBool
	wireInt
	wireFloat
	wireString
	wireBinary
	wireArray
	wireMap
	wireExt
	wireJSON
	wireBoth // its items are JSON and a plain form
)

func (t wireType) String() string {
	return [...]string{
		"nil", "a boolean", "an integer", "a float", "a string", "bytes", "an array", "a map", "a time or other extension", "JSON", "JSON",
	}[t]
}

var errDamaged = errors.New("data is cut short or is not MessagePack")

type span struct{ from, to int32 }

// node is a stored value. It is small, since each stored byte can be one.
type node struct {
	kind     wireType
	marked   bool // it is a marked key
	hasMarks bool // it is a map with a marked key, and so a struct
	partial  bool // it is a map of only the fields that its JSON loses

	raw  span // its encoding, in tree.data
	body span // its payload in tree.data or, of an array or a map, its items in tree.nodes
	json span // the JSON that is stored with it, if any, in tree.data
}

// tree is parsed MessagePack. Its lengths are checked, where msgpack alone would allocate them.
type tree struct {
	data  []byte
	old   bool   // an earlier release wrote it
	nodes []node // the first is the root
	next  int32  // the offset that parsing has reached
	rest  bytes.Reader
	wire  *msgpack.Decoder // reads from rest, and buffers nothing
}

func (t *tree) bytes(s span) []byte    { return t.data[s.from:s.to] }
func (t *tree) items(n *node) []node   { return t.nodes[n.body.from:n.body.to] }
func (t *tree) firstByte(n *node) byte { return t.data[n.raw.from] }

// at returns the library's decoder, about to read from offset.
func (t *tree) at(offset int32) *msgpack.Decoder {
	t.rest.Reset(t.data[offset:])
	return t.wire
}

// parse reads data, which must be exactly one sound value and, unless it is old, the version.
func (t *tree) parse(data []byte) error {
	if len(data) > maxSize {
		return errTooLarge
	}
	t.data, t.nodes, t.next = data, append(t.nodes[:0], node{}), 0
	err := t.parseNodes(span{0, 1}, 0)
	rest := data[t.next:]
	if t.old = len(rest) == 0; err == nil && !t.old && !bytes.Equal(rest, []byte{version}) {
		return fmt.Errorf("%d stray bytes follow the value", len(rest))
	}
	return err
}

// parseNodes reads a value into each of the nodes in slots.
func (t *tree) parseNodes(slots span, depth int) error {
	if depth > maxDepth {
		return errTooDeep
	}
	for i := slots.from; i < slots.to; i++ {
		start := t.next
		if int(start) == len(t.data) {
			return errDamaged
		}
		kind, length, err := t.header()
		if err != nil || length < 0 || length > len(t.data)-int(t.next) {
			return errDamaged
		}
		body := span{t.next, t.next + int32(length)}
		switch {
		case kind != wireArray && kind != wireMap:
			t.next = body.to
		case len(t.nodes)+length > len(t.data): // each node takes at least a byte
			return errDamaged
		default:
			body = span{int32(len(t.nodes)), int32(len(t.nodes) + length)}
			t.nodes = append(t.nodes, make([]node, length)...)
			if err := t.parseNodes(body, depth+1); err != nil {
				return err
			}
		}
		n := &t.nodes[i]
		n.kind, n.marked, n.raw, n.body = kind, isMarked(t.data[start], length), span{start, t.next}, body
		if kind == wireMap {
			t.readMarks(n)
		} else if t.data[start] == msgpcode.Array32 && length == 2 && t.items(n)[0].kind == wireJSON {
			n.kind, n.json = wireBoth, t.items(n)[0].body
		}
	}
	return nil
}

// header consumes a scalar, or the header of a value whose bytes or items follow.
func (t *tree) header() (kind wireType, length int, err error) {
	code := t.data[t.next]
	switch t.next++; { // most values are one of these, whose first byte says all
	case msgpcode.IsFixedString(code):
		return wireString, int(code & msgpcode.FixedStrMask), nil
	case msgpcode.IsFixedNum(code):
		return wireInt, 0, nil
	case msgpcode.IsFixedMap(code):
		return wireMap, 2 * int(code&msgpcode.FixedMapMask), nil
	}
	switch wire := t.at(t.next - 1); {
	case msgpcode.IsString(code):
		kind = wireString
		length, err = wire.DecodeBytesLen()
	case msgpcode.IsBin(code):
		kind = wireBinary
		length, err = wire.DecodeBytesLen()
	case code == msgpcode.Map16, code == msgpcode.Map32:
		length, err = wire.DecodeMapLen()
		kind, length = wireMap, 2*length
	case msgpcode.IsFixedArray(code), code == msgpcode.Array16, code == msgpcode.Array32:
		kind = wireArray
		length, err = wire.DecodeArrayLen()
	case msgpcode.IsExt(code):
		var id int8
		kind = wireExt
		if id, length, err = wire.DecodeExtHeader(); id == jsonExt && code == msgpcode.Ext32 {
			kind = wireJSON
		}
	case msgpcode.Uint8 <= code && code <= msgpcode.Int64:
		kind, err = wireInt, wire.Skip()
	case code == msgpcode.True, code == msgpcode.False:
		kind, err = wireBool, wire.Skip()
	case code == msgpcode.Float, code == msgpcode.Double:
		kind, err = wireFloat, wire.Skip()
	default:
		kind, err = wireNil, wire.DecodeNil()
	}
	t.next = int32(len(t.data) - t.rest.Len())
	return kind, length, err
}
