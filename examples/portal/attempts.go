package main

import (
	"context"
	"crypto/sha256"
	"fmt"
	"time"

	"github.com/go-redis/redis_rate/v10"
	"github.com/redis/go-redis/v9"
)

// attemptLimit allows five failures in a row, and then one a minute.
var attemptLimit = redis_rate.Limit{Burst: 5, Rate: 1, Period: time.Minute}

// countAttempt refuses a name that has failed too often at a method, on whichever instances.
// Call it before the check, so that parallel guesses cannot overtake the count.
func (in *instance) countAttempt(ctx context.Context, method, name string) error {
	ctx, cancel := context.WithTimeout(ctx, in.timeout)
	defer cancel()
	result, err := in.limiter.Allow(ctx, attemptKey(method, name), attemptLimit)
	if err != nil {
		return fmt.Errorf("%w: %w", errUnavailable, err)
	}
	if result.Allowed == 0 {
		return errTooManyAttempts
	}
	return nil
}

// resetAttempts follows a right password or code.
func (in *instance) resetAttempts(ctx context.Context, method, name string) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), in.timeout)
	defer cancel()
	if err := in.limiter.Reset(ctx, attemptKey(method, name)); err != nil { // no reason to refuse the user
		in.logger.WarnContext(ctx, "cannot reset the count of attempts", "error", err)
	}
}

// attemptKey is short, whatever was typed. Each method has its own, or a right password
// would buy more guesses at the code.
func attemptKey(method, name string) string {
	return fmt.Sprintf("%s:%x", method, sha256.Sum256([]byte(name)))
}

// underPrefix moves the limiter's one key a call to where [ownKeys] are.
type underPrefix struct{ redis.UniversalClient }

func (c underPrefix) Eval(ctx context.Context, script string, keys []string, args ...any) *redis.Cmd {
	return c.UniversalClient.Eval(ctx, script, []string{ownKeys + keys[0]}, args...)
}

func (c underPrefix) EvalSha(ctx context.Context, sha string, keys []string, args ...any) *redis.Cmd {
	return c.UniversalClient.EvalSha(ctx, sha, []string{ownKeys + keys[0]}, args...)
}

func (c underPrefix) Del(ctx context.Context, keys ...string) *redis.IntCmd {
	return c.UniversalClient.Del(ctx, ownKeys+keys[0])
}
