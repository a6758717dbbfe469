package webtest

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"encoding/json"
	"net/http"
	"regexp"

	"github.com/go-jose/go-jose/v4"

	"github.com/rollcall/rollcall/test/rigs/assert"
)

// Device is a browser's side of Device Bound Session Credentials. Its methods take a function
// that posts to a path with headers, given as pairs, and that keeps the answer's cookies.
type Device struct {
	Key crypto.Signer
	// Session, RefreshPath and Cookie are what the last answer has said. They are empty before a registration.
	Session, RefreshPath, Cookie string
}

// Post is how a [Device] reaches the site.
type Post func(path string, headers ...string) (status int, header http.Header, body string)

// NewDevice returns a device with a key on P-256.
func NewDevice() *Device {
	return &Device{Key: assert.Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))}
}

var (
	invitation = regexp.MustCompile(`^\(ES256 RS256\);path="([^"]*)";challenge="([^"]*)"$`)
	challenge  = regexp.MustCompile(`^"([^"]*)";id="([^"]*)"$`)
)

// Invitation returns where a response asks the browser to register, and the challenge. Both are empty if it does not ask.
func Invitation(h http.Header) (path, challenge string) {
	if found := invitation.FindStringSubmatch(h.Get("Secure-Session-Registration")); found != nil {
		return found[1], found[2]
	}
	return "", ""
}

// Sign answers a challenge. Only a registration has the public key.
func (d *Device) Sign(challenge string, withKey bool) string {
	key := jose.SigningKey{Algorithm: jose.ES256, Key: d.Key}
	if _, isRSA := d.Key.(*rsa.PrivateKey); isRSA {
		key.Algorithm = jose.RS256
	}
	signer := assert.Must(jose.NewSigner(key, (&jose.SignerOptions{EmbedJWK: withKey}).WithType("dbsc+jwt")))
	return assert.Must(assert.Must(signer.Sign(assert.Must(json.Marshal(map[string]string{"jti": challenge})))).CompactSerialize())
}

// Register follows the invitation in a response's headers. It returns the status, or 0 if there is no invitation.
func (d *Device) Register(h http.Header, post Post) int {
	path, challenge := Invitation(h)
	if path == "" {
		return 0
	}
	status, _, body := post(path, "Secure-Session-Response", d.Sign(challenge, true))
	if status == http.StatusOK {
		d.follow(body)
	}
	return status
}

// Refresh asks for a new cookie, and returns the last status. The device forgets its session where a browser would.
func (d *Device) Refresh(post Post) int {
	status, header, body := post(d.RefreshPath, "Sec-Secure-Session-Id", d.Session)
	if found := challenge.FindStringSubmatch(header.Get("Secure-Session-Challenge")); status == http.StatusForbidden && found != nil && found[2] == d.Session {
		status, _, body = post(d.RefreshPath, "Sec-Secure-Session-Id", d.Session, "Secure-Session-Response", d.Sign(found[1], false))
	}
	if status == http.StatusOK {
		d.follow(body)
	} else if status/100 == 4 {
		*d = Device{Key: d.Key}
	}
	return status
}

func (d *Device) follow(body string) {
	var answer struct {
		Session     string `json:"session_identifier"`
		Continue    bool
		RefreshURL  string `json:"refresh_url"`
		Credentials []struct{ Name string }
	}
	assert.Check(json.Unmarshal([]byte(body), &answer))
	if *d = (Device{Key: d.Key}); answer.Continue {
		d.Session, d.RefreshPath, d.Cookie = answer.Session, answer.RefreshURL, answer.Credentials[0].Name
	}
}
