package format

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/rollcall/rollcall/identity"
)

// seatPrefix starts the field of a conversation in its user's identity hash.
const seatPrefix = "c"

// Seats is what an identity hash says of a user's conversations.
type Seats struct {
	// Live is within their deadlines, in the order of their last use, and Expired
	// past them. Those that are Unreadable may be either.
	Live, Expired, Unreadable []ID

	now, sequence, keptUntil int64
	loggedIn                 bool // a live one is neither pending nor an impersonation
}

// DecodeSeats reads an identity hash. A damaged header is an error beside the seats.
func DecodeSeats(fields map[string]string, now int64) (s Seats, err error) {
	var count int64
	if err = parseHeader(fields[headerField], 1, &count, &s.sequence, &s.keptUntil); errors.Is(err, ErrNewerFormat) {
		return Seats{}, err
	}
	sequence := make(map[ID]int64, len(fields))
	exempt := fields[classField+string(Pending)] + fields[classField+string(Impersonation)]
	for field, entry := range fields {
		name, isSeat := strings.CutPrefix(field, seatPrefix)
		id, ok := ParseID(name)
		seat := Split(entry)
		switch deadline := seat.Number(); {
		case !isSeat || !ok:
		case deadline == 0:
			s.Unreadable = append(s.Unreadable, id)
		case deadline <= now:
			s.Expired = append(s.Expired, id)
		default:
			s.Live, sequence[id] = append(s.Live, id), seat.Number()
			s.loggedIn = s.loggedIn || !strings.Contains(exempt, name)
		}
	}
	slices.SortFunc(s.Live, func(a, b ID) int { return cmp.Compare(sequence[a], sequence[b]) })
	s.now = now
	return s, err
}

// Order is an eviction order, as parse_order in user.lua reads it.
type Order struct{ State, IDs string }

// Order lists the seats that are to leave first: those beyond a limit, and spare more.
func (s Seats) Order(limit, spare int) Order {
	ids := slices.Concat(s.Unreadable, s.Expired, s.Live)
	var list strings.Builder
	for _, id := range ids[:min(len(ids), max(len(ids)-limit, len(ids)-len(s.Live))+spare)] {
		list.WriteString(" " + string(id))
	}
	return Order{fmt.Sprintf("%d %d 0", s.sequence, s.now), list.String()}
}

// DecodeIdentity reads from an identity hash the identity last stored, without a Subject.
func DecodeIdentity(user string, fields map[string]string, now int64) (identity.Identity, error) {
	if s, err := DecodeSeats(fields, now); len(fields) == 0 || err == nil && s.keptUntil <= now && !s.loggedIn {
		return identity.Identity{}, ErrNotFound
	} else if err != nil {
		return identity.Identity{}, err
	}
	return unpackIdentity(user, identityPieces.join(fields))
}
