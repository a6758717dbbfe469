package serve

import (
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/rollcall/rollcall/codec"
	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/registry"
)

// A host that shares no cookie with the public one gets the login in three steps:
//
//  1. leave gives the browser a random cookie, and sends it to the public host with a digest of that.
//  2. sendBack has it log in there. It seals the token under a random code, and keeps that in the conversation.
//  3. arrive takes the code, once and within a minute, from the browser that has the cookie, and sets the token.
//
// So no URL holds a token, and Redis holds none that can be read.
const (
	arrivalLife  = 15 * time.Minute
	handoverLife = time.Minute
	maxHandovers = 32 // of one conversation
	// handoverPrefix starts the names of their attributes.
	handoverPrefix = "serve.handover:"
	// repeatMark starts the state of a second try.
	repeatMark = "2."
)

type handover struct {
	Until  time.Time
	Sealed []byte
}

func (s *Server) arrivalCookie() string {
	if s.settings.sessions.InsecureHTTP {
		return "rollcall-arrival"
	}
	return "__Host-rollcall-arrival"
}

func digest(text string) string {
	sum := sha256.Sum256([]byte(text))
	return base64.RawURLEncoding.EncodeToString(sum[:18])
}

// leave sends a browser from another host to log in on the public one. query is that of a login.
func (s *Server) leave(w http.ResponseWriter, r *http.Request, from *vhost, query url.Values, repeat bool) {
	back := url.Values{"host": {from.host}, "next": query["next"]}
	if !from.sharesCookie {
		secret := rand.Text()
		if held, err := r.Cookie(s.arrivalCookie()); err == nil && len(held.Value) == len(secret) { // another tab's
			secret = held.Value
		}
		http.SetCookie(w, &http.Cookie{
			Name: s.arrivalCookie(), Value: secret, Path: "/", MaxAge: int(arrivalLife / time.Second),
			Secure: !s.settings.sessions.InsecureHTTP, HttpOnly: true, SameSite: http.SameSiteLaxMode,
		})
		if back.Set("state", digest(secret)); repeat {
			back.Set("state", repeatMark+digest(secret))
		}
	}
	target := withQuery(returnPath, back)
	if query.Set("next", target); len(query) > 1 { // it asks for more than any login
		target = withQuery(loginPath, query)
	}
	redirect(w, s.public.origin+target)
}

// sendBack leads from the public host to another, once the browser is logged in.
func (s *Server) sendBack(w http.ResponseWriter, r *http.Request) {
	query, next := r.URL.Query(), httpsession.ReturnPath(r)
	to := s.sites[query.Get("host")]
	c, _ := registry.FromContext(r.Context())
	switch {
	case to == nil || s.siteOf(r) != s.public:
		s.notListed(w, r, query.Get("host"))
	case c.Anonymous():
		redirect(w, withQuery(s.settings.loginURL, url.Values{"next": {r.RequestURI}}))
	case to.sharesCookie || to == s.public:
		redirect(w, to.origin+next)
	default:
		token, err := s.public.sessions.Token(w, r)
		var code string
		if err == nil {
			code, err = deposit(r.Context(), c, token, to.host+" "+query.Get("state"))
		}
		if err != nil {
			s.fail(w, r, r.RequestURI, "serve: cannot hand a login to another host", err)
			return
		}
		redirect(w, to.origin+withQuery(arrivePath, url.Values{"code": {code}, "state": query["state"], "next": {next}}))
	}
}

func (s *Server) arrive(w http.ResponseWriter, r *http.Request) {
	at, query, next := s.siteOf(r), r.URL.Query(), httpsession.ReturnPath(r)
	state, repeated := strings.CutPrefix(query.Get("state"), repeatMark)
	token, err := s.withdraw(r.Context(), query.Get("code"), at.host+" "+query.Get("state"))
	if held, missing := r.Cookie(s.arrivalCookie()); err == nil && (missing != nil || digest(held.Value) != state) {
		err = errStaleCode
	}
	if err == nil {
		err = at.sessions.SetToken(w, r, token)
	}
	c, _ := registry.FromContext(r.Context())
	switch stale := errors.Is(err, errStaleCode) || errors.Is(err, registry.ErrNotFound); {
	case err == nil || stale && !c.Anonymous():
		redirect(w, next)
	case stale && !repeated && at != s.public:
		s.leave(w, r, at, url.Values{"next": {next}}, true)
	case stale:
		s.log.WarnContext(r.Context(), "serve: a login did not arrive on another host, twice; the browser may keep no cookies there, or the proxy sends another Host", "host", at.host, "error", err)
		show(w, r, http.StatusBadRequest, page{Text: "This sign-in has run out, or did not begin in this browser. Signing in needs cookies.", Links: []link{{"Try again", next}}})
	default:
		s.fail(w, r, next, "serve: cannot take a login from the public host", err)
	}
}

var errStaleCode = errors.New("the code was used, has run out or is another browser's")

// ringOf returns the key of a code. The name of its attribute comes from another digest.
func ringOf(code string) (*codec.KeyRing, registry.Attr[handover]) {
	key := sha256.Sum256([]byte("key " + code))
	secret, _ := codec.NewSecret(key[:])                               // it has the right size
	ring, _ := codec.NewKeyRing(codec.Key{ID: "code", Secret: secret}) // and so cannot fail
	return ring, registry.Attr[handover](handoverPrefix + digest("name "+code))
}

// deposit returns a code for the token, which is good for one receiver. It also clears codes that nobody came for.
func deposit(ctx context.Context, c *registry.Conversation, token registry.Token, receiver string) (string, error) {
	code, waiting := string(c.ID)+"."+rand.Text(), 1
	ring, attr := ringOf(code)
	changes := []registry.Change{attr.To(handover{time.Now().Add(handoverLife), ring.Seal([]byte(token), []byte(receiver))})}
	for _, name := range c.AttributeNames() {
		if other := registry.Attr[handover](name); strings.HasPrefix(name, handoverPrefix) {
			if h, _, _ := other.Get(c); waiting < maxHandovers && time.Now().Before(h.Until) {
				waiting++
			} else {
				changes = append(changes, other.Unset())
			}
		}
	}
	return code, c.Apply(ctx, changes...)
}

// withdraw uses a code up, whoever shows it.
func (s *Server) withdraw(ctx context.Context, code, receiver string) (registry.Token, error) {
	id, _, _ := strings.Cut(code, ".")
	c, err := s.registry.Conversations.PeekID(ctx, registry.ID(id))
	if err != nil {
		return "", err
	}
	ring, attr := ringOf(code)
	h, _, err := attr.Pop(ctx, c)
	if err != nil {
		return "", err
	}
	token, err := ring.Open(h.Sealed, []byte(receiver))
	if err != nil || time.Now().After(h.Until) {
		return "", errStaleCode
	}
	return registry.Token(token), nil
}
