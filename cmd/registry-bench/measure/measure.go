// Package measure has what the benchmarks share: running calls side by side,
// reading a server's own counters, and order statistics.
package measure

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

// Spread runs f for 0 to n-1 on that many callers, and stops at the first error.
func Spread(ctx context.Context, callers, n int, f func(ctx context.Context, i int) error) error {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	var next atomic.Int64
	var wg sync.WaitGroup
	for range callers {
		wg.Go(func() {
			for i := int(next.Add(1)) - 1; i < n && ctx.Err() == nil; i = int(next.Add(1)) - 1 {
				if err := f(ctx, i); err != nil {
					fail(err)
				}
			}
		})
	}
	wg.Wait()
	return context.Cause(ctx)
}

// Quantile returns the value that the fraction q of values do not exceed, or
// zero if there are none. It sorts values.
func Quantile[T cmp.Ordered](values []T, q float64) (v T) {
	if len(values) == 0 {
		return v
	}
	slices.Sort(values)
	return values[min(int(q*float64(len(values))), len(values)-1)]
}

// Counters are a server's totals, from INFO.
type Counters struct {
	CPU      time.Duration
	Memory   float64 // bytes, without clients' buffers
	Commands float64 // those that scripts run included
}

// Read adds up the counters of some servers.
func Read(ctx context.Context, servers ...redis.UniversalClient) (Counters, error) {
	var c Counters
	for _, server := range servers {
		info, err := server.Info(ctx).Result()
		if err != nil {
			return c, fmt.Errorf("INFO: %w", err)
		}
		number := func(field string) float64 {
			v, parseErr := strconv.ParseFloat(Field(info, field), 64)
			if parseErr != nil {
				err = fmt.Errorf("INFO gives no %s", field)
			}
			return v
		}
		c.CPU += time.Duration((number("used_cpu_user") + number("used_cpu_sys")) * float64(time.Second))
		c.Memory += number("used_memory") - number("mem_clients_normal")
		c.Commands += number("total_commands_processed")
		if err != nil {
			return c, err
		}
	}
	return c, nil
}

// Field returns one field of an INFO reply, or "".
func Field(info, name string) string {
	_, rest, _ := strings.Cut(info, "\n"+name+":")
	value, _, _ := strings.Cut(rest, "\r")
	return value
}
