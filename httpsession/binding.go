package httpsession

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"time"

	"github.com/rollcall/rollcall/httpsession/internal/anchor"
	"github.com/rollcall/rollcall/registry"
)

// This file is the server's side of Device Bound Session Credentials: https://w3c.github.io/webappsec-dbsc/

// DevicePath is where a browser registers its key and renews its proof, for [Config.BindDevice]. [Manager.Wrap] answers there.
const DevicePath = "/.rollcall/device"

const (
	sessionHeader, signedHeader = "Sec-Secure-Session-Id", "Secure-Session-Response"
	maxSession                  = 1 << 10 // has room for the largest key
	// proofGrace is how long a proof outlasts its cookie, for requests that are under way.
	proofGrace = time.Minute
)

// invite asks a browser to register a key. One that cannot ignores the header.
func invite(w http.ResponseWriter, a *anchor.Anchor, id registry.ID, now int64) {
	w.Header().Set("Secure-Session-Registration", fmt.Sprintf(`(ES256 RS256);path=%q;challenge=%q`, DevicePath, a.Challenge(anchor.Register, string(id), now)))
}

// isCrossSite reports whether another site has led to a request, as to a provider's callback. A registration fails from there.
func isCrossSite(r *http.Request) bool { return r.Header.Get("Sec-Fetch-Site") == "cross-site" }

var errSkipped = fmt.Errorf("%w: the browser says that it could not renew its device's proof", registry.ErrUnavailable)

// demandProof returns s unless the conversation is bound, and the request has no proof that still counts.
//
// The first proof that comes back binds it. Before that, the answer to the registration may have been lost.
func (in *inspection) demandProof(ctx context.Context, s state) (state, error) {
	genuine, counts := in.anchor.Proves(in.shown.proof, in.now)
	bound := in.anchor.Bound || genuine
	if next := in.anchor; bound && !next.Bound {
		next.Bound = true
		if err := in.store(ctx, next); err != nil {
			return in.m.absent(ctx, err)
		}
	}
	if counts || !bound {
		return s, nil
	}
	switch at, repeated := in.anchor.Probed(in.jar, in.shown.probe); {
	case in.shown.proof != "": // a browser renews only a cookie that it lacks
		in.m.setOwn(in.w, proofSuffix, "", deleteNow)
		return in.sendBack(), nil
	case !repeated || in.now-at > probeLife.Milliseconds():
		return in.sendBack(), nil
	case in.r.Header["Secure-Session-Skipped"] != nil:
		return state{}, errSkipped
	}
	return state{offer: s.offer}, nil
}

// isFromDevice reports whether the browser itself has made a request. No page can: it may not set the one header,
// and has no challenge for the other.
func isFromDevice(r *http.Request) bool {
	return r.Method == http.MethodPost && r.URL.Path == DevicePath && (r.Header[sessionHeader] != nil || r.Header[signedHeader] != nil)
}

// refusedError is a browser's mistake. After a 4xx, the browser forgets its key.
type refusedError struct{ error }

var errOtherKey = refusedError{errors.New("the conversation has another key")}

// serveDevice needs no cookie, as a browser sends none when a link from another site makes it renew its proof.
// It answers whatever this instance's settings are, so that they can change one instance at a time.
func (m *Manager) serveDevice(w http.ResponseWriter, r *http.Request) {
	forbidCaching(w.Header())
	w.Header().Set("Cross-Origin-Resource-Policy", "same-origin")
	session, jwt := strings.Trim(r.Header.Get(sessionHeader), `"`), strings.Trim(r.Header.Get(signedHeader), `"`)
	signed, err := anchor.ParseSigned(jwt)
	switch {
	case len(session) > maxSession:
		err = refusedError{fmt.Errorf("the session's name has more than %d bytes", maxSession)}
	case err != nil && (jwt != "" || session == ""):
		err = refusedError{err}
	case session == "":
		err = m.register(w, r, signed)
	default:
		err = m.refresh(w, r, session, signed)
	}
	switch refusal, refused := errors.AsType[refusedError](err); {
	case refused:
		http.Error(w, refusal.Error(), http.StatusBadRequest)
	case errors.Is(err, registry.ErrNotFound) && session != "":
		instruct(w, instructions{Session: session})
	case errors.Is(err, registry.ErrNotFound):
		http.Error(w, anchor.ErrChallenge.Error(), http.StatusBadRequest)
	case err != nil: // not by Config.Unavailable, whose status could make the browser forget its key
		m.logUnavailable(r, err)
		w.Header().Set("Retry-After", "1")
		writeStatus(w, http.StatusServiceUnavailable)
	}
}

