package format

import (
	"encoding/binary"
	"slices"
	"strconv"
	"strings"
)

// A packed value is a run of counts (uvarints) and strings (a count of bytes,
// then the bytes). Unpacking shares the memory of its input.

type packer []byte

func (p *packer) count(n int) { *p = binary.AppendUvarint(*p, uint64(n)) }

func (p *packer) number(n int64) { *p = binary.AppendVarint(*p, n) }

func (p *packer) string(each ...string) {
	for _, s := range each {
		*p = append(binary.AppendUvarint(*p, uint64(len(s))), s...)
	}
}

// unpacker yields zero values once it has failed.
type unpacker struct {
	rest   string
	failed bool
}

// count reads a count of things that take a byte or more each, so a false one
// cannot cause a large allocation.
func (u *unpacker) count() int {
	n, size := binary.Uvarint([]byte(u.rest[:min(len(u.rest), binary.MaxVarintLen32)]))
	if size <= 0 || n > uint64(len(u.rest)-size) {
		u.rest, u.failed = "", true
		return 0
	}
	u.rest = u.rest[size:]
	return int(n)
}

// number reads a signed varint.
func (u *unpacker) number() int64 {
	n, size := binary.Varint([]byte(u.rest[:min(len(u.rest), binary.MaxVarintLen64)]))
	if size <= 0 || n >= 1<<48 || n <= -1<<48 {
		u.rest, u.failed = "", true
		return 0
	}
	u.rest = u.rest[size:]
	return n
}

func (u *unpacker) string() string {
	n := u.count()
	s := u.rest[:n]
	u.rest = u.rest[n:]
	return s
}

func unpackList[T any](u *unpacker, item func() T) []T {
	n := u.count()
	list := slices.Grow([]T(nil), n)
	for range n {
		list = append(list, item())
	}
	return list
}

func (u *unpacker) whole() bool { return !u.failed && u.rest == "" }

// pieces names the hash fields that one long value is spread over. A single
// value over 64 bytes would make Redis store the whole hash as a hashtable, at
// twice the memory.
type pieces [8]string

const pieceSize = 64

var (
	identityPieces = pieces{"i0", "i1", "i2", "i3", "i4", "i5", "i6", "i7"}
	subjectPieces  = pieces{"s0", "s1", "s2", "s3", "s4", "s5", "s6", "s7"}
	devicePieces   = pieces{"d0", "d1", "d2", "d3", "d4", "d5", "d6", "d7"}
	tagPieces      = pieces{"l0", "l1", "l2", "l3", "l4", "l5", "l6", "l7"}
)

// split appends fields and values to args. A value too long for the pieces
// goes whole into the first.
func (p *pieces) split(args []string, value string) []string {
	if len(value) > len(p)*pieceSize {
		return append(args, p[0], value)
	}
	for i := 0; value != ""; i++ {
		n := min(len(value), pieceSize)
		args = append(args, p[i], value[:n])
		value = value[n:]
	}
	return args
}

func (p *pieces) join(fields map[string]string) string {
	var parts [len(p)]string
	n := 0
	for n < len(p) {
		parts[n] = fields[p[n]]
		if n++; len(parts[n-1]) != pieceSize {
			break
		}
	}
	return strings.Join(parts[:n], "")
}

// Words reads text that is joined by single spaces, as headers and the replies
// of scripts are. A word that is missing or malformed reads as a zero value, and
// [Words.Whole] then reports false.
type Words struct {
	rest         string
	done, failed bool
}

// Split starts to read s.
func Split(s string) *Words { return &Words{rest: s} }

// Next reads any word.
func (w *Words) Next() string {
	word, rest, more := strings.Cut(w.rest, " ")
	w.Expect(!w.done)
	w.rest, w.done = rest, !more
	return word
}

// Number reads a number below 2^48, which Lua holds and prints exactly.
func (w *Words) Number() int64 {
	n, err := strconv.ParseUint(w.Next(), 10, 48)
	if w.Expect(err == nil); err != nil {
		return 0
	}
	return int64(n)
}

// ID reads an ID.
func (w *Words) ID() ID {
	id, ok := ParseID(w.Next())
	w.Expect(ok)
	return id
}

// IDs reads all the words that are left.
func (w *Words) IDs() (ids []ID) {
	for w.More() {
		ids = append(ids, w.ID())
	}
	return ids
}

// Expect marks the text as malformed unless ok.
func (w *Words) Expect(ok bool) { w.failed = w.failed || !ok }

// More reports whether words are left, and all so far were sound.
func (w *Words) More() bool { return !w.done && !w.failed }

// Whole reports whether all words were read, and were sound.
func (w *Words) Whole() bool { return w.done && !w.failed }
