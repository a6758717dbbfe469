package record

import (
	"encoding/binary"
	"slices"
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
	newer  bool // it has met a field that is needed, and unknown
}

func (u *unpacker) fail() { u.rest, u.failed = "", true }

func (u *unpacker) expect(ok bool) { u.failed = u.failed || !ok }

// count reads a count of things that take a byte or more each, so a false one
// cannot cause a large allocation.
func (u *unpacker) count() int {
	if u.rest != "" && u.rest[0] < 0x80 && int(u.rest[0]) < len(u.rest) { // as nearly all are
		n := u.rest[0]
		u.rest = u.rest[1:]
		return int(n)
	}
	n, size := binary.Uvarint([]byte(u.rest[:min(len(u.rest), binary.MaxVarintLen32)]))
	if size <= 0 || n > uint64(len(u.rest)-size) {
		u.fail()
		return 0
	}
	u.rest = u.rest[size:]
	return int(n)
}

// number reads a signed varint.
func (u *unpacker) number() int64 {
	n, size := binary.Varint([]byte(u.rest[:min(len(u.rest), binary.MaxVarintLen64)]))
	if size <= 0 || n >= 1<<48 || n <= -1<<48 {
		u.fail()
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

// UnpackStrings returns the first n strings of a packed value, and the rest.
func UnpackStrings(packed string, n int) (first []string, rest string, ok bool) {
	u := unpacker{rest: packed}
	for range n {
		first = append(first, u.string())
	}
	return first, u.rest, !u.failed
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

// A tagged value is a run of fields, each a tag (a varint) and a string. It lets a later
// release add fields. A reader keeps those that it does not know, if their tag is even. An
// odd tag says that the value must not be used without that field.

// part is a field's tag, and the one variable that holds its value.
type part struct {
	tag    int64
	text   *string
	number *int64
	flag   *bool
}

// tagged leaves out the parts that are empty.
func (p *packer) tagged(parts []part) {
	for _, f := range parts {
		switch {
		case f.text != nil && *f.text != "":
			p.number(f.tag)
			p.string(*f.text)
		case f.number != nil && *f.number != 0:
			p.number(f.tag)
			p.string(string(binary.AppendVarint(nil, *f.number)))
		case f.flag != nil && *f.flag:
			p.number(f.tag)
			p.string("")
		}
	}
}

// tagged fills in the parts, and returns any other fields, still packed.
func (u *unpacker) tagged(parts []part) (unknown string) {
	for u.rest != "" {
		start := u.rest
		tag := u.number()
		value := unpacker{rest: u.string()}
		switch i := slices.IndexFunc(parts, func(f part) bool { return f.tag == tag }); {
		case i < 0:
			u.newer, unknown = u.newer || tag%2 != 0, unknown+start[:len(start)-len(u.rest)]
		case parts[i].text != nil:
			*parts[i].text = value.rest
		case parts[i].flag != nil:
			*parts[i].flag = true
		default:
			*parts[i].number = value.number()
			u.expect(value.whole())
		}
	}
	return unknown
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
	var n int64
	end := 0
	for ; end < len(w.rest) && w.rest[end]-'0' <= 9 && n < 1<<48; end++ { // every read parses nine of these
		n = 10*n + int64(w.rest[end]-'0')
	}
	if end == 0 || n >= 1<<48 || end < len(w.rest) && w.rest[end] != ' ' {
		w.Next()
		w.failed = true
		return 0
	}
	w.rest, w.done = w.rest[min(end+1, len(w.rest)):], end == len(w.rest)
	return n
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