// anchored reads the conversation that a session's name or a challenge is for.
func (m *Manager) anchored(ctx context.Context, text string) (c *registry.Conversation, a anchor.Anchor, now int64, err error) {
	if c, err = m.conversations.PeekID(ctx, registry.ID(anchor.ConversationOf(text))); err != nil {
		return nil, a, 0, err
	}
	stored, at, _ := m.ports.Anchor(c)
	if stored == "" || stored == anchor.Exempt {
		return nil, a, 0, registry.ErrNotFound
	}
	a, err = parseAnchor(stored)
	return c, a, at.UnixMilli(), err
}

// register stores a key. The first stays, so that nobody can swap it for another.
func (m *Manager) register(w http.ResponseWriter, r *http.Request, signed anchor.Signed) error {
	key, err := signed.Key()
	if err != nil {
		return refusedError{err}
	}
	c, a, now, err := m.anchored(r.Context(), signed.Challenge)
	if err != nil {
		return err
	}
	proof, until, err := a.Accept(anchor.Register, signed, key, now)
	if err != nil {
		return refusedError{err}
	}
	a, err = m.amendAnchor(r.Context(), c, a, func(a anchor.Anchor) (anchor.Anchor, error) {
		a.Device = cmp.Or(a.Device, a.DeviceOf(key))
		return a, nil
	})
	if err != nil {
		return err
	} else if a.Device != a.DeviceOf(key) {
		return errOtherKey
	}
	m.prove(w, anchor.Session(string(c.ID), key), proof, until-now)
	return nil
}

// refresh gives a new proof for a signed challenge, and otherwise a challenge.
func (m *Manager) refresh(w http.ResponseWriter, r *http.Request, session string, signed anchor.Signed) error {
	c, a, now, err := m.anchored(r.Context(), session)
	if err != nil {
		return err
	}
	key, registered := a.KeyIn(session)
	if !registered {
		return registry.ErrNotFound
	}
	proof, until, err := a.Accept(anchor.Refresh, signed, key, now)
	if errors.Is(err, anchor.ErrChallenge) {
		w.Header().Set("Secure-Session-Challenge", fmt.Sprintf(`%q;id=%q`, a.Challenge(anchor.Refresh, string(c.ID), now), session))
		w.WriteHeader(http.StatusForbidden)
		return nil
	} else if err != nil {
		return refusedError{err}
	}
	_, err = m.amendAnchor(r.Context(), c, a, func(a anchor.Anchor) (anchor.Anchor, error) {
		a.Bound = true
		return a, nil
	})
	if err == nil {
		m.prove(w, session, proof, until-now)
	}
	return err
}

// instructions tell a browser which cookie to keep fresh. Without Continue, it forgets the key.
type instructions struct {
	Session     string       `json:"session_identifier"`
	Continue    bool         `json:"continue"`
	RefreshURL  string       `json:"refresh_url,omitempty"`
	Scope       *scope       `json:"scope,omitempty"`
	Credentials []credential `json:"credentials,omitempty"`
	Initiators  []string     `json:"allowed_refresh_initiators,omitempty"`
}

type scope struct {
	IncludeSite bool `json:"include_site"`
}

type credential struct {
	Type       string `json:"type"`
	Name       string `json:"name"`
	Attributes string `json:"attributes"`
}

// prove sets a proof that counts for so many milliseconds.
func (m *Manager) prove(w http.ResponseWriter, session, proof string, life int64) {
	m.setOwn(w, proofSuffix, proof, int((life-proofGrace.Milliseconds())/1000))
	_, attributes, _ := strings.Cut(m.userCookie.String(), "; ")
	instruct(w, instructions{
		Session: session, Continue: true, RefreshURL: DevicePath, Scope: &scope{},
		Credentials: []credential{{"cookie", m.userCookie.Name + proofSuffix, attributes}},
		Initiators:  []string{"*"}, // or a link from another site would find the user logged out
	})
}

func instruct(w http.ResponseWriter, answer instructions) {
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(http.StatusOK)          // gin has 404 ready for a path that is no route of its own
	_ = json.NewEncoder(w).Encode(answer) // fails only if the browser has gone
}
