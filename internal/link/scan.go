package link

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"

	"github.com/redis/go-redis/v9"
)

// scanTries is how often the walk of a master starts before it fails.
const scanTries = 3

// page is a link in a chain, so the sender never waits. The last has no next.
type page struct {
	keys []string
	err  error
	next chan page
}

var errMastersChanged = errors.New("a failover or a slot's move changed the masters during the walk")

// Scan yields the keys that match pattern on the given masters or, with none, on all. Redis looks at
// about count keys for a page. A page may be empty, and a key may come twice. Unless it yields an
// error, which comes last, it has yielded every key that was there all along.
//
// It reads ahead of its caller, who may need the connection that it holds.
func (l *Link) Scan(ctx context.Context, pattern string, count int64, only ...Master) iter.Seq2[[]string, error] {
	return func(yield func([]string, error) bool) {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		pages := make(chan page, 1)
		go func(tail chan page) {
			err := l.scanMasters(ctx, only, pattern, count, func(keys []string) {
				next := make(chan page, 1)
				tail <- page{keys: keys, next: next}
				tail = next
			})
			tail <- page{err: err}
		}(pages)
		for {
			p, err := l.awaitPage(ctx, pages)
			if err != nil {
				yield(nil, err)
				return
			}
			if pages = p.next; pages == nil || !yield(p.keys, nil) {
				return
			}
		}
	}
}

func (l *Link) awaitPage(ctx context.Context, pages <-chan page) (page, error) {
	ctx, cancel := l.Bound(ctx)
	defer cancel()
	select {
	case p := <-pages:
		return p, p.err
	case <-ctx.Done():
		return page{}, failure(ctx, fmt.Errorf("no reply: %w", ctx.Err()))
	}
}

func (l *Link) scanMasters(ctx context.Context, only []Master, pattern string, count int64, emit func([]string)) error {
	masters, before, err := l.layout(ctx)
	if err != nil {
		return err
	}
	masters = slices.DeleteFunc(masters, func(m Master) bool {
		return len(only) > 0 && !slices.ContainsFunc(only, func(wanted Master) bool { return wanted.Addr == m.Addr })
	})
	if len(masters) == 0 {
		return failure(ctx, errMastersChanged)
	}
	for _, m := range masters {
		err := scanProcess(ctx, m.Client, pattern, count, emit)
		for try := 1; try < scanTries && err != nil && l.transient(err) && ctx.Err() == nil; try++ {
			err = scanProcess(ctx, m.Client, pattern, count, emit)
		}
		if err != nil {
			return failure(ctx, err)
		}
	}
	if l.cluster == nil {
		return nil
	}
	// A master that was replaced keeps its connections, but not its keys.
	_, after, err := l.layout(ctx)
	if err == nil && !slices.Equal(before, after) {
		return failure(ctx, errMastersChanged)
	}
	return err
}

// layout returns the masters and, on a Cluster, the address of each shard's.
func (l *Link) layout(ctx context.Context) (masters []Master, owners []string, err error) {
	if masters, err = l.Masters(ctx); err != nil || l.cluster == nil {
		return masters, nil, err
	}
	clients, err := l.ownersNow(ctx)
	if err != nil {
		return nil, nil, failure(ctx, err)
	}
	for _, c := range clients {
		owners = append(owners, c.Options().Addr)
	}
	return masters, owners, nil
}

// scanProcess walks from the start on one connection. A cursor means something
// only to the process that gave it, and another takes it without complaint.
func scanProcess(ctx context.Context, client redis.UniversalClient, pattern string, count int64, emit func([]string)) error {
	// With no keys, Watch sends nothing. It lends a connection that is never
	// replaced, and unlike Conn it can be reached through a wrapper.
	lent := false
	err := client.Watch(ctx, func(conn *redis.Tx) error {
		lent = true
		for cursor := uint64(0); ctx.Err() == nil; {
			keys, next, err := conn.Scan(ctx, cursor, pattern, count).Result()
			if err != nil {
				return err
			}
			emit(keys)
			if cursor = next; cursor == 0 {
				return nil
			}
		}
		return ctx.Err()
	})
	if err != nil && !lent {
		return fmt.Errorf("the client hides its nodes; pass the *redis.ClusterClient itself: %w", err)
	}
	return err
}
