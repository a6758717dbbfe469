package recall

import (
	"regexp"
	"time"

	"github.com/rollcall/rollcall/internal/record"
)

const (
	// MaxHolders is the most instances that cache one conversation at a time.
	MaxHolders = 64
	// LongHold is the most renewal intervals for which they are recorded. One of them keeps
	// what it has read for one interval, and so for longestKeep at most.
	LongHold    = 4
	longestKeep = time.Minute

	holderLength = 8
	leaseStep    = 100 * time.Millisecond
)

// Holder names an inbox, and so one instance's cache for as long as that inbox lasts:
// a digit for its lease, and 42 random bits.
type Holder string

var holderNames = regexp.MustCompile(`^(\d[\w-]{7})+$`)

// NewHolder rounds the lease down to tenths of a second, from one to ten.
func NewHolder(lease time.Duration) Holder {
	return Holder(string(rune('0'+min(max(lease/leaseStep, 1), 10)-1)) + record.Random()[:holderLength-1])
}

// ParseHolders reads names that follow each other with nothing between.
func ParseHolders(names string) (holders []Holder, ok bool) {
	if len(names) > MaxHolders*holderLength || !holderNames.MatchString(names) {
		return nil, false
	}
	for ; names != ""; names = names[holderLength:] {
		holders = append(holders, Holder(names[:holderLength]))
	}
	return holders, true
}

// Lease is how long the holder may answer from memory after it last asked for recalls.
func (h Holder) Lease() time.Duration { return time.Duration(h[0]-'0'+1) * leaseStep }

// Held says who may have a conversation in memory, and for how much longer at most if
// they do not read it again.
type Held struct {
	ID      record.ID
	Holders []Holder
	Left    time.Duration
	// Ended says that the shard's list of unfinished recalls may have it.
	Ended bool
}

// ParseHeld reads the holders of a conversation, or its entry in a shard's list of
// unfinished recalls. It reports whether any may hold it at the time now.
func ParseHeld(id record.ID, stored string, now int64) (Held, bool) {
	if stored == "" {
		return Held{}, false
	}
	w := record.Split(stored)
	left := min(record.Duration(min(w.Number()-now, 1<<40)), longestKeep)
	holders, ok := ParseHolders(w.Next())
	return Held{ID: id, Holders: holders, Left: left}, ok && left > 0
}

// HeldAt returns the holders that a conversation had when it was read, if it had any.
func HeldAt(h *record.Head) (Held, bool) { return ParseHeld(h.ID, h.Holders, h.ReadAt().UnixMilli()) }
