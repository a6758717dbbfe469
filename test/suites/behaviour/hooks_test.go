package behaviour

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/redis/go-redis/v9"
)

// hooked returns a client on which every command passes through hook.
func (w *world) hooked(hook redis.Hook) redis.UniversalClient {
	client := w.client()
	if cluster, ok := client.(*redis.ClusterClient); ok {
		cluster.OnNewNode(func(node *redis.Client) { node.AddHook(hook) })
	} else {
		client.AddHook(hook)
	}
	return client
}

type noHook struct{}

func (noHook) DialHook(next redis.DialHook) redis.DialHook          { return next }
func (noHook) ProcessHook(next redis.ProcessHook) redis.ProcessHook { return next }

// resender sends every script twice, as a client does that has lost the first
// reply. between, if set, is called once in the meantime.
type resender struct {
	noHook
	between atomic.Pointer[func()]
}

func (r *resender) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		err := next(ctx, cmds)
		isScript := func(cmd redis.Cmder) bool { return cmd.Name() == "evalsha" || cmd.Name() == "eval" }
		if err != nil || !slices.ContainsFunc(cmds, isScript) {
			return err
		}
		// A cache's own commands come at any time. They may share the call's pipeline, and must not stand for it.
		if slices.ContainsFunc(cmds, func(cmd redis.Cmder) bool { return isScript(cmd) && !isRecall(cmd) }) {
			if f := r.between.Swap(nil); f != nil {
				(*f)()
			}
		}
		return next(ctx, cmds)
	}
}

// breaker fails every pipeline once it is cut, with an error that no call waits out.
type breaker struct {
	noHook
	cut atomic.Bool
}

type cutOffError struct{}

func (cutOffError) Error() string { return "ERR cut off" }
func (cutOffError) RedisError()   {}

func (b *breaker) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		if b.cut.Load() {
			return cutOffError{}
		}
		return next(ctx, cmds)
	}
}

// commandSpy notes the names of the commands that a client sends.
type commandSpy struct {
	noHook
	names sync.Map
}

func (s *commandSpy) sent(name string) bool {
	_, ok := s.names.Load(name)
	return ok
}

func (s *commandSpy) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		s.names.Store(cmd.Name(), true)
		return next(ctx, cmd)
	}
}

func (s *commandSpy) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		for _, cmd := range cmds {
			s.names.Store(cmd.Name(), true)
		}
		return next(ctx, cmds)
	}
}
