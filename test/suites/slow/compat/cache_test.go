package compat

import (
	"strings"
	"time"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/cachetest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/suites/slow/compat/protocol"
)

// The release would change a held conversation without a recall, so it must not be able to.
func heldIsFormat2UntilARenewal(w upgrade) {
	cfg := w.config
	cfg.CacheBytes = cachetest.Bytes
	reg, err := registry.New(w.raw, cfg)
	must(w.T, err)
	holder := cachetest.Attach(reg)

	s := w.release.login(protocol.Request{Who: alice, Idle: 40 * time.Second}) // so a hold lasts two seconds
	holder.Hold(w, s.token)
	for _, r := range []protocol.Request{
		{Op: protocol.Get, Token: s.token},
		{Op: protocol.Rotate, Token: s.token},
		{Op: protocol.End, ID: s.ID},
		{Op: protocol.EndUser, Who: alice},
		{Op: protocol.RegisterIdentity, Who: alice},
	} {
		if failure := string(w.release.try(r).Failure); !strings.Contains(failure, registry.ErrNewerFormat.Error()) {
			w.Errorf("%s gave %q, want ErrNewerFormat", r.Op, failure)
		}
	}

	testenv.Eventually(w, "a renewal without a cache to hand it back", func() bool {
		_, err := w.reg.Conversations.Get(w.ctx, s.token)
		must(w.T, err)
		return w.release.try(protocol.Request{Op: protocol.Peek, Token: s.token}).Failure == ""
	})
	c := w.release.do(protocol.Request{Op: protocol.Get, Token: s.token}).Conversation
	equal(w.T, "what the release reads", []any{c.Identity, c.Attributes, c.Device}, []any{s.Identity, s.Attributes, s.Device})
	w.release.do(protocol.Request{Op: protocol.End, ID: s.ID})
	_, _, err = holder.Read(w.ctx, s.token)
	reason, _ := registry.EndReason(err)
	equal(w.T, "what the former holder is told", reason, registry.ReasonLogout)
}
