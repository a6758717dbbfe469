package behaviour

import (
	"context"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// hangUp calls a function once, between Redis's answer to a script and its delivery.
type hangUp struct{ then atomic.Pointer[func()] }

func (*hangUp) DialHook(next redis.DialHook) redis.DialHook          { return next }
func (*hangUp) ProcessHook(next redis.ProcessHook) redis.ProcessHook { return next }

func (h *hangUp) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		err := next(ctx, cmds)
		if err == nil && slices.ContainsFunc(cmds, func(c redis.Cmder) bool { return c.Name() == "evalsha" }) {
			if then := h.then.Swap(nil); then != nil {
				(*then)()
			}
		}
		return err
	}
}

func TestP9_AWriteWhoseCallerHungUpIsStillRecalled(t *testing.T) {
	on(t, []backend{server}, func(w *world) {
		client, hook := w.client(), new(hangUp)
		client.AddHook(hook)
		writer, reader := w.instanceWith(client, registry.Config{CacheBytes: 1 << 20}), w.cached(registry.Config{})
		s := writer.login("alice")
		w.ok(note.Set(w.ctx, s.Conversation, "old"))
		reader.hold(s)

		ctx, cancel := context.WithCancel(w.ctx)
		defer cancel()
		returned := make(chan struct{})
		hook.then.Store(new(func() { cancel(); <-returned }))
		err := note.Set(ctx, s.Conversation, "new")
		close(returned)
		w.is(err, context.Canceled)
		testenv.Eventually(w, "the holder to show the write", func() bool {
			value, _, _ := note.Get(reader.live(s))
			return value == "new"
		})
	})
}
