package anchor

import (
	"crypto/hmac"
	"crypto/sha256"
	"fmt"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/test/rigs/assert"
)

func TestTheSumIsTheStandardLibrarysHMAC(t *testing.T) {
	a := New()
	for length := range 400 {
		value, h := strings.Repeat("x", length), hmac.New(sha256.New, []byte(a.key))
		h.Write(appendText([]byte("\x07purpose"), value))
		sum := a.sum("purpose", value)
		assert.Equal(t, "the sum", string(sum[:]), text.EncodeToString(h.Sum(nil)))
	}
}

func TestHostsHaveALimit(t *testing.T) {
	a := assert.Must(New().Open("", "", nil))
	for i := range maxHosts {
		a = assert.Must(a.Open(fmt.Sprint(i, " example"), "an address\n", nil))
	}
	a = assert.Must(Parse(a.String()))
	j, fits := a.JarOf("7 example", []Mark{a.Winner("7 example", 5)})
	assert.Equal(t, "a host's own mark fits", fits, true)
	assert.Equal(t, "its address", j.Address, "an address\n")
	assert.OK(t, assert.ErrorOf(a.Open("7 example", "", nil)))
	assert.Equal(t, "one more is refused", assert.ErrorOf(a.Open("more", "", nil)) != nil, true)
}

// No stored or client-supplied text panics, and none that the anchor did not make counts.
func FuzzAnyText(f *testing.F) {
	a := assert.Must(assert.Must(New().Open("", "192.0.2.1", nil)).Open("wiki", "", nil))
	mark := a.Winner("", 5).Value
	for _, seed := range []string{"", ".", "-", a.String(), a.String()[:20], a.String() + "\xff\xff", "x" + mark[1:], "e30.e30.", strings.Repeat(".", 40)} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, s string) {
		marks := []Mark{{Value: s}}
		if parsed, err := Parse(s); err == nil {
			j, _ := parsed.JarOf("wiki", marks)
			parsed.Elect(j, marks, s, 9, 10)
			HasNewer(marks, 3, 9)
			parsed.Offer(j, parsed.Foreign("x", marks), 9)
		}
		signed, _ := ParseSigned(s)
		key, _ := signed.Key()
		_, _, err := a.Accept(Register, signed, key, 5)
		_, fits := a.JarOf("", marks)
		_, probed := a.Probed(a.first, s)
		_, registered := a.KeyIn(s)
		if proves, _ := a.Proves(s, 0); err == nil || probed || registered || proves || fits && !strings.HasPrefix(s, a.first.winner) {
			t.Errorf("%q counts", s)
		}
	})
}
