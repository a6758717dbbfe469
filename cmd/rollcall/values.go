package main

import (
	"encoding/base64"
	"encoding/json"
	"unicode/utf8"

	"github.com/rollcall/rollcall/cmd/internal/jsonvalue"
	"github.com/rollcall/rollcall/codec"
	"github.com/rollcall/rollcall/internal/record"
)

// These stand in a table for a value.
const (
	hidden    = "(hidden; --values shows it)"
	encrypted = "(encrypted)"
)

type subjectView struct {
	Encrypted   bool     `json:"encrypted"`
	Principals  []string `json:"principals,omitempty"`
	SingleLogin bool     `json:"single_login,omitempty"`
	// Data has nil values unless they were asked for.
	Data map[string]*string `json:"data,omitempty"`
}

// viewSubject returns nil if there is none.
func viewSubject(value string, reveal bool) (*subjectView, error) {
	packed, sealed, err := record.Unmark(value)
	switch {
	case value == "":
		return nil, nil
	case sealed:
		return &subjectView{Encrypted: true}, nil
	case err != nil:
		return nil, record.Damaged("the Subject is neither plain nor sealed")
	}
	subject, err := record.UnpackSubject(string(packed))
	if err != nil {
		return nil, err
	}
	v := &subjectView{SingleLogin: subject.SingleLogin, Data: map[string]*string{}}
	for _, p := range subject.Principals {
		v.Principals = append(v.Principals, p.Kind+":"+p.Name)
	}
	for key, data := range subject.Data {
		if v.Data[key] = nil; reveal {
			v.Data[key] = &data
		}
	}
	return v, nil
}

type attributeView struct {
	Name      string `json:"name"`
	Bytes     int    `json:"bytes"`
	Encrypted bool   `json:"encrypted"`
	Damaged   bool   `json:"damaged,omitempty"`
	// Raw is what the app's codec wrote, and Value is that read as MessagePack.
	Raw   []byte          `json:"raw,omitempty"`
	Value json.RawMessage `json:"value,omitempty"`

	text string
}

func viewAttribute(name, value string, reveal bool) attributeView {
	v := attributeView{Name: name, Bytes: max(len(value)-1, 0)}
	switch raw, sealed, err := record.Unmark(value); {
	case err != nil:
		v.Damaged, v.text = true, "(damaged)"
	case sealed:
		v.Encrypted, v.text = true, encrypted
	case !reveal:
		v.text = hidden
	default:
		v.Raw = raw
		v.Value, v.text = decode(v.Raw)
	}
	return v
}

// decode reads a value without its Go type. What another codec wrote is shown
// as text or, failing that, in base64.
func decode(raw []byte) (value json.RawMessage, text string) {
	var decoded any
	if err := (codec.Msgpack{}).Unmarshal(raw, &decoded); err == nil {
		if value, err = encodeJSON(jsonvalue.Of(decoded)); err == nil {
			return value, string(value)
		}
	}
	if utf8.Valid(raw) {
		return nil, "(text) " + stored(string(raw))
	}
	return nil, "(base64) " + base64.StdEncoding.EncodeToString(raw)
}
