package behaviour

import (
	"fmt"
	"slices"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/cachetest"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// probed is an instance whose hits and recalls are counted.
type probed struct {
	instance
	*cachetest.Probe
}

func (w *world) cached(cfg registry.Config) probed {
	cfg.CacheBytes = cachetest.Bytes
	return w.uncached(cfg)
}

func (w *world) uncached(cfg registry.Config) probed {
	in := w.instanceWith(w.client(), cfg)
	return probed{in, cachetest.Attach(in.reg)}
}

// slowHolder is still out of date when a call returns that has not waited for it.
func (w *world) slowHolder() (probed, *cachetest.Line) {
	opts := w.redis.Options()
	opts.ReadTimeout = testenv.Patience
	line := cachetest.NewLine(opts)
	in := w.instanceWith(redistest.NewClient(w, opts), registry.Config{CacheBytes: cachetest.Bytes})
	return probed{in, cachetest.Attach(in.reg)}, line
}

func (p probed) hold(sessions ...session) {
	p.w.Helper()
	for _, s := range sessions {
		p.Hold(p.w, s.token)
	}
}

// answer is all that a token tells its instance.
func (in instance) answer(token registry.Token) string {
	c, err := in.Peek(in.w.ctx, token)
	if err != nil {
		return err.Error()
	}
	text, _, noteErr := note.Get(c)
	n, _, counterErr := counter.Get(c)
	return fmt.Sprint(c.Identity.Roles, c.Identity.Subject.Data, c.Tags(), methodsOf(c), c.AttributeNames(), text, n, noteErr, counterErr, c.Expires)
}

// agree checks that each holder, which is asked first, answers as Redis does, and no longer as before.
func agree(what string, token registry.Token, before string, uncached probed, holders ...probed) error {
	var got []string
	for _, h := range holders {
		got = append(got, h.answer(token))
	}
	want := uncached.answer(token)
	if want == before || slices.ContainsFunc(got, func(answer string) bool { return answer != want }) {
		return fmt.Errorf("after %s the caches say %q, and Redis %q; before, it said %q", what, got, want, before)
	}
	return nil
}
