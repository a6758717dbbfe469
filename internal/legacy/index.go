package legacy

import (
	"fmt"
	"maps"
	"strconv"
	"strings"

	"github.com/rollcall/rollcall/internal/record"
)

// Index returns the fields of a user's hash in today's format. It counts the seats anew,
// so it also mends a hash of today's format whose header is damaged.
func Index(fields map[string]string) map[string]string {
	o, sequence := old(maps.Clone(fields)), int64(0)
	if IsOld(fields) {
		header := record.Split(fields[record.HeaderField])
		_, _, sequence, o[record.KeptField] = header.Next(), header.Next(), header.Number(), header.Next()
		if rights := o.takePieces("i"); rights != "" {
			o[record.RightsField] = rights
		}
		o.take("o") // these two were an eviction order
		o.take("q")
		o.moveClassesIntoSeats()
	}
	seats, classes := 0, map[string]int{}
	for field, entry := range o {
		if strings.HasPrefix(field, record.SeatPrefix) {
			seat := record.Split(entry)
			_, used, _, pool := seat.Next(), seat.Number(), seat.Next(), seat.Next()
			if seats, sequence = seats+1, max(sequence, used); pool != "" {
				classes[pool]++
			}
		}
	}
	for pool, n := range classes {
		o[record.ClassPrefix+pool] = strconv.Itoa(n)
	}
	o[record.HeaderField] = fmt.Sprint(record.Format, seats, sequence)
	return o
}

// moveClassesIntoSeats undoes the lists that each class had of its conversations.
func (o old) moveClassesIntoSeats() {
	for field := range o {
		class, isClass := strings.CutPrefix(field, record.ClassPrefix)
		if !isClass {
			continue
		}
		pool := record.Class(class).Pool()
		for id := range strings.FieldsSeq(o.take(field)) {
			if entry, seated := o[record.SeatPrefix+id]; seated {
				seat := record.Split(entry)
				o[record.SeatPrefix+id] = strings.Join([]string{seat.Next(), seat.Next(), seat.Next(), pool}, " ")
			}
		}
	}
}
