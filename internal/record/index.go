package record

import (
	"cmp"
	"errors"
	"slices"
	"strings"
)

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
