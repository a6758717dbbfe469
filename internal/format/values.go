package format

import (
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/rollcall/rollcall/identity"
)

// IdentityFields checks the limits, and returns all of who but the Subject. An
// identity hash leaves the user ID out, as its key names the user.
func IdentityFields(who identity.Identity) (Fields, error) {
	if err := errors.Join(
		Within("the length of the user ID", len(who.UserID), MaxName),
		Within("the number of memberships", len(who.Memberships), MaxMemberships),
		Within("the number of roles", len(who.Roles), MaxMemberships),
	); err != nil {
		return Fields{}, err
	}
	p := make(packer, 0, 128)
	p.string(who.UserID)
	rights := len(p)
	p.count(len(who.Memberships))
	for _, m := range who.Memberships {
		p.string(m.Type, m.Group)
	}
	p.count(len(who.Roles))
	p.string(who.Roles...)
	packed := string(p)
	f := Fields{User: identityPieces.split(nil, packed[rights:]), Conversation: identityPieces.split(make([]string, 0, 16), packed)}
	return f, Within("the stored size of the identity", len(packed), MaxIdentity)
}

// unpackIdentity reads the user ID too, unless that is given.
func unpackIdentity(user, packed string) (identity.Identity, error) {
	u, who := unpacker{rest: packed}, identity.Identity{UserID: user}
	if user == "" {
		who.UserID = u.string()
	}
	who.Memberships = unpackList(&u, func() identity.Membership { return identity.Membership{Type: u.string(), Group: u.string()} })
	who.Roles = unpackList(&u, u.string)
	if !u.whole() {
		return identity.Identity{}, Damaged("the identity is missing or cut short")
	}
	return who, nil
}

// Subject is an [identity.Subject] as two stored values, each of which may be empty.
type Subject struct{ Current, Superseded string }

func (s Subject) check() error {
	return Within("the stored size of the Subject", len(s.Current)+len(s.Superseded), MaxIdentity)
}

// PackSubject returns nil for an empty Subject.
func PackSubject(s identity.Subject) []byte {
	if len(s.Principals) == 0 && len(s.Data) == 0 && !s.SingleLogin {
		return nil
	}
	var p packer
	p.string(singleLoginFlag[s.SingleLogin])
	p.count(len(s.Principals))
	for _, principal := range s.Principals {
		p.string(principal.Kind, principal.Name)
	}
	p.data(s.Data)
	return p
}

func (p *packer) data(data map[string]string) {
	p.count(len(data))
	for _, key := range slices.Sorted(maps.Keys(data)) {
		p.string(key, data[key])
	}
}

func (u *unpacker) data() (data map[string]string) {
	if n := u.count(); n > 0 {
		data = map[string]string{}
		for range n {
			key := u.string()
			data[key] = u.string()
		}
	}
	return data
}

// PackSuperseded returns nil if the Subject has no superseded Data.
func PackSuperseded(s identity.Subject) []byte {
	if len(s.Superseded) == 0 {
		return nil
	}
	var p packer
	p.count(len(s.Superseded))
	for _, data := range s.Superseded {
		p.data(data)
	}
	return p
}

// UnpackSuperseded reads what PackSuperseded wrote.
func UnpackSuperseded(packed string) ([]map[string]string, error) {
	u := unpacker{rest: packed}
	if list := unpackList(&u, u.data); u.whole() {
		return list, nil
	}
	return nil, Damaged("the superseded Data is cut short")
}

var singleLoginFlag = map[bool]string{true: "s"}

// UnpackSubject reads what PackSubject wrote.
func UnpackSubject(packed string) (identity.Subject, error) {
	u := unpacker{rest: packed}
	s := identity.Subject{SingleLogin: u.string() == singleLoginFlag[true]}
	s.Principals = unpackList(&u, func() identity.Principal { return identity.Principal{Kind: u.string(), Name: u.string()} })
	if s.Data = u.data(); !u.whole() {
		return identity.Subject{}, Damaged("the Subject is cut short")
	}
	return s, nil
}

// Device is registry.Device.
type Device struct{ Name, UserAgent, Address string }

func packDevice(d Device) (string, error) {
	if d == (Device{}) {
		return "", nil
	}
	var p packer
	p.string(d.Name, d.UserAgent, d.Address)
	return string(p), Within("the stored size of the device details", len(p), MaxDevice)
}

func unpackDevice(packed string) (Device, error) {
	if packed == "" {
		return Device{}, nil
	}
	u := unpacker{rest: packed}
	d := Device{Name: u.string(), UserAgent: u.string(), Address: u.string()}
	if !u.whole() {
		return Device{}, Damaged("the device details are cut short")
	}
	return d, nil
}

// A stored attribute or Subject starts with one of these.
const plainMark, sealedMark = "p", "s"

// Mark returns the stored form of a value, which is never empty.
func Mark(value []byte, sealed bool) string {
	if sealed {
		return sealedMark + string(value)
	}
	return plainMark + string(value)
}

// Unmark undoes [Mark].
func Unmark(stored string) (value []byte, sealed bool, err error) {
	mark := stored[:min(len(stored), 1)]
	if mark != plainMark && mark != sealedMark {
		return nil, false, Damaged("the value is neither plain nor sealed")
	}
	return []byte(stored[1:]), mark == sealedMark, nil
}

// Place is where a value is stored. A sealed value opens nowhere else.
type Place struct {
	Ref
	field string
}

// Subject returns the place of the Subject.
func (r Ref) Subject() Place { return Place{r, "s"} }

// Superseded returns the place of the Subject's superseded Data.
func (r Ref) Superseded() Place { return Place{r, supersededField} }

// Attribute returns the place of an attribute.
func (r Ref) Attribute(name string) Place { return Place{r, attributePrefix + name} }

// Binding is what the seal authenticates beside the value.
func (p Place) Binding() []byte {
	return fmt.Appendf(nil, "%s %d %s%s", p.ID, len(p.User), p.User, p.field)
}
