package record

import (
	"maps"
	"slices"

	"github.com/rollcall/rollcall/identity"
)

// Subject is an [identity.Subject] as two stored values, each of which may be empty.
type Subject struct{ Current, Superseded string }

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
