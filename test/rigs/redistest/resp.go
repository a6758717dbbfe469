package redistest

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"strconv"
	"strings"
)

// frame is one RESP2 or RESP3 message.
type frame struct {
	raw   []byte   // as it was sent
	words []string // its bulk strings; for a command, the name and arguments
}

// read appends one value, with all that is nested in it.
func (f *frame) read(r *bufio.Reader) error {
	line, err := r.ReadBytes('\n')
	if err != nil {
		return err
	}
	f.raw = append(f.raw, line...)
	kind := line[0]
	if !strings.ContainsRune("$=!*~>%|", rune(kind)) {
		return nil
	}
	n, err := strconv.Atoi(string(bytes.TrimSpace(line[1:])))
	if err != nil {
		return fmt.Errorf("bad RESP length: %w", err)
	}
	if n < 0 {
		return nil
	}
	switch kind {
	case '$', '=', '!':
		body := make([]byte, n+len("\r\n"))
		_, err = io.ReadFull(r, body)
		f.raw, f.words = append(f.raw, body...), append(f.words, string(body[:n]))
		return err
	case '%':
		n *= 2
	case '|':
		n = 2*n + 1 // attributes, then the value that they describe
	}
	for ; n > 0 && err == nil; n-- {
		err = f.read(r)
	}
	return err
}

func (f *frame) isPush() bool { return f.raw[0] == '>' }

// ran reports whether a reply comes from running the command, as opposed to
// asking for it again or elsewhere.
func (f *frame) ran() bool {
	for _, prefix := range []string{"-NOSCRIPT", "-MOVED", "-ASK", "-TRYAGAIN", "-CLUSTERDOWN", "-LOADING", "+QUEUED"} {
		if bytes.HasPrefix(f.raw, []byte(prefix)) {
			return false
		}
	}
	return true
}
