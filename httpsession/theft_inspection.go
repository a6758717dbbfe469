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

// inspection sees to a request that needs more than a glance.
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

// run returns s if the request may be served.
func (in *inspection) run(ctx context.Context, stored string, s state) (_ state, err error) {
	if stored != "" {
		err = in.load(stored)
	} else {
		a := anchor.New() // for a login that got no mark
		a.Invites = in.m.cfg.BindDevice
		err = in.store(ctx, a)
	}
	if err == nil && in.fits {
		s.offer, err = in.advance(ctx)
	}
	switch {
	case err != nil:
		return in.m.absent(ctx, err)
	case in.stored == "" || in.stored == anchor.Exempt:
		return s, nil
	case !in.fits:
		return in.probe(ctx)
	case in.m.cfg.BindDevice && in.anchor.Device != "":
		return in.demandProof(ctx, s)
	}
	return s, nil
}

func (in *inspection) load(stored string) (err error) {
	if in.stored, in.fits = stored, false; stored == anchor.Exempt {
		return nil
	} else if in.anchor, err = parseAnchor(stored); err == nil {
		in.jar, in.fits = in.anchor.JarOf(in.m.jarHost(&in.anchor, in.r), in.shown.marks)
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
	m := in.m
	if !m.markIsDue(&in.anchor, in.shown, in.now) {
		return noOffer, nil
	} else if hungUp(in.r) { // the browser may have been killed, and may have lost what this request shows
		return noOffer, nil
	}
	if next, won := in.anchor.Elect(in.jar, in.shown.marks, m.addressOf(in.r), in.now, m.interval); won {
		before := in.stored
		if err := in.store(ctx, next); err != nil || !in.fits || in.stored == before { // without a winner, marks would pile up
			return noOffer, err
		}
	}
	offer, invites := due, m.invites(&in.anchor, in.c)
	switch recent := anchor.HasNewer(in.shown.marks, m.interval/2, in.now); {
	case invites && isCrossSite(in.r) && recent: // the invitation waits for a request that can take it
		return noOffer, nil
	case invites || !recent:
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
	if host := in.m.hostOf(in.r); in.anchor.Astray(in.jar, host, in.shown.marks) {
		in.m.logger.WarnContext(ctx, "httpsession: a request has the marks of another host, so it has no conversation; a proxy must keep Host, or be among Config.TrustedProxies", "host", host)
		return state{}, nil
	} else if _, repeated := in.anchor.Probed(in.jar, in.shown.probe); !repeated {
		return in.sendBack(), nil
	}
	ctx, m := context.WithoutCancel(ctx), in.m
	const unknown = "an unknown address"
	note := fmt.Sprintf("its cookies were used from %s, and another copy of them from %s", cmp.Or(in.jar.Address, unknown), cmp.Or(m.addressOf(in.r), unknown))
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
