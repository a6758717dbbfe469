package metrics

import (
	"encoding/json"
	"strings"

	"github.com/rollcall/rollcall/internal/queue"
)

// countOf gives the default group what waits while none is on the roster.
func countOf(s queue.Stats) count {
	groups := map[queue.Group]queue.Logouts{}
	for _, g := range s.Groups {
		groups[g.Group] = g.Logouts
	}
	if len(groups) == 0 {
		groups[queue.DefaultGroup] = s.Logouts
	}
	return count{s.Live, groups}
}

// A count is shared as JSON, after a word that changes with its meaning.
const sharedPrefix = "3 "

// count is what the gauges show.
type count struct {
	Live   int64
	Groups map[queue.Group]queue.Logouts
}

func (c count) encode() string {
	text, _ := json.Marshal(c) // it has only numbers
	return sharedPrefix + string(text)
}

func decode(shared string) (c count, ok bool) {
	text, ok := strings.CutPrefix(shared, sharedPrefix)
	ok = ok && json.Unmarshal([]byte(text), &c) == nil
	return c, ok
}
