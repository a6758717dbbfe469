package record

import (
	"strconv"
	"strings"
)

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
