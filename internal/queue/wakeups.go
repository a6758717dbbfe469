package queue

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

// Wakeups is whom to tell that logouts may be due. Its functions must not block.
type Wakeups struct {
	// Shard hears of each end by a call and each alarm that expires, and of every
	// shard when one may have been missed.
	Shard func(uint8)
	// Off is told why there may be no notifications.
	Off func(cause error)
	// Enable allows turning them on.
	Enable bool
}

// Listen serves w until ctx ends.
func (s *Service) Listen(ctx context.Context, w Wakeups) {
	state := func(err error) {
		if redis.IsPermissionError(err) {
			w.Off(err)
		}
		for shard := 0; err == nil && shard < record.Shards; shard++ {
			w.Shard(uint8(shard))
		}
	}
	const ping = 3 * time.Second
	ends := link.Subscription{Channels: []string{s.store.Keys.Ends}, Ping: ping, State: state, Message: func(_, message string) {
		if end, ok := record.ParseEnd(message); !ok {
			state(nil)
		} else if end.User != "" {
			w.Shard(end.ID.Shard())
		}
	}}
	shards := map[string]uint8{}
	alarms := link.Subscription{Ping: ping, State: state, Message: func(channel, event string) {
		if event == "expired" {
			w.Shard(shards[channel])
		}
	}}
	for shard := range record.Shards {
		alarms.Channels = append(alarms.Channels, s.store.Keys.AlarmChannel(uint8(shard)))
		shards[alarms.Channels[shard]] = uint8(shard)
	}

	var wg sync.WaitGroup
	defer wg.Wait()
	wg.Go(func() { s.store.Link.Subscribe(ctx, s.store.AnyKey(), ends) })
	// A master that does not answer is checked when its subscription is tried again.
	s.store.Link.SubscribeEverywhere(ctx, alarms, func(ctx context.Context, m link.Master) {
		if off := s.checkNotifications(ctx, m, w.Enable); off != nil {
			w.Off(off)
		}
	})
}

// checkNotifications returns why a master's notifications may be off, if it says.
func (s *Service) checkNotifications(ctx context.Context, m link.Master, enable bool) error {
	const setting = "notify-keyspace-events"
	off, err := link.Do(ctx, s.store.Link, func(ctx context.Context) (bool, error) {
		settings, err := m.Client.ConfigGet(ctx, setting).Result()
		off := err == nil && (!strings.Contains(settings[setting], "K") || !strings.ContainsAny(settings[setting], "xA"))
		if off && enable {
			return false, m.Client.ConfigSet(ctx, setting, settings[setting]+"Kx").Err()
		}
		return off, err
	})
	if refusal, refused := errors.AsType[redis.Error](err); refused && !redis.IsLoadingError(err) {
		reply, _, _ := strings.Cut(refusal.Error(), ", with args")
		return errors.New("the server refuses CONFIG: " + reply) // which is no outage
	} else if off {
		return errors.New(setting + " lacks Kx")
	}
	return nil
}

// ErrCannotShare says that Redis answers but cannot hold a value, as when it is full.
var ErrCannotShare = errors.New("rollcall: cannot share a value")

// Shared is one short-lived value by which instances spare each other work. Nothing breaks if it is lost.
type Shared struct {
	link *link.Link
	key  link.Key
}

// Sweeper is the value that the listener that sweeps for a group changes each time.
func (s *Service) Sweeper(g Group) Shared {
	if g == DefaultGroup {
		return Shared{s.store.Link, s.store.Keys.Of(0, record.Sweeper, "")}
	}
	return Shared{s.store.Link, s.store.Keys.Of(0, record.GroupSweeper, string(g))}
}

// SharedStats is where instances share one result of [Service.Stats].
func (s *Service) SharedStats() Shared {
	return Shared{s.store.Link, s.store.Keys.Of(0, record.Stats, "")}
}

// Get returns "" if there is no value.
func (v Shared) Get(ctx context.Context) (string, error) {
	value, err := v.link.Get(ctx, v.key)
	return value, sharing(err)
}

// Set takes the options of SET. With "nx", only Get can tell whose value has won.
func (v Shared) Set(ctx context.Context, value string, ttl time.Duration, options ...any) error {
	return sharing(v.link.Write(ctx, v.key, append([]any{"set", v.key.Name, value, "px", store.Millis(ttl)}, options...)...))
}

func sharing(err error) error {
	if redis.IsOOMError(err) || redis.IsNoReplicasError(err) || errors.Is(err, link.ErrWrongType) {
		return fmt.Errorf("%w: %w", ErrCannotShare, err)
	} else if errors.Is(err, redis.Nil) {
		return nil
	}
	return err
}
