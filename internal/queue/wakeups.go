package queue

import (
	"context"
	"errors"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/record"
)

// Wakeups is whom to tell that logouts may be due. Its functions must not block.
type Wakeups struct {
	// Shard hears of each end by a call, each deadline that becomes its shard's first, each logout that
	// is given back and each alarm that expires. It hears of every shard when one may have been missed.
	Shard func(uint8)
	// Beat hears of each [Service.Beat].
	Beat func(g Group, heartbeat string)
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
	ends := link.Subscription{Channels: []string{s.store.Keys.Ends, s.store.Keys.Wakeups}, Ping: 3 * time.Second, State: state}
	ends.Message = func(channel, message string) {
		if channel == s.store.Keys.Wakeups {
			w.hear(message)
		} else if end, ok := record.ParseEnd(message); !ok {
			state(nil)
		} else if end.User != "" {
			w.Shard(end.ID.Shard())
		}
	}
	shards := map[string]uint8{}
	// Alarms only stand in for the messages above, so their silence costs few probes.
	alarms := link.Subscription{Ping: 5 * time.Second, State: state, Message: func(channel, event string) {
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
	s.store.Link.SubscribeEverywhere(ctx, alarms, func(ctx context.Context, m link.Master) (again bool) {
		answered, off := s.checkNotifications(ctx, m, w.Enable)
		if off != nil {
			w.Off(off)
		}
		return w.Enable && !answered
	})
}

// hear takes a group and its heartbeat, or an ID.
func (w Wakeups) hear(message string) {
	if group, heartbeat, isBeat := strings.Cut(message, " "); isBeat {
		w.Beat(Group(group), heartbeat)
	} else if id, ok := record.ParseID(message); ok {
		w.Shard(id.Shard())
	}
}

// checkNotifications returns why a master's notifications may be off, if it says.
func (s *Service) checkNotifications(ctx context.Context, m link.Master, enable bool) (answered bool, _ error) {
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
		return true, errors.New("the server refuses CONFIG: " + reply) // which is no outage
	} else if off {
		return err == nil, errors.New(setting + " lacks Kx")
	}
	return err == nil, nil
}
