package format

import (
	"hash/maphash"
	"regexp"
	"strings"
	"time"
)

const (
	// MaxHolders is the most instances that cache one conversation at a time.
	MaxHolders = 64
	// LongestHold is the most time for which they are recorded, and longestKeep for
	// which one of them keeps what it has read: a renewal interval.
	LongestHold = longHold * longestKeep
	longestKeep = time.Minute
	longHold    = 4 // in renewal intervals

	holderLength = 8
	leaseStep    = 100 * time.Millisecond
)

// Holder names an inbox, and so one instance's cache for as long as that inbox lasts:
// a digit for its lease, and 42 random bits.
type Holder string

var holderNames = regexp.MustCompile(`^(\d[\w-]{7})+$`)

// NewHolder rounds the lease down to tenths of a second, from one to ten.
func NewHolder(lease time.Duration) Holder {
	return Holder(string(rune('0'+min(max(lease/leaseStep, 1), 10)-1)) + Random()[:holderLength-1])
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
	ID      ID
	Holders []Holder
	Left    time.Duration
	// Ended says that the shard's list of unfinished recalls may have it.
	Ended bool
}

// ParseHeld reads the holders of a conversation, or its entry in a shard's list of
// unfinished recalls. It reports whether any may hold it at the time now.
func ParseHeld(id ID, stored string, now int64) (Held, bool) {
	if stored == "" {
		return Held{}, false
	}
	w := Split(stored)
	left := min(Duration(min(w.Number()-now, 1<<40)), longestKeep)
	holders, ok := ParseHolders(w.Next())
	return Held{ID: id, Holders: holders, Left: left}, ok && left > 0
}

// HoldersField may be removed from a conversation that has ended, once it is recalled.
const HoldersField = holdersField

// Held returns the conversation's holders, if it has any.
func (r *Record) Held() (Held, bool) { return ParseHeld(r.id, r.fields[holdersField], r.now) }

// KeepFor is how long this read may stand in for others: until the next renewal or, if
// that is overdue, the next check of the seat.
func (r *Record) KeepFor() time.Duration {
	left := r.UntilRenewal()
	if left <= 0 {
		left = r.UntilCheck()
	}
	return min(left, r.Remaining(), r.Retention())
}

// HoldUntil is the end of a hold that starts with this read. A long one outlasts a few renewals.
func (r *Record) HoldUntil(long bool) time.Time {
	left := r.KeepFor()
	if long {
		left += (longHold - 1) * r.RenewalInterval()
	}
	return r.ReadAt().Add(min(left, r.Remaining(), r.Retention()))
}

// After returns a live record as a read would have found it, had that come later by
// less than its remaining time.
func (r *Record) After(d time.Duration) *Record {
	next := *r
	next.now += d.Milliseconds()
	return &next
}

// Fingerprint changes, all but certainly, with any change or renewal.
func (r *Record) Fingerprint(seed maphash.Seed) uint64 {
	sum := uint64(r.seen)
	for field, value := range r.fields {
		if field != headerField && field != holdersField && field != checkedField {
			sum += maphash.String(seed, field) * (maphash.String(seed, value) | 1)
		}
	}
	return sum
}

// Footprint estimates the bytes of heap that the record keeps in use.
func (r *Record) Footprint() int64 {
	const record, perField, perName = 448, 88, 32
	size := record + perName*(len(r.who.Memberships)+len(r.who.Roles))
	for field, value := range r.fields {
		size += perField + len(field) + len(value) + len(value)/8
		if !strings.HasPrefix(field, attributePrefix) { // pieces are joined, too
			size += len(value)
		}
	}
	return int64(size)
}
