package record

import (
	"errors"
	"maps"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/test/rigs/assert"
)

var alice = identity.Identity{
	UserID: "alice", Memberships: []identity.Membership{{Type: "manager", Group: "/sales"}}, Roles: []string{"users", ""},
}

// fullBody has every field.
func fullBody() *Body {
	id := NewID("alice")
	b := &Body{
		User: "alice", Subject: Subject{"p1", "p2"}, Device: Device{"phone", "Mozilla/5.0 (X11; Linux x86_64) \x00\x01", "::1"},
		Class: NamedClass("tv"), Key: KeyDigest("key"), Tie: Adopted, Parent: Parent{Ref{id, "admin"}, "digest"}, Child: id, Tries: 3,
	}
	b.Grant.Rights, _ = PackRights(alice)
	b.Grant.Tags, _ = PackTags([]string{"acme"})
	b.Grant.Proofs, _ = Proofs{"": 5, "pwd": 5}.Pack()
	b.LoginRights, b.Grant.OwnRoles = b.Grant.Rights, true
	token := NewToken(id)
	b.Add(HashOf(token))
	b.Succeed(token, Change{Grant: Grant{Rights: b.Grant.Rights}, Grace: time.Second, Repeat: "again"}, time.UnixMilli(1))
	b.Succeed(token, Change{Grant: b.Grant, Grace: time.Second}, time.UnixMilli(2))
	return b
}

const liveHeader = "3 1 1000 5 60000 90000 500 0 0"

func decodeBody(packed string) (*Record, error) {
	return Decode("", map[string]string{HeaderField: liveHeader, BodyField: packed}, 2000)
}

func TestABodySurvivesPacking(t *testing.T) {
	b := fullBody()
	r, err := decodeBody(b.pack())
	assert.OK(t, err)
	if !reflect.DeepEqual(r.Body, b) {
		t.Errorf("%+v came back as %+v", b, r.Body)
	}
}

func TestABodyThatIsCutShortOpensForNobody(t *testing.T) {
	b, token := &Body{User: "alice", Class: Pending}, NewToken(NewID("alice"))
	b.Grant.Rights, _ = PackRights(alice)
	b.Add(HashOf(token))
	packed := b.pack()
	for n := range len(packed) {
		if r, err := decodeBody(packed[:n]); !errors.Is(err, ErrDamaged) && (err != nil || r.Check(token, r.ReadAt()).State != Unknown) {
			t.Errorf("its first %d bytes gave %+v, %v", n, r, err)
		}
	}
}

func TestALaterReleasesFieldIsKeptOrRefusedAsItsTagSays(t *testing.T) {
	withField := func(tag int64) string {
		var p packer
		p.tagged([]part{{tag: tag, text: new("later")}})
		return string(p) + fullBody().pack()
	}
	if _, err := decodeBody(withField(101)); !errors.Is(err, ErrNewerFormat) {
		t.Errorf("a field that must be understood gave %v", err)
	}
	later := withField(100)
	r, err := decodeBody(later)
	assert.OK(t, err)
	if r.Clone().pack() != later {
		t.Error("an update would lose a field that may be passed over")
	}
}

func FuzzRecord(f *testing.F) {
	packed := fullBody().pack()
	f.Add(liveHeader, packed, "", int64(2000))
	f.Add(liveHeader, "", "logout", int64(2000))
	f.Add("3 1 281474976710655 281474976710655 281474976710655 0 0 0 0", packed, "\x1b[2J", int64(0))
	f.Add("4 x", "\xff\xff\xff\xff\x0f", "", int64(-1))
	f.Fuzz(func(t *testing.T, header, body, ended string, now int64) {
		fields := map[string]string{HeaderField: header, BodyField: body}
		if ended != "" {
			fields[endedField] = ended
		}
		r, err := Decode("", fields, now)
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
		if r.Check(NewToken(NewID("")), r.ReadAt()).State != Unknown {
			t.Fatal("a token that was never stored is known")
		}
		next := r.Clone()
		next.FollowUser(r.Grant.Rights)
		fields[BodyField] = next.pack()
		again, err := Decode("", fields, now)
		if err != nil || again.Labels() != next.Labels() || !maps.Equal(again.Proofs(again.Grant), r.Proofs(r.Grant)) {
			t.Fatalf("%+v came back as %+v, %v", next, again, err)
		}
	})
}

func TestARecordIsNotChangedByWhatIsMadeFromIt(t *testing.T) {
	d := Draft{ID: NewID("alice"), Body: *fullBody(), Attributes: Attributes{"kept": "p1", "removed": "p2"}, Idle: time.Hour, Lifetime: 2 * time.Hour}
	r, packed := d.Stored(1000), d.pack()
	r.Grant.Rights.Of(r.User).Roles[0] = "admins"
	body := r.Clone()
	body.See(body.tokens[1].hash, time.UnixMilli(3))
	next := r.With(Attributes{"removed": "", "added": "p3"}).Renewed(5000).Updated(body)
	if !reflect.DeepEqual(r, d.Stored(1000)) || r.pack() != packed {
		t.Errorf("the record became %+v", r)
	}
	if names := next.AttributeNames(); !slices.Equal(names, []string{"added", "kept"}) || next.LastSeen().UnixMilli() != 5000 || next.pack() == packed {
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
		seats, _ := DecodeIndex(map[string]string{SeatPrefix + s: "1 1", SeatPrefix + id: s}, 0)
		for _, seat := range seats.Live {
			if !wellFormed(string(seat)) {
				t.Fatalf("as a seat: %q", seat)
			}
		}
	})
}
