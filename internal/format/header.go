package format

import (
	"fmt"
	"time"
)

// version is the latest format. Only a conversation that needs it is stored in it,
// and no identity hash is.
const version = 2

// parseHeader reads a version up to latest, and then exactly the numbers given. Any other
// header that claims a format after the first may be a later release's, and is left alone.
func parseHeader(header string, latest int64, numbers ...*int64) error {
	w := Split(header)
	stored := w.Number()
	later := stored > 1 && w.More()
	w.Expect(stored > 0 && stored <= latest && header[0] != '0')
	for _, n := range numbers {
		*n = w.Number()
	}
	switch {
	case w.Whole():
		return nil
	case later:
		return fmt.Errorf("%w: it has format %d, in a form that this release does not read", ErrNewerFormat, stored)
	}
	return Damaged("the header is missing or malformed")
}

// header says whether a conversation was live when it was read, and for how long.
type header struct {
	// In milliseconds, by Redis's clock; now is the time of the read.
	now, created, seen, idle, lifetime, retention int64
	bytes                                         int64 // in the attributes

	ended    Reason
	extended bool
}

func (h *header) decodeHeader(fields map[string]string, now int64) error {
	var count int64
	stored := fields[headerField]
	err := parseHeader(stored, version, &h.created, &h.seen, &h.idle, &h.lifetime, &h.retention, &count, &h.bytes)
	h.now, h.seen, h.extended = now, h.created+h.seen, err == nil && stored[0] != '1'
	if reason, marked := fields[endedField]; marked {
		h.ended = ParseReason(reason)
	} else if h.deadline() <= now {
		h.ended = h.DeadlineReason()
	}
	return err
}

func (h *header) deadline() int64 { return min(h.seen+h.idle, h.created+h.lifetime) }

// Extended reports whether the conversation is in format 2.
func (h *header) Extended() bool { return h.extended }

// Ended is empty while the conversation is live.
func (h *header) Ended() Reason { return h.ended }

// Err returns nil while the conversation is live, and why not otherwise.
func (h *header) Err() error {
	if h.ended != "" {
		return &EndedError{h.ended}
	}
	return nil
}

// DeadlineReason says which deadline comes first.
func (h *header) DeadlineReason() Reason {
	if h.deadline() < h.created+h.lifetime {
		return Idle
	}
	return Lifetime
}

func (h *header) AttributeBytes() int64    { return h.bytes }
func (h *header) ReadAt() time.Time        { return time.UnixMilli(h.now) }
func (h *header) Created() time.Time       { return time.UnixMilli(h.created) }
func (h *header) LastSeen() time.Time      { return time.UnixMilli(h.seen) }
func (h *header) Expires() time.Time       { return time.UnixMilli(h.deadline()) }
func (h *header) Lifetime() time.Duration  { return Duration(h.lifetime) }
func (h *header) Retention() time.Duration { return Duration(h.retention) }

// HasTimeouts reports whether these are the conversation's.
func (h *header) HasTimeouts(idle, lifetime time.Duration) bool {
	return h.idle == Millis(idle) && h.lifetime == Millis(lifetime)
}

// Age and Remaining count from the time of the read.
func (h *header) Age() time.Duration       { return Duration(h.now - h.created) }
func (h *header) Remaining() time.Duration { return Duration(h.deadline() - h.now) }

// RenewalInterval is how much use passes without a write.
func (h *header) RenewalInterval() time.Duration { return Duration(min(h.idle/20, 60_000)) }

// UntilRenewal is zero or less once a renewal interval has passed since the last.
func (h *header) UntilRenewal() time.Duration { return h.RenewalInterval() - Duration(h.now-h.seen) }

// Millis returns d in milliseconds, rounded up.
func Millis(d time.Duration) int64 { return (d + time.Millisecond - 1).Milliseconds() }

// Duration returns a number of milliseconds as a Duration.
func Duration(ms int64) time.Duration { return time.Duration(ms) * time.Millisecond }
