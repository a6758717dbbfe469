package format

import (
	"errors"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/identity"
)

var alice = identity.Identity{
	UserID: "alice", Memberships: []identity.Membership{{Type: "manager", Group: "/sales"}}, Roles: []string{"users", ""},
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func packIdentity(who identity.Identity) (string, error) {
	f, err := IdentityFields(who)
	return identityPieces.join(fieldsOf(f.Conversation)), err
}

func fieldsOf(pairs []string) map[string]string {
	fields := map[string]string{}
	for pair := range slices.Chunk(pairs, 2) {
		fields[pair[0]] = pair[1]
	}
	return fields
}

func TestAValueOfAnyLengthSurvivesBeingSplitIntoPieces(t *testing.T) {
	long := strings.Repeat("0123456789abcdefg", 40)
	for n := range len(long) {
		if got := identityPieces.join(fieldsOf(identityPieces.split(nil, long[:n]))); got != long[:n] {
			t.Errorf("a value of %d bytes came back with %d", n, len(got))
		}
	}
}

func TestAnIdentityThatIsCutShortIsDamagedNotSmaller(t *testing.T) {
	packed, err := packIdentity(alice)
	must(t, err)
	for n := range len(packed) {
		if who, err := unpackIdentity("", packed[:n]); !errors.Is(err, ErrDamaged) {
			t.Errorf("its first %d bytes gave %v, %v", n, who, err)
		}
	}
}

func FuzzRecord(f *testing.F) {
	packed, _ := packIdentity(alice)
	device, _ := packDevice(Device{Name: "phone"})
	f.Add("1 1000 5 60000 90000 500 0 0", packed, device, "digest 9000", "", int64(2000))
	f.Add("1 1000 5 60000 90000 500 0 0", "", "", "digest", "logout", int64(2000))
	f.Add("1 281474976710655 281474976710655 281474976710655 0 0 0 0", packed, "\x01", "", "\x1b[2J", int64(0))
	f.Add("2 x", "\xff\xff\xff\xff\x0f", "", "", "", int64(-1))
	f.Fuzz(func(t *testing.T, header, who, device, former, ended string, now int64) {
		fields := fieldsOf(devicePieces.split(identityPieces.split([]string{headerField, header, formerField, former}, who), device))
		if ended != "" {
			fields[endedField] = ended
		}
		r, err := DecodeRecord("", fields, now)
		if err != nil {
			if !Unreadable(err) {
				t.Fatalf("error %v blames no record", err)
			}
			return
		}
		if live := r.Err() == nil; live != (ended == "" && r.Expires().UnixMilli() > now) {
			t.Fatalf("live = %t, at %d, with the deadline %v and the mark %q", live, now, r.Expires(), ended)
		}
		if !slices.Contains([]Reason{"", Idle, Lifetime, Logout, Revoked, Evicted, Replaced}, r.Ended()) {
			t.Fatalf("stored text passed for the reason %q", r.Ended())
		}
		if digest := TokenDigest(header); r.CheckToken(digest) != Unknown && !strings.Contains(former, string(digest)) {
			t.Fatal("a token that was never stored is known")
		}
		if repacked, err := packIdentity(r.Identity()); err == nil {
			if again, err := unpackIdentity("", repacked); err != nil || !reflect.DeepEqual(again, r.Identity()) {
				t.Fatalf("%v came back as %v, %v", r.Identity(), again, err)
			}
		}
	})
}

func TestARecordIsNotChangedByWhatIsMadeFromIt(t *testing.T) {
	d := Draft{ID: NewID("alice"), Identity: alice, Attributes: Attributes{"kept": "p1", "removed": "p2"}, Idle: time.Hour, Lifetime: 2 * time.Hour}
	stored := func() *Record {
		fields, err := d.Fields()
		must(t, err)
		r, err := d.Stored(fields, 1000, time.Hour)
		must(t, err)
		return r
	}
	r := stored()
	r.Identity().Roles[0], r.Identity().Memberships[0].Group = "admins", "/"
	next := r.With(Attributes{"removed": "", "added": "p3"}).Renewed(5000)
	if !reflect.DeepEqual(r, stored()) {
		t.Errorf("the record became %+v", r)
	}
	if names := next.AttributeNames(); !slices.Equal(names, []string{"added", "kept"}) || next.LastSeen().UnixMilli() != 5000 {
		t.Errorf("its successor has %v, and was seen at %v", names, next.LastSeen())
	}
}

func FuzzSubject(f *testing.F) {
	f.Add(string(PackSubject(identity.Subject{
		SingleLogin: true, Principals: []identity.Principal{{Kind: "user", Name: "alice"}}, Data: map[string]string{"a": "1", "": ""},
	})))
	f.Add("\x00\xff\xff\xff\xff\x0f")
	f.Fuzz(func(t *testing.T, packed string) {
		subject, err := UnpackSubject(packed)
		if err != nil && !errors.Is(err, ErrDamaged) {
			t.Fatal(err)
		}
		if repacked := PackSubject(subject); repacked != nil {
			if again, err := UnpackSubject(string(repacked)); err != nil || !reflect.DeepEqual(again, subject) {
				t.Fatalf("%v came back as %v, %v", subject, again, err)
			}
		}
	})
}

// FuzzNames covers the other text that comes from Redis: pointers, members of
// a due set, messages and seats.
func FuzzNames(f *testing.F) {
	const id = "2bAAAAAAAAAAAAAA-_"
	for _, seed := range []string{"", id, id + "alice", id + " logout a b", "zz" + id[2:], id[:17] + "}"} {
		f.Add(seed)
	}
	wellFormed := regexp.MustCompile(`^[0-9a-f]{2}[\w-]{16}$`).MatchString
	f.Fuzz(func(t *testing.T, s string) {
		if _, ok := ParseID(s); ok != wellFormed(s) {
			t.Fatalf("as a pointer: %t", ok)
		}
		if m, ok := ParseMember(0x2b, s); ok && (!wellFormed(string(m.ID)) || m.User == "" || m.Member() != s || m.ID.Shard() != 0x2b) {
			t.Fatalf("as a member: %#v", m)
		}
		if end, ok := ParseEnd(s); ok && (!wellFormed(string(end.ID)) || !strings.HasSuffix(s, end.User)) {
			t.Fatalf("as a message: %#v", end)
		}
		seats, _ := DecodeSeats(map[string]string{seatPrefix + s: "1 1", seatPrefix + id: s}, 0)
		for _, seat := range slices.Concat(seats.Live, seats.Expired, seats.Unreadable) {
			if !wellFormed(string(seat)) {
				t.Fatalf("as a seat: %q", seat)
			}
		}
	})
}
