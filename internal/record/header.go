package record

import (
	"fmt"
	"time"
)

// Format is the first word of every header that this release writes.
const Format = 3

// parseHeader reads the format, and then exactly the numbers given.
func parseHeader(header string, numbers ...*int64) error {
	w := Split(header)
	format := w.Number()
	if format > Format && w.More() {
		return fmt.Errorf("%w: it has format %d", ErrNewerFormat, format)
	}
	w.Expect(format == Format && header[0] != '0')
	for _, n := range numbers {
		*n = w.Number()
	}
	if !w.Whole() {
		return Damaged("the header is missing or malformed")
	}
	return nil
}

// Header is the part of a conversation that scripts understand. It says whether the
// conversation was live when it was read, and for how long.
type Header struct {
	// Version goes up with each change of the body.
	Version int64
	// Holders names the instances that may have the conversation in their caches.
	Holders string

	// In milliseconds, by Redis's clock. now is the time of the read, and checked the last
	// time that a read which did not renew found the conversation in its user's index.
	now, created, seen, checked, idle, lifetime, retention int64

	bytes int64 // in the attributes
	ended Reason
}

// DecodeHeader reads the header from the fields of a hash. now is Redis's clock at the read.
func DecodeHeader(fields map[string]string, now int64) (h Header, _ error) {
	if len(fields) == 0 {
		return h, ErrNotFound
	}
	var count int64
	err := parseHeader(fields[HeaderField], &h.Version, &h.created, &h.seen, &h.idle, &h.lifetime, &h.retention, &count, &h.bytes)
	h.now, h.seen, h.Holders = now, h.created+h.seen, fields[HoldersField]
	if checked, ok := fields[checkedField]; ok {
		h.checked = Split(checked).Number()
	}
	if reason, marked := fields[endedField]; marked {
		h.ended = ParseReason(reason)
	} else if h.deadline() <= now {
		h.ended = h.DeadlineReason()
	}
	return h, err
}

func (h *Header) deadline() int64 { return min(h.seen+h.idle, h.created+h.lifetime) }

// Ended is empty while the conversation is live.
func (h *Header) Ended() Reason { return h.ended }

// Err returns nil while the conversation is live, and why not otherwise.
func (h *Header) Err() error {
	if h.ended != "" {
		return &EndedError{h.ended}
	}
	return nil
}

// DeadlineReason says which deadline comes first.
func (h *Header) DeadlineReason() Reason {
	if h.deadline() < h.created+h.lifetime {
		return Idle
	}
	return Lifetime
}

func (h *Header) AttributeBytes() int64      { return h.bytes }
func (h *Header) ReadAt() time.Time          { return time.UnixMilli(h.now) }
func (h *Header) Created() time.Time         { return time.UnixMilli(h.created) }
func (h *Header) LastSeen() time.Time        { return time.UnixMilli(h.seen) }
func (h *Header) Expires() time.Time         { return time.UnixMilli(h.deadline()) }
func (h *Header) IdleTimeout() time.Duration { return Duration(h.idle) }
func (h *Header) Lifetime() time.Duration    { return Duration(h.lifetime) }
func (h *Header) Retention() time.Duration   { return Duration(h.retention) }

// Age and Remaining count from the time of the read.
func (h *Header) Age() time.Duration       { return Duration(h.now - h.created) }
func (h *Header) Remaining() time.Duration { return Duration(h.deadline() - h.now) }

// RenewalInterval is how much use passes without a write.
func (h *Header) RenewalInterval() time.Duration { return Duration(min(h.idle/20, 60_000)) }

// UntilRenewal is zero or less once a renewal interval has passed since the last.
func (h *Header) UntilRenewal() time.Duration { return h.RenewalInterval() - Duration(h.now-h.seen) }

// UntilCheck is zero or less once a renewal interval has passed since the conversation
// was last found in its user's index.
func (h *Header) UntilCheck() time.Duration {
	if h.checked > h.now { // the clock has stepped back
		return h.UntilRenewal()
	}
	return h.RenewalInterval() - Duration(h.now-max(h.seen, h.checked))
}

// Millis returns d in milliseconds, rounded up.
func Millis(d time.Duration) int64 { return (d + time.Millisecond - 1).Milliseconds() }

// Duration returns a number of milliseconds as a Duration.
func Duration(ms int64) time.Duration { return time.Duration(ms) * time.Millisecond }
