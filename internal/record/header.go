package record

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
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
	Holders                          string
	IdleTimeout, Lifetime, Retention time.Duration
	AttributeBytes                   int64
	// Unused holds for a provisional login until a client has shown its token. Origins then has
	// up to three IDs, as words, of conversations that its client may show until the response arrives.
	// For a visitor, Unused holds until the client has come back for good.
	Unused  bool
	Origins string

	// In milliseconds, by Redis's clock. now is the time of the read, and checked the last
	// time that a read which did not renew found the conversation in its user's index.
	now, created, seen, checked int64
	ended                       Reason
	stored                      string
}

// DecodeHeader reads the header from the fields of a hash. now is Redis's clock at the read.
func DecodeHeader(fields map[string]string, now int64) (h Header, _ error) {
	if len(fields) == 0 {
		return h, ErrNotFound
	}
	var idle, lifetime, retention, count int64
	h.stored = fields[HeaderField]
	err := parseHeader(h.stored, &h.Version, &h.created, &h.seen, &idle, &lifetime, &retention, &count, &h.AttributeBytes)
	h.IdleTimeout, h.Lifetime, h.Retention = Duration(idle), Duration(lifetime), Duration(retention)
	h.now, h.seen, h.Holders = now, h.created+h.seen, fields[HoldersField]
	h.Origins, h.Unused = fields[unusedField]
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

func (h *Header) deadline() int64 {
	return min(h.seen+h.IdleTimeout.Milliseconds(), h.created+h.Lifetime.Milliseconds())
}

// Ended is empty while the conversation is live.
func (h *Header) Ended() Reason { return h.ended }

// Err returns nil while the conversation is live, and why not otherwise.
func (h *Header) Err() error {
	if h.ended != "" {
		return &EndedError{Reason: h.ended}
	}
	return nil
}

// DeadlineReason says which deadline comes first.
func (h *Header) DeadlineReason() Reason {
	if h.deadline() < h.created+h.Lifetime.Milliseconds() {
		return Idle
	}
	return Lifetime
}

// ReadAt is the time of the read.
func (h *Header) ReadAt() time.Time { return time.UnixMilli(h.now) }

// Created is the time of the login.
func (h *Header) Created() time.Time { return time.UnixMilli(h.created) }

// LastSeen is the time of the last renewal.
func (h *Header) LastSeen() time.Time { return time.UnixMilli(h.seen) }

// Expires is the next deadline.
func (h *Header) Expires() time.Time { return time.UnixMilli(h.deadline()) }

// ExpiresAfter is Expires once a use at that time has been recorded. Zero is no use.
func (h *Header) ExpiresAfter(seen int64) time.Time {
	next := *h
	next.seen = max(h.seen, seen)
	return next.Expires()
}

// Remaining counts from the time of the read.
func (h *Header) Remaining() time.Duration { return Duration(h.deadline() - h.now) }

// RenewalInterval is how much use passes without a write.
func (h *Header) RenewalInterval() time.Duration {
	return min(h.IdleTimeout/20, time.Minute).Truncate(time.Millisecond)
}

// UntilRenewal is zero or less once a renewal interval has passed since the last.
func (h *Header) UntilRenewal() time.Duration { return h.RenewalInterval() - Duration(h.now-h.seen) }

// Renewal returns the header as it was stored, and the header and the deadline after a renewal at the
// time of the read. stored is empty unless a renewal is due.
func (h *Header) Renewal() (stored, renewed string, deadline int64) {
	if h.UntilRenewal() > 0 || h.now <= h.seen {
		return "", "", 0
	}
	w := Split(h.stored)
	_, _, _ = w.Next(), w.Next(), w.Next() // the format, the version and the time of the login
	before, next := h.stored[:len(h.stored)-len(w.rest)], *h
	w.Next()
	next.seen = h.now
	return h.stored, before + strconv.FormatInt(h.now-h.created, 10) + " " + w.rest, next.deadline()
}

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

// Duration returns a number of milliseconds as a Duration, which holds under 300 years.
func Duration(ms int64) time.Duration { return time.Duration(min(ms, 1<<43)) * time.Millisecond }

// The fields of a user's index, beside [HeaderField]. Each prefix is followed by a name.
const (
	RightsField = "i"
	KeptField   = "t"
	SeatPrefix  = "c"
	ClassPrefix = "g"
)

// Index is a user's hash as it was read. It lists the user's conversations, each by an entry
// that is called its seat, and holds the rights that were last stored for the user.
type Index struct {
	// Live is within their deadlines, or has none that can be read, in the order of their last use.
	Live []ID
	// Login is one of the live that is neither pending nor an impersonation, or "".
	Login ID
	// Kept says that the rights are kept for a time, whether or not the user is logged in.
	Kept bool
	// Rights is empty while the user has had only one login, which then has them.
	Rights Rights
	// Sequence goes up with each login, and with some renewals.
	Sequence int64
}

// DecodeIndex reads the fields of a user's hash. Damage is an error beside the seats.
func DecodeIndex(fields map[string]string, now int64) (x Index, err error) {
	var seats int64
	if len(fields) == 0 {
		return x, nil
	} else if err = parseHeader(fields[HeaderField], &seats, &x.Sequence); errors.Is(err, ErrNewerFormat) {
		return Index{}, err
	}
	sequence := make(map[ID]int64, len(fields))
	for field, entry := range fields {
		name, isSeat := strings.CutPrefix(field, SeatPrefix)
		id, ok := ParseID(name)
		seat := Split(entry) // the deadline and, if it has them, a sequence number, a key and a class
		if deadline := seat.Number(); isSeat && ok && (deadline > now || deadline == 0) {
			x.Live, sequence[id] = append(x.Live, id), seat.Number()
			if seat.Next(); !Class(seat.Next()).Exempt() {
				x.Login = id
			}
		}
	}
	slices.SortFunc(x.Live, func(a, b ID) int { return cmp.Compare(sequence[a], sequence[b]) })
	if x.Kept, x.Rights = Split(fields[KeptField]).Number() > now, Rights(Value(fields, RightsField)); err == nil && x.Rights != "" && !x.Rights.Valid() {
		err = Damaged("the identity is cut short")
	}
	return x, err
}
