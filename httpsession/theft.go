package httpsession

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"time"

	"github.com/rollcall/rollcall/httpsession/internal/anchor"
	"github.com/rollcall/rollcall/internal/port"
	"github.com/rollcall/rollcall/registry"
)

// chooseOwnLogin returns the login that a client's tokens open, unless its cookies may be a copy.
func (m *Manager) chooseOwnLogin(ctx context.Context, w http.ResponseWriter, r *http.Request, j jar, renew bool) (s state, err error) {
	checks := m.checksAnchor(r)
	if checks {
		ctx = &asking{ctx, m, r}
	}
	if only := m.onlyLogin(j); only >= 0 {
		s, err = m.openToken(ctx, j[only], renew)
	} else {
		s, err = m.chooseLogin(ctx, w, r, j.of(&m.userCookie, &m.actorCookie), renew)
	}
	switch {
	case err != nil || !checks || s.fresh:
		return s, err
	case s.user() != nil:
		return m.inspect(ctx, w, r, s)
	case s.retired && m.interval > 0:
		return m.inspectRetired(ctx, w, r, j.of(&m.userCookie, &m.actorCookie), s)
	}
	return s, nil
}

// inspectRetired lets a jar whose token was replaced go on with its marks. Otherwise a thief could change the token, and be left alone.
func (m *Manager) inspectRetired(ctx context.Context, w http.ResponseWriter, r *http.Request, j jar, none state) (state, error) {
	for _, group := range j.byConversation() {
		if _, err := m.read(ctx, group, false); !errors.Is(err, registry.ErrRetired) { // only that error shows that the token is genuine
			continue
		}
		c, err := m.conversations.PeekID(ctx, group.id())
		if c.Anonymous() {
			_, err = m.absent(ctx, err)
			return none, err
		}
		s, err := m.inspect(ctx, w, r, state{conversation: c})
		none.ended, none.refusal, none.offer = cmp.Or(s.ended, none.ended), s.refusal, s.offer
		return none, err
	}
	return none, nil
}

// inspection compares one request with its conversation's anchor.
type inspection struct {
	m *Manager
	w http.ResponseWriter
	r *http.Request
	c *registry.Conversation

	shown  shown
	now    int64
	stored string
	anchor anchor.Anchor
	jar    anchor.Jar
	fits   bool
}

// inspect returns s if the request is from the conversation's browser, and sees to that browser's marks.
func (m *Manager) inspect(ctx context.Context, w http.ResponseWriter, r *http.Request, s state) (state, error) {
	stored, now, counts := m.ports.Anchor(s.conversation)
	if !counts || stored == anchor.Exempt || stored == "" && m.interval == 0 {
		return s, nil
	}
	var room [6]anchor.Mark
	in := inspection{m: m, w: w, r: r, c: s.conversation, shown: m.shownBy(room[:0], r), now: now.UnixMilli()}
	var err error
	if stored != "" {
		err = in.load(stored)
	} else {
		err = in.store(ctx, m.newAnchor(s.conversation))
	}
	if err == nil && in.fits {
		s.offer, err = in.advance(ctx)
	}
	switch {
	case err != nil:
		return m.absent(ctx, err)
	case in.stored == "" || in.stored == anchor.Exempt:
		return s, nil
	case !in.fits:
		return in.probe(ctx)
	case m.cfg.BindDevice && in.anchor.PublicKey != "":
		return in.demandProof(ctx, s)
	}
	return s, nil
}

func (in *inspection) load(stored string) (err error) {
	if in.stored, in.fits = stored, false; stored == anchor.Exempt {
		return nil
	} else if in.anchor, err = parseAnchor(stored); err == nil {
		in.jar, in.fits = in.anchor.JarOf(in.host(), in.shown.marks)
	}
	return err
}

func parseAnchor(stored string) (anchor.Anchor, error) {
	a, err := anchor.Parse(stored)
	if err != nil {
		return a, fmt.Errorf("%w: %w", registry.ErrDamaged, err)
	}
	return a, nil
}

func (in *inspection) host() string {
	if !in.anchor.Shared() {
		return ""
	}
	return in.m.hostOf(in.r)
}

// store goes on with whatever is stored afterwards. If Redis refuses, the old anchor still judges
// the request, and a later request tries again.
func (in *inspection) store(ctx context.Context, next anchor.Anchor) error {
	stored, err := in.m.ports.SwapAnchor(ctx, in.c, in.stored, port.Anchor{Text: next.String(), Holds: next.Holds()})
	switch {
	case err == nil:
		return in.load(stored)
	case !errors.Is(err, registry.ErrUnavailable):
		return err
	case !hungUp(in.r):
		in.m.logger.WarnContext(ctx, "httpsession: cannot record which browser has a conversation", "error", err)
	}
	return nil
}

