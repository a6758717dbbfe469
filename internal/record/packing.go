package record

import (
	"encoding/binary"
	"slices"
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

// count reads a count of things that take a byte or more each, so a false one
// cannot cause a large allocation.
func (u *unpacker) count() int {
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

func unpackList[T any](u *unpacker, item func() T) []T {
	n := u.count()
	list := slices.Grow([]T(nil), n)
	for range n {
		list = append(list, item())
	}
	return list
}

func (u *unpacker) whole() bool { return !u.failed && u.rest == "" }

// A tagged value is a run of fields, each a tag (a uvarint) and a string. It lets a later
// release add fields. A reader keeps those that it does not know, if their tag is even. An
// odd tag says that the value must not be used without that field.

// field leaves out an empty value.
func (p *packer) field(tag int, value string) {
	if value != "" {
		p.count(tag)
		p.string(value)
	}
}

func (p *packer) numberField(tag int, n int64) {
	if n != 0 {
		p.field(tag, string(binary.AppendVarint(nil, n)))
	}
}

// fields offers each field to known, and returns those that it declines, still packed.
func (u *unpacker) fields(known func(tag uint64, value string) bool) (unknown string) {
	for u.rest != "" {
		start := u.rest
		tag, size := binary.Uvarint([]byte(u.rest[:min(len(u.rest), binary.MaxVarintLen32)]))
		if size <= 0 {
			u.fail()
			break
		}
		u.rest = u.rest[size:]
		if value := u.string(); !u.failed && !known(tag, value) {
			u.newer, unknown = u.newer || tag%2 == 1, unknown+start[:len(start)-len(u.rest)]
		}
	}
	return unknown
}

// within reads the value of one field with read, which must use all of it.
func (u *unpacker) within(value string, read func()) {
	rest := u.rest
	u.rest = value
	if read(); !u.whole() {
		u.fail()
		return
	}
	u.rest = rest
}

func (u *unpacker) numberIn(value string) (n int64) {
	u.within(value, func() { n = u.number() })
	return n
}
