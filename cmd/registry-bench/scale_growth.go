package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/rollcall/rollcall/cmd/registry-bench/measure"
	"github.com/rollcall/rollcall/registry"
)

const growthRounds = 15

// growth compares costs and memory at a tenth of the users and at all of them.
// With a baseline server for the tenth, the sizes are measured in turns, so that
// a machine whose speed drifts does not pass for growth.
func (s *scale) growth(ctx context.Context) (err error) {
	small := s
	if s.baseline != "" {
		opts := s.options
		opts.redis = s.baseline
		f, openErr := openFleet(ctx, opts, s.progress)
		if openErr != nil {
			return fmt.Errorf("--baseline: %w", openErr)
		}
		defer func() {
			err = errors.Join(err, f.close())
			f.ledger.summarise(s.rep)
		}()
		if small, err = newScale(ctx, f, s.rep); err != nil {
			return err
		}
	}

	sizes, sides := [2]int{s.users / 10, s.users}, [2]*scale{small, s}
	var memory [2]float64
	costs := [2]map[operation][]cost{{}, {}}
	for i, side := range sides {
		if err := side.fill(ctx, sizes[i]); err != nil {
			return err
		}
		memory[i] = side.memory / float64(sizes[i])
		if small != s {
			continue
		}
		s.say("measuring reads, logins and revocations among %d", sizes[i])
		for range growthRounds {
			if err := s.measureRound(ctx, costs[i]); err != nil {
				return err
			}
		}
	}
	if small != s {
		s.say("measuring reads, logins and revocations among %d and %d, in turns", sizes[0], sizes[1])
		for turn := range 2 * growthRounds {
			i := (turn + turn/2) % 2 // they take turns to go first
			if err := sides[i].measureRound(ctx, costs[i]); err != nil {
				return err
			}
		}
	}

	for _, op := range []operation{opRead, opLogin, opRevoke} {
		for i, size := range sizes {
			c := medianCost(costs[i][op])
			s.rep.add(c.cpu, "µs", "%s among %d: Redis CPU", op, size)
			s.rep.add(1e6/c.wall, "a second", "%s among %d: rate", op, size)
		}
		grown := medianRatio(costs[1][op], costs[0][op])
		s.rep.add(grown.cpu, "times", "  growth of a %s's Redis CPU", op)
		s.rep.add(grown.wall, "times", "  growth of a %s's time", op)
	}
	for i, size := range sizes {
		s.rep.add(memory[i], "bytes", "memory for each of %d", size)
	}
	return nil
}

// fill logs users in until there are size, and counts the bytes that they add.
func (s *scale) fill(ctx context.Context, size int) error {
	before, err := s.settledMemory(ctx)
	if err != nil {
		return err
	}
	const step = 100_000
	for len(s.tokens) < size {
		have := len(s.tokens)
		s.tokens = append(s.tokens, make([]registry.Token, min(step, size-have))...)
		err := measure.Spread(ctx, s.callers, len(s.tokens)-have, func(ctx context.Context, i int) (err error) {
			s.tokens[have+i], _, err = s.first().Create(ctx, identityOf(userID("user", have+i)), firstAttributes)
			return err
		})
		if err != nil {
			return err
		}
		s.say("%d users are logged in", len(s.tokens))
	}
	after, err := s.settledMemory(ctx)
	s.memory += after - before
	return err
}

// settledMemory waits until Redis has resized its tables and dropped receipts.
func (s *scale) settledMemory(ctx context.Context) (float64, error) {
	if len(s.tokens) > 0 {
		select {
		case <-time.After(s.duration / 2):
		case <-ctx.Done():
		}
	}
	c, err := measure.Read(ctx, s.servers...)
	return c.Memory, err
}

// measureRound adds one cost of each operation to costs.
func (s *scale) measureRound(ctx context.Context, costs map[operation][]cost) error {
	reads, logins := s.users/20, s.users/200
	picks, err := s.pickRenewed(ctx, reads)
	if err != nil {
		return err
	}
	read := func(ctx context.Context, i int) error {
		_, err := s.read(ctx, i, picks[i])
		return err
	}

	group := s.newGroup()
	steps := []struct {
		op operation
		n  int
		f  func(context.Context, int) error
	}{
		{opRead, reads, read},
		{opLogin, logins, func(ctx context.Context, i int) error {
			return s.logIn(ctx, userID(group, i), registry.ReasonRevoked, 0)
		}},
		{opRevoke, logins, func(ctx context.Context, i int) error { // the listeners' work meanwhile counts too
			n, err := s.other(i).EndUser(ctx, userID(group, i))
			if err == nil && n != 1 {
				return fmt.Errorf("revoking %s ended %d conversations, not 1", userID(group, i), n)
			}
			return err
		}},
	}
	for _, step := range steps {
		c, err := s.costOf(ctx, step.n, step.f)
		if err != nil {
			return err
		}
		costs[step.op] = append(costs[step.op], c)
	}
	_, err = s.ledger.await(ctx, time.Now())
	return err
}

// pickRenewed reads users at random until it has n whose next read will not
// renew. The share of reads that do depends on how often each user comes, not
// on how many there are, and one costs as much as many that do not.
func (s *scale) pickRenewed(ctx context.Context, n int) ([]int, error) {
	const safeAge = 55 * time.Second // renewal is due after a minute
	picks := make([]int, n)
	return picks, measure.Spread(ctx, s.callers, n, func(ctx context.Context, i int) error {
		for {
			picks[i] = rand.IntN(len(s.tokens))
			conv, err := s.read(ctx, i, picks[i])
			if err != nil || s.ledger.now().Sub(conv.LastSeen) < safeAge {
				return err
			}
		}
	})
}
