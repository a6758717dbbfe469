package behaviour

import (
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
)

// interleaver counts a client's commands, and lets a test act between two of them.
type interleaver struct {
	noHook
	commands, scripts atomic.Int64
	beforeScript      func(n int64)
}

func (h *interleaver) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		for _, cmd := range cmds {
			if !slices.Contains([]string{"time", "hello", "client", "info"}, cmd.Name()) && !isRecall(cmd) { // those come with each pipeline, connection or second
				h.commands.Add(1)
			}
			if cmd.Name() == "evalsha" && h.beforeScript != nil {
				h.beforeScript(h.scripts.Add(1))
			}
		}
		return next(ctx, cmds)
	}
}

// overtaken returns an instance whose nth script is sent only after between has run.
func (w *world) overtaken(nth int64, between func() error) instance {
	// A script can outlast its caller. The test's end waits for between, or else rules it out.
	var once sync.Once
	h := &interleaver{beforeScript: func(n int64) {
		if n != nth {
			return
		}
		once.Do(func() {
			if err := between(); err != nil {
				w.Errorf("the call in between: %v", err)
			}
		})
	}}
	w.Cleanup(func() { once.Do(func() { w.Errorf("script %d was never sent", nth) }) })
	return w.instanceOn(w.hooked(h), registry.Config{})
}

// counted returns an instance, and a function that tells how many commands a call sends.
func (w *world) counted() (instance, func(call func()) int64) {
	h := &interleaver{}
	return w.instanceOn(w.hooked(h), registry.Config{}), func(call func()) int64 {
		before := h.commands.Load()
		call()
		return h.commands.Load() - before
	}
}

// issued takes the results of a call that must give a token.
func (w *world) issued(token registry.Token, c *registry.Conversation, err error) session {
	w.Helper()
	w.ok(err)
	w.warm(token)
	return session{c, token}
}

// race makes n calls at once, on three instances. It returns what they were issued, and
// lets them fail only with refusal.
func (w *world) race(n int, cfg registry.Config, refusal error, call func(in instance, i int) (registry.Token, *registry.Conversation, error)) []session {
	w.Helper()
	instances, sessions := []instance{w.instance(cfg), w.instance(cfg), w.instance(cfg)}, make([]session, n)
	for _, err := range together(n, func(i int) (err error) {
		sessions[i].token, sessions[i].Conversation, err = call(instances[i%3], i)
		return err
	}) {
		if err != nil {
			w.is(err, refusal)
		}
	}
	return slices.DeleteFunc(sessions, func(s session) bool { return s.token == "" })
}

func withRoles(id string, roles ...string) identity.Identity {
	return identity.Identity{UserID: id, Roles: roles}
}

// withTicket is a proof whose module has left something to log out.
func withTicket(id, ticket string) identity.Identity {
	return identity.Identity{UserID: id, Subject: identity.Subject{Data: map[string]string{"upstream": ticket}}}
}

// ticketsOf lists all of those that a logout is given.
func ticketsOf(e registry.Ended) (tickets []string) {
	for _, data := range append(slices.Clip(e.Identity.Subject.Superseded), e.Identity.Subject.Data) {
		tickets = append(tickets, data["upstream"])
	}
	slices.Sort(tickets)
	return slices.Compact(tickets)
}

func methodsOf(c *registry.Conversation) []string { return slices.Sorted(maps.Keys(c.Methods())) }

var byPassword, byCode = registry.WithMethods("pwd"), registry.WithMethods("otp")
