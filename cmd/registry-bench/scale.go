package main

import (
	"context"
	"fmt"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/cmd/registry-bench/measure"
	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/registry"
)

// scale measures a Redis that holds many conversations, which stay live throughout.
type scale struct {
	*fleet
	rep     *report
	servers []redis.UniversalClient
	tokens  []registry.Token // of the users that stay
	memory  float64          // bytes that they take
	serial  int              // of the groups of users that come and go
}

// manyListeners is how many the cost of standing by is measured with. Tests lower it, as
// listeners that are starved of CPU all take to sweeping.
var manyListeners = 50

// rounds is how many measurements a median is taken of.
const rounds = 7

func newScale(ctx context.Context, f *fleet, rep *report) (*scale, error) {
	servers, err := f.masters(ctx)
	return &scale{fleet: f, rep: rep, servers: servers}, err
}

func runScale(ctx context.Context, f *fleet, rep *report) error {
	s, err := newScale(ctx, f, rep)
	if err != nil {
		return err
	}
	for _, step := range []func(context.Context) error{s.growth, s.steadyExpiry, s.massExpiry, s.busyUser, s.idleListeners} {
		if err := step(ctx); err != nil {
			return err
		}
	}
	return nil
}

// cost is of one operation, in microseconds.
type cost struct{ wall, cpu float64 }

// costOf runs f n times on all callers.
func (s *scale) costOf(ctx context.Context, n int, f func(context.Context, int) error) (cost, error) {
	before, err := measure.Read(ctx, s.servers...)
	if err != nil {
		return cost{}, err
	}
	start := time.Now()
	if err := measure.Spread(ctx, s.callers, n, f); err != nil {
		return cost{}, err
	}
	took := time.Since(start)
	after, err := measure.Read(ctx, s.servers...)
	each := func(d time.Duration) float64 { return float64(d.Microseconds()) / float64(n) }
	return cost{each(took), each(after.CPU - before.CPU)}, err
}

func medianCost(costs []cost) cost {
	var wall, cpu []float64
	for _, c := range costs {
		wall, cpu = append(wall, c.wall), append(cpu, c.cpu)
	}
	return cost{measure.Quantile(wall, 0.5), measure.Quantile(cpu, 0.5)}
}

// medianRatio sets each round's cost against the same round's base.
func medianRatio(costs, bases []cost) cost {
	ratios := make([]cost, len(costs))
	for i, c := range costs {
		ratios[i] = cost{c.wall / bases[i].wall, c.cpu / bases[i].cpu}
	}
	return medianCost(ratios)
}

func (s *scale) newGroup() string {
	s.serial++
	return fmt.Sprintf("guest%d", s.serial)
}

// logIn starts a conversation that is going to end for the reason given.
func (s *scale) logIn(ctx context.Context, user string, reason registry.Reason, lifetime time.Duration) error {
	_, conv, err := s.first().Create(ctx, identityOf(user), firstAttributes, registry.WithTimeouts(0, lifetime))
	if err == nil {
		s.ledger.expect(conv.ID, logout{user: user, reason: reason})
	}
	return err
}

// read reads and checks one of the users that stay.
func (s *scale) read(ctx context.Context, n, i int) (*registry.Conversation, error) {
	conv, err := s.other(n).Get(ctx, s.tokens[i])
	if err != nil {
		return nil, err
	}
	return conv, checkAnswer(conv, userID("user", i), 0)
}

// busyUser compares the logins of users who have 900 conversations with those
// of users who have one.
func (s *scale) busyUser(ctx context.Context) error {
	s.say("logging in users who have 900 conversations, and users who have one")
	const held, busyUsers, added = 900, 40, 99
	costs := map[int][]cost{}
	stay := func(group string, users int) func(context.Context, int) error {
		return func(ctx context.Context, i int) error {
			_, _, err := s.first().Create(ctx, identityOf(userID(group, i%users)), firstAttributes)
			return err
		}
	}
	users := max(min(busyUsers, s.users/10_000), 1)
	for range rounds {
		for _, each := range []int{held, 1} {
			n := users
			if each == 1 {
				n *= added
			}
			login := stay(s.newGroup(), n)
			if err := measure.Spread(ctx, s.callers, n*each, login); err != nil {
				return err
			}
			c, err := s.costOf(ctx, users*added, login)
			if err != nil {
				return err
			}
			costs[each] = append(costs[each], c)
		}
	}
	busy, lone := medianCost(costs[held]), medianCost(costs[1])
	s.rep.add(lone.cpu, "µs", "login of a user with one conversation: Redis CPU")
	s.rep.add(busy.cpu, "µs", "login of a user with 900: Redis CPU")
	s.rep.add(medianRatio(costs[held], costs[1]).cpu, "times", "  against one")
	return nil
}

func (s *scale) idleListeners(ctx context.Context) error {
	listeners := manyListeners
	s.say("counting the commands of %d idle listeners", listeners)
	if err := s.addInstances(ctx, listeners-len(s.registries)); err != nil {
		return err
	}
	var counts [2]measure.Counters
	window := min(s.duration, 10*time.Second)
	for i, wait := range []time.Duration{min(window, 3*time.Second), window} {
		if !link.Sleep(ctx, wait) {
			return ctx.Err()
		}
		var err error
		if counts[i], err = measure.Read(ctx, s.servers...); err != nil {
			return err
		}
	}
	s.rep.add((counts[1].Commands-counts[0].Commands)/window.Seconds(), "a second", "commands of %d idle listeners", len(s.registries))
	return nil
}
