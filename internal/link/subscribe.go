package link

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
)

// Subscription says what to listen to and whom to tell. Its functions must not block.
type Subscription struct {
	Channels []string
	// Ping is how long a silence may last before the connection is probed, and
	// how long the answer may then take.
	Ping time.Duration
	// Message is called for each message.
	Message func(channel, payload string)
	// State is called with nil once messages flow, and with the cause when they
	// stop or fail to start. Messages may have been missed before either.
	State func(error)
	// ProveOn, if set, is a key on which a script publishes the probes, as scripts
	// publish the messages. These count as flowing only while the probes arrive.
	ProveOn string

	// echo, if set, is a channel of this subscription alone. Probes are
	// published to it, and not sent as PING.
	echo string
}

const (
	resubscribePause = 250 * time.Millisecond
	topologyInterval = 2 * time.Second
)

// Subscribe keeps s up on the master of key until ctx ends. That is enough for
// what PUBLISH sends, which a Cluster passes to every node.
func (l *Link) Subscribe(ctx context.Context, key Key, s Subscription) {
	if l.sentinel() || s.ProveOn != "" {
		// A master that Sentinel has replaced answers PING for a while yet, but
		// does not hear what is published on its successor.
		s.echo = s.Channels[0] + ":" + rand.Text()
		s.Channels = append(slices.Clip(s.Channels), s.echo)
	}
	for {
		client, err := Do(ctx, l, func(ctx context.Context) (redis.UniversalClient, error) {
			if l.Wrapped() {
				return l.client, nil
			}
			n, err := l.route(ctx, key)
			if err != nil {
				return nil, err
			}
			return l.withReadTimeout(n.client), nil
		})
		if err == nil {
			current, stop := l.untilReplaced(ctx, key, client)
			err = s.receive(current, client, l.timeout)
			err = cmp.Or(context.Cause(current), err)
			stop()
		}
		if ctx.Err() != nil {
			return
		}
		s.State(err)
		pause := topologyInterval
		if l.transient(err) {
			l.reroute(ctx, key)
			pause = resubscribePause
		}
		if !Sleep(ctx, pause) {
			return
		}
	}
}

// untilReplaced returns a context that ends once an assigned master is no longer
// that of key. It still answers then, but hears nothing from its successor.
func (l *Link) untilReplaced(ctx context.Context, key Key, master redis.UniversalClient) (context.Context, func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	if c, ok := master.(*redis.Client); ok && l.assigned {
		go func() {
			for Sleep(ctx, resubscribePause) {
				if now, err := l.cluster.MasterForKey(ctx, key.Name); err == nil && now.Options().Addr != c.Options().Addr {
					cancel(errors.New("the master was replaced"))
				}
			}
		}()
	}
	return ctx, func() { cancel(nil) }
}

// SubscribeEverywhere keeps s up on every master, present and future, until ctx
// ends. Keyspace notifications need that. joined runs for each master before
// each attempt to subscribe to it, and again after one that succeeds: the server
// may have been down at first, or another may have taken its place. If it then
// asks for another try, the subscription starts anew.
func (l *Link) SubscribeEverywhere(ctx context.Context, s Subscription, joined func(context.Context, Master) (again bool)) {
	var wg sync.WaitGroup
	defer wg.Wait()
	type follower struct {
		ctx  context.Context
		stop context.CancelFunc
	}
	followers := map[string]follower{}
	for pause := time.Duration(0); Sleep(ctx, pause); pause = topologyInterval {
		masters, err := l.Masters(ctx)
		if err != nil {
			s.State(err)
			continue
		}
		current := map[string]follower{}
		for _, m := range masters {
			f, ok := followers[m.Addr]
			if !ok || f.ctx.Err() != nil {
				f.ctx, f.stop = context.WithCancel(ctx)
				wg.Go(func() {
					defer f.stop()
					joined(f.ctx, m)
					confirmed := s
					confirmed.State = func(error) { // receive reports only success
						if joined(f.ctx, m) {
							f.stop()
						}
						s.State(nil)
					}
					if err := confirmed.receive(f.ctx, m.Client, l.timeout); f.ctx.Err() == nil {
						s.State(err)
					}
				})
			}
			current[m.Addr] = f
			delete(followers, m.Addr)
		}
		for _, gone := range followers {
			gone.stop()
		}
		followers = current
	}
}

// receive delivers messages from one connection until that fails or ctx ends.
// go-redis would reconnect without a word, and never notices a silent peer.
func (s Subscription) receive(ctx context.Context, client redis.UniversalClient, timeout time.Duration) error {
	pubsub := client.Subscribe(ctx)
	// Close waits for a handshake under way, so nothing here waits for Close.
	ctx, hangUp := context.WithCancel(ctx)
	defer hangUp()
	context.AfterFunc(ctx, func() { _ = pubsub.Close() })

	var wait time.Duration // 0 clears the connection's deadline, and -1 leaves it alone
	if c, ok := client.(interface{ Options() *redis.Options }); ok {
		wait = min(c.Options().ReadTimeout, 0)
	}
	replies, failed := make(chan any, 64), make(chan error, 1)
	go func() {
		err := pubsub.Subscribe(ctx, s.Channels...)
		for err == nil {
			var reply any
			if reply, err = pubsub.ReceiveTimeout(ctx, wait); err == nil {
				select {
				case replies <- reply:
				case <-ctx.Done():
					return
				}
			}
		}
		failed <- err
	}()

	silence := time.NewTimer(max(s.Ping, timeout))
	defer silence.Stop()
	for awaited, flowing := true, false; ; silence.Reset(s.Ping) { // at first, the confirmation is
		select {
		case reply := <-replies:
			awaited = false
			switch r := reply.(type) {
			case *redis.Message:
				if r.Channel != s.echo {
					s.Message(r.Channel, r.Payload)
				} else if !flowing {
					flowing = true
					s.State(nil)
				}
			case *redis.Subscription:
				if r.Count < len(s.Channels) {
					continue
				}
				if flowing, awaited = s.ProveOn == "", s.ProveOn != ""; flowing {
					s.State(nil)
				} else if err := s.probe(ctx, client, pubsub); err != nil {
					return err
				}
			}
		case <-silence.C:
			if awaited {
				return errNoReply
			}
			awaited = true
			if err := s.probe(ctx, client, pubsub); err != nil {
				return err
			}
		case err := <-failed:
			return err
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

const proveScript = `local channel = unpack(ARGV) return redis.call('PUBLISH', channel, '')`

// probe joins no queue, so that overload does not also set all watches polling.
func (s Subscription) probe(ctx context.Context, client redis.UniversalClient, pubsub *redis.PubSub) error {
	ctx, cancel := context.WithTimeout(ctx, s.Ping)
	defer cancel()
	_, err := detach(ctx, func() (struct{}, error) {
		if s.echo == "" {
			return struct{}{}, pubsub.Ping(ctx)
		} else if s.ProveOn != "" {
			return struct{}{}, client.Eval(ctx, proveScript, []string{s.ProveOn}, s.echo).Err()
		}
		return struct{}{}, client.Publish(ctx, s.echo, "").Err()
	})
	return err
}
