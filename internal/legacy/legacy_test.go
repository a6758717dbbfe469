package legacy

import (
	"errors"
	"slices"
	"testing"

	"github.com/rollcall/rollcall/internal/record"
)

// The fixtures in package registry show that what was stored opens. This shows that damage stays damage.
func FuzzOldHashes(f *testing.F) {
	const id = "2bAAAAAAAAAAAAAA-_"
	f.Add("1 1000 5 60000 90000 500 0 0", "\x05alice\x00\x01\x05users", "t", string(record.DigestOf("token")))
	f.Add("2 1000 5 60000 90000 500 0 0", "\x05alice\x00\x01", "y", id+".digest.YQ")
	f.Add("2 1 1 0", "\x00\x00", "gp", id)
	f.Add("1 ", "\xff\xff\xff\xff\x0f", "p", "x 1 y")
	f.Fuzz(func(t *testing.T, header, who, field, value string) {
		fields := map[string]string{field: value, "i0": who, record.SeatPrefix + id: "9000 1", record.HeaderField: header}
		if x, _ := record.DecodeIndex(Index(fields), 2000); !slices.Contains(x.Live, id) {
			t.Fatal("a seat is lost")
		}
		if !IsOld(fields) {
			return
		}
		converted := Conversation(fields, 1)
		r, err := record.Decode(id, converted, 2000)
		if IsOld(converted) || err != nil && !errors.Is(err, record.ErrDamaged) {
			t.Fatalf("%q became %q: %v", fields, converted, err)
		} else if err == nil && r.Ended() == "" && !r.Grant.Rights.Valid() {
			t.Fatalf("it opens with the rights %q", r.Grant.Rights)
		}
	})
}
