// Package legacy reads what earlier releases stored, in formats 1 and 2. It turns the fields
// of such a hash into those of today's format. Nothing is ever written in the old formats.
//
// Keys, attributes, due sets, queues and the tag index have not changed, and need nothing here.
package legacy

import (
	"cmp"
	"encoding/base64"
	"fmt"
	"maps"
	"math"
	"strconv"
	"strings"

	"github.com/rollcall/rollcall/internal/record"
)

// IsOld reports whether a hash is in format 1 or 2.
func IsOld(fields map[string]string) bool {
	header := fields[record.HeaderField]
	return strings.HasPrefix(header, "1 ") || strings.HasPrefix(header, "2 ")
}

// old is a hash that is being converted. What has been taken from it is gone.
type old map[string]string

func (o old) take(field string) string {
	defer delete(o, field)
	return o[field]
}

// takePieces joins a value that was spread over eight numbered fields.
func (o old) takePieces(prefix string) string {
	var value strings.Builder
	for i, more := 0, true; i < 8; i++ {
		if piece := o.take(prefix + strconv.Itoa(i)); more {
			value.WriteString(piece)
			more = len(piece) == 64
		}
	}
	return value.String()
}

// Conversation returns the fields of an old conversation in today's format, with the given
// version. What was damaged stays so.
func Conversation(fields map[string]string, version int) map[string]string {
	o := old(maps.Clone(fields))
	o[record.HeaderField] = fmt.Sprintf("%d %d %s", record.Format, version, fields[record.HeaderField][len("1 "):])
	body, sound := o.body()
	o[record.NoticeField] = body.Notice()
	if o[record.BodyField], _ = body.Pack(); !sound { // it was within the limits when it was stored
		o[record.BodyField] = "damaged"
	}
	for _, field := range []string{record.NoticeField, record.BodyField} {
		if o[field] == "" {
			delete(o, field)
		}
	}
	return o
}

func (o old) body() (b record.Body, sound bool) {
	token := o.takeTokens(&b.Credentials)
	who, device := o.takePieces("i"), o.takePieces("d")
	user, rights, whoOK := record.UnpackStrings(who, 1)
	details, leftover, deviceOK := record.UnpackStrings(device, 3)
	b.User, b.Grant.Rights, b.Device = user[0], record.Rights(rights), record.Device{Name: details[0], UserAgent: details[1], Address: details[2]}
	b.Grant.Tags, b.Grant.Proofs = record.Tags(o.takePieces("l")), record.PackedProofs(o.take("h"))
	if b.Grant.Proofs == "" && token == "" { // a conversation under a key may have been made long after the login
		b.Grant.Proofs, _ = record.Proofs{"": record.UnknownTime}.Pack()
	}
	b.Subject = record.Subject{Current: o.takePieces("s"), Superseded: o.take("x")}
	b.Class, b.Key = record.Class(o.take("g")), record.Digest(o.take("k"))
	b.Grant.OwnRoles = o.take("w") != ""
	if tie := o.take("b"); tie != "" && tie == token {
		b.Tie = record.Adopted
	} else if tie != "" {
		b.Tie = record.Tied
	}
	b.Parent = parent(o.take("y"))
	b.Child, _ = record.ParseID(o.take("j"))
	tries := record.Split(cmp.Or(o.take("n"), "0"))
	if b.Tries = tries.Number(); !tries.Whole() {
		b.Tries = math.MaxInt32
	}
	return b, (who == "" || whoOK && b.Grant.Rights.Valid()) && (device == "" || deviceOK && leftover == "") // a tombstone has neither
}

// takeTokens returns the digest of the first current token.
func (o old) takeTokens(c *record.Credentials) string {
	const twin = 1 << 47 // as the end of a grace: the token is as good as the first
	first := o.take("t")
	if h, ok := record.ParseHash(first); ok {
		c.Add(h)
	}
	for others := record.Split(o.take("p")); others.More(); {
		h, ok := record.ParseHash(others.Next())
		if graceEnd := others.Number(); ok && graceEnd == twin {
			c.Add(h)
		} else if ok {
			c.AddSuperseded(h, graceEnd)
		}
	}
	return first
}

// parent reads "ID.rights.user".
func parent(word string) record.Parent {
	parts := strings.Split(word, ".")
	id, ok := record.ParseID(parts[0])
	if !ok || len(parts) != 3 {
		return record.Parent{}
	}
	user, _ := base64.RawURLEncoding.DecodeString(parts[2])
	return record.Parent{Ref: record.Ref{ID: id, User: string(user)}, Rights: record.Digest(parts[1])}
}