// advance elects a mark and offers the next, once a step has passed.
func (in *inspection) advance(ctx context.Context) (urgency, error) {
	m, age := in.m, anchor.Age(in.shown.marks, in.now)
	if m.interval == 0 || age < anchor.Step(m.interval) || in.anchor.Bound && m.cfg.DetectTheft == 0 {
		return noOffer, nil
	}
	if hungUp(in.r) { // the browser may have been killed, and may have lost what this request shows
		return noOffer, nil
	}
	if next, won := in.anchor.Elect(in.jar, in.shown.marks, m.Device(in.r).Address, in.now, m.interval); won {
		before := in.stored
		if err := in.store(ctx, next); err != nil || !in.fits || in.stored == before { // without a winner, marks would pile up
			return noOffer, err
		}
	}
	offer, invites := due, m.cfg.BindDevice && in.anchor.PublicKey == "" && in.now < in.anchor.InviteUntil
	switch {
	case invites && isCrossSite(in.r) && age < m.interval: // the invitation waits for a request that can take it
		return noOffer, nil
	case invites || age >= m.interval:
		offer = overdue
	case isEmbedded(in.r): // its handler is likely to make the response public
		return noOffer, nil
	}
	life, err := m.markLife(ctx, in.c)
	if err != nil {
		return noOffer, err
	}
	next, spent := in.anchor.Offer(in.jar, in.shown.marks, in.now)
	m.dropMarks(in.w, append(spent, m.foreignMarks(in.w, in.r, in.c, &in.anchor, in.shown)...))
	m.setMark(in.w, next, life)
	if invites && !isCrossSite(in.r) {
		invite(in.w, &in.anchor, realUser(in.c).Conversation, in.now)
	}
	return offer, nil
}

// probe handles a request that lacks the winner. It may only be late, so it is sent back. If the repeat
// lacks the winner too, there are two jars.
func (in *inspection) probe(ctx context.Context) (state, error) {
	if _, repeated := in.anchor.Probed(in.jar, in.shown.probe); !repeated {
		return in.sendBack(), nil
	}
	ctx, m := context.WithoutCancel(ctx), in.m
	const unknown = "an unknown address"
	note := fmt.Sprintf("its cookies were used from %s, and another copy of them from %s", cmp.Or(in.jar.Address(), unknown), cmp.Or(m.Device(in.r).Address, unknown))
	_ = m.recordUse(in.r, in.c) // the end matters more
	for _, id := range slices.Compact([]registry.ID{in.c.ID, realUser(in.c).Conversation}) {
		if err := m.conversations.EndStolen(ctx, id, note); err != nil {
			return state{}, err
		}
	}
	return state{ended: ending{registry.ReasonStolen, &registry.Cause{Note: note}}}, nil
}

// sendBack has the client repeat its request, with its cookies as they are by then.
func (in *inspection) sendBack() state {
	in.m.setOwn(in.w, probeSuffix, in.anchor.Probe(in.jar, in.now), int(probeLife/time.Second))
	return state{refusal: http.StatusTemporaryRedirect}
}

// checksAnchor reports whether a request's cookies are checked. If not, the registry lets them open no anchored conversation.
func (m *Manager) checksAnchor(r *http.Request) bool {
	if m.interval == 0 && !m.mayHaveMarks(r) {
		return false
	}
	_, isBearer := m.bearer(r)
	return !isBearer
}

// asking is the context of a read whose result goes to [Manager.inspect].
type asking struct {
	context.Context
	m *Manager
	r *http.Request
}

func (a *asking) Value(key any) any {
	if key == (port.BrowserKey{}) {
		return a
	}
	return a.Context.Value(key)
}

// Fits implements [port.Browser].
func (a *asking) Fits(stored string, now time.Time) bool {
	in := inspection{m: a.m, r: a.r, shown: a.m.shownBy(nil, a.r)}
	if in.load(stored) != nil || !in.fits {
		return false
	}
	_, proved := in.anchor.Proves(in.shown.proof, now.UnixMilli())
	return proved || !a.m.cfg.BindDevice || !in.anchor.Bound
}

// unchecked returns the context for a token whose client has passed already, or is not going to be served.
func unchecked(ctx context.Context) context.Context {
	return context.WithValue(ctx, port.BrowserKey{}, anyBrowser{})
}

type anyBrowser struct{}

func (anyBrowser) Fits(string, time.Time) bool { return true }
