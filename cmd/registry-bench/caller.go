package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/rollcall/rollcall/registry"
)

// caller works for users that no other caller touches, so it knows what every
// answer must be.
type caller struct {
	*fleet
	users []*user
	rand  *rand.Rand
	times map[operation][]time.Duration
}

type user struct {
	name   string
	token  registry.Token
	id     registry.ID // empty once the conversation has ended
	visits int
	// expires is the deadline last seen.
	expires time.Time
}

func newCaller(f *fleet, index, of int) *caller {
	c := &caller{fleet: f, rand: rand.New(rand.NewPCG(1, uint64(index))), times: map[operation][]time.Duration{}}
	for n := index; n < f.users; n += of {
		c.users = append(c.users, &user{name: userID("user", n)})
	}
	return c
}

func (c *caller) logInAll(ctx context.Context) error {
	for _, u := range c.users {
		if err := c.logIn(ctx, u); err != nil {
			return err
		}
	}
	return nil
}

func (c *caller) runMix(ctx context.Context) error {
	for i, end := 0, time.Now().Add(c.duration); time.Now().Before(end) || c.flooding.Load(); i++ {
		u := c.users[i%len(c.users)]
		if err := c.visit(ctx, u, c.mix[c.rand.IntN(len(c.mix))]); err != nil {
			return err
		}
		if u.id == "" {
			if err := c.logIn(ctx, u); err != nil {
				return err
			}
		}
	}
	return nil
}

func (c *caller) logOutSome(ctx context.Context) error {
	for i := 0; i < len(c.users); i += 3 {
		if err := c.visit(ctx, c.users[i], opLogout); err != nil {
			return err
		}
	}
	return nil
}

func (c *caller) checkAllGone(ctx context.Context) error {
	for _, u := range c.users {
		if err := c.checkGone(ctx, u.token); err != nil {
			return err
		}
	}
	return nil
}

func (c *caller) checkGone(ctx context.Context, token registry.Token) error {
	conv, err := c.other(c.rand.Int()).Peek(ctx, token)
	if err == nil {
		c.ledger.wrongf("%s was read after its end", conv.ID)
	} else if !errors.Is(err, registry.ErrNotFound) {
		return err
	}
	return nil
}

// visit reads a user's conversation, as a request would, and then does op. An
// error stops the run; a wrong answer goes into the ledger.
func (c *caller) visit(ctx context.Context, u *user, op operation) error {
	instance := c.other(c.rand.Int())
	start := time.Now()
	conv, err := instance.Get(ctx, u.token)
	c.timed(opRead, start)
	if err == nil {
		u.expires = conv.Expires
		if err := checkAnswer(conv, u.name, u.visits); err != nil {
			c.ledger.wrongf("%v", err)
		}
		err = c.act(ctx, instance, conv, u, op)
	}
	if errors.Is(err, registry.ErrNotFound) {
		if !c.mayHaveExpired(u) {
			c.ledger.wrongf("%s of %s: %v, though it had until %v", op, u.id, err, u.expires)
		}
		c.ended(u, registry.ReasonIdle)
	} else if err != nil {
		return fmt.Errorf("%s: %w", op, err)
	}
	return nil
}

// mayHaveExpired allows for what is not known of Redis's clock.
func (c *caller) mayHaveExpired(u *user) bool {
	return c.ledger.now().Add(20 * time.Millisecond).After(u.expires)
}

func (c *caller) act(ctx context.Context, instance *registry.ConversationRegistry, conv *registry.Conversation, u *user, op operation) (err error) {
	start := time.Now()
	var reason registry.Reason
	switch op {
	case opRead:
		return nil
	case opLogin:
		return c.logIn(ctx, u)
	case opWrite:
		if err = visits.Set(ctx, conv, u.visits+1); err == nil {
			u.visits++
		}
	case opUpdate:
		var n int
		if n, err = visits.Update(ctx, conv, func(n int) (int, error) { return n + 1, nil }); err == nil {
			if u.visits++; n != u.visits {
				c.ledger.wrongf("an update of %s gave %d, not %d", u.id, n, u.visits)
			}
		}
	case opList:
		var list []*registry.Conversation
		if list, err = instance.List(ctx, u.name); err == nil && (len(list) != 1 || list[0].ID != u.id) && !c.mayHaveExpired(u) {
			c.ledger.wrongf("%s has %d conversations, not %s alone", u.name, len(list), u.id)
		}
	case opLogout:
		reason, err = registry.ReasonLogout, instance.End(ctx, u.id)
	case opRevoke:
		var n int
		if n, err = instance.EndUser(ctx, u.name); err == nil && n != 1 && !c.mayHaveExpired(u) {
			c.ledger.wrongf("revoking %s ended %d conversations, not 1", u.name, n)
		}
		reason = registry.ReasonRevoked
	}
	c.timed(op, start)
	if err != nil || reason == "" {
		return err
	}
	c.ended(u, reason)
	return c.checkGone(ctx, u.token)
}

// logIn replaces the user's conversation, if there is one.
func (c *caller) logIn(ctx context.Context, u *user) error {
	start := time.Now()
	token, conv, err := c.first().Create(ctx, identityOf(u.name),
		firstAttributes, registry.WithTimeouts(c.idle, 0), registry.Replacing(u.id))
	if err != nil {
		return fmt.Errorf("login: %w", err)
	}
	c.timed(opLogin, start)
	c.ended(u, registry.ReasonReplaced)
	*u = user{name: u.name, token: token, id: conv.ID, expires: conv.Expires}
	return nil
}

// ended expects the logout of the user's conversation, if there is one.
func (c *caller) ended(u *user, reason registry.Reason) {
	if u.id == "" {
		return
	}
	if c.mayHaveExpired(u) && reason != registry.ReasonIdle {
		reason = anyReason
	}
	c.ledger.expect(u.id, logout{u.name, reason, u.visits})
	u.id = ""
}

func (c *caller) timed(op operation, start time.Time) {
	c.times[op] = append(c.times[op], time.Since(start))
}
