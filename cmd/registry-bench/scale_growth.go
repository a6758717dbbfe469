package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/rollcall/rollcall/internal/measure"
	"github.com/rollcall/rollcall/registry"
)

// growth compares costs and memory at a tenth of the users and at all of them.
func (s *scale) growth(ctx context.Context) error {
	var costs [2]map[operation]cost
	var memory [2]float64
	sizes := [2]int{s.users / 10, s.users}
	used := 0.0
	for i, size := range sizes {
		grown, err := s.fill(ctx, size)
		if err != nil {
			return err
		}
		used += grown
		memory[i] = used / float64(size)
		if costs[i], err = s.operationCosts(ctx); err != nil {
			return err
		}
	}
	for _, op := range []operation{opRead, opLogin, opRevoke} {
		for i, size := range sizes {
			s.rep.add(costs[i][op].cpu, "µs", "%s among %d: Redis CPU", op, size)
			s.rep.add(1e6/costs[i][op].wall, "a second", "%s among %d: rate", op, size)
		}
		s.rep.add(costs[1][op].cpu/costs[0][op].cpu, "times", "  growth of a %s's Redis CPU", op)
		s.rep.add(costs[1][op].wall/costs[0][op].wall, "times", "  growth of a %s's time", op)
	}
	for i, size := range sizes {
		s.rep.add(memory[i], "bytes", "memory for each of %d", size)
	}
	return nil
}

// fill logs users in until there are size, and returns the bytes that they added.
func (s *scale) fill(ctx context.Context, size int) (float64, error) {
	before, err := s.settledMemory(ctx)
	if err != nil {
		return 0, err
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
			return 0, err
		}
		s.say("%d users are logged in", len(s.tokens))
	}
	after, err := s.settledMemory(ctx)
	return after - before, err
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

func (s *scale) operationCosts(ctx context.Context) (map[operation]cost, error) {
	s.say("measuring reads, logins and revocations among %d", len(s.tokens))
	reads, logins := s.users/10, s.users/200
	all := map[operation][]cost{}
	for range rounds {
		// The share of reads that renew depends on how often each user comes, so
		// an unmeasured pass renews those that are due.
		picks := make([]int, reads)
		for i := range picks {
			picks[i] = rand.IntN(len(s.tokens))
		}
		read := func(ctx context.Context, i int) error { return s.read(ctx, i, picks[i]) }
		if err := measure.Spread(ctx, s.callers, reads, read); err != nil {
			return nil, err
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
				return nil, err
			}
			all[step.op] = append(all[step.op], c)
		}
		if _, err := s.ledger.await(ctx, time.Now()); err != nil {
			return nil, err
		}
	}
	medians := map[operation]cost{}
	for op, costs := range all {
		medians[op] = medianCost(costs)
	}
	return medians, nil
}
