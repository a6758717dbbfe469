package registry_test

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/anishathalye/porcupine"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

const seatLimit = 2

// step is one call on a user's conversations, with its result.
type step struct {
	call string
	id   registry.ID
	// token is what the call presented, and issued what it was given.
	token, issued registry.Token
	// refused is ErrLimit, ErrRotated or ErrNotFound; n is the counter, or how many EndUser ended.
	refused bool
	n       int
}

// seat is a live conversation. Nothing is renewed in so short a test, so the
// first of a user's seats is the idlest.
type seat struct {
	id      registry.ID
	tokens  map[registry.Token]standing
	browser bool // in a class with a limit of one
	counter int
}

// standing is what a token may do. No grace runs out in so short a test.
type standing int

const (
	retired standing = iota
	inGrace          // a successor has been seen
	current          // or it has only unseen successors
	unseen
	unseenStepUp
)

// show is what happens when a client presents a token.
func (st *seat) show(token registry.Token) {
	if st.tokens = maps.Clone(st.tokens); st.tokens[token] >= unseen {
		shown := st.tokens[token]
		for other, was := range st.tokens {
			if was <= shown { // a step-up can still follow another change
				st.tokens[other] = inGrace
			}
		}
		st.tokens[token] = current
	}
}

func (st seat) equal(other seat) bool {
	return st.id == other.id && st.browser == other.browser && st.counter == other.counter && maps.Equal(st.tokens, other.tokens)
}

// account is a user's seats, and how many pending logins there are: one or none.
type account struct {
	seats   []seat
	pending int
}

// apply returns the account after s, and whether s got the result that it calls for.
func (s step) apply(a account, policy registry.LimitPolicy) (bool, account) {
	a.seats = slices.Clone(a.seats)
	i := slices.IndexFunc(a.seats, func(st seat) bool { return st.id == s.id })
	switch {
	case s.call == "pending":
		a.pending++
		return !s.refused, a
	case s.call == "complete" && a.pending == 0:
		return s.refused, a
	case s.call == "create" || s.call == "browser" || s.call == "complete":
		return s.admit(a, policy)
	case s.call == "end-user":
		return s.n == len(a.seats)+a.pending, account{}
	case i < 0 || s.token != "" && a.seats[i].tokens[s.token] == retired:
		return s.refused == (s.call != "end"), a
	case s.call == "end":
		a.seats = slices.Delete(a.seats, i, i+1)
		return !s.refused, a
	case s.call == "update":
		a.seats[i].counter++
	case s.call == "pop":
		s.n, a.seats[i].counter = s.n-a.seats[i].counter, 0
	case s.call == "get":
		a.seats[i].show(s.token)
	case s.call == "step-up" && s.refused: // if it has lost to more than a rotation, which this model does not know
		return a.seats[i].tokens[s.token] == inGrace, a
	case s.call == "step-up":
		a.seats[i].show(s.token)
		a.seats[i].tokens[s.issued] = unseenStepUp
		return true, a
	case a.seats[i].tokens[s.token] == inGrace:
		return s.refused, a
	case s.call == "rotate":
		a.seats[i].tokens = map[registry.Token]standing{s.issued: current}
		return !s.refused, a
	default:
		a.seats[i].show(s.token)
		a.seats[i].tokens[s.issued] = unseen
		return !s.refused, a
	}
	return !s.refused && s.n == a.seats[i].counter, a
}

func (s step) admit(a account, policy registry.LimitPolicy) (bool, account) {
	leaving := slices.IndexFunc(a.seats, func(st seat) bool { return st.browser && s.call == "browser" })
	if len(a.seats) == seatLimit {
		leaving = max(leaving, 0)
	}
	if leaving >= 0 && policy == registry.Reject {
		return s.refused, a
	} else if leaving >= 0 {
		a.seats = slices.Delete(a.seats, leaving, leaving+1)
	}
	if a.seats = append(a.seats, seat{id: s.id, tokens: map[registry.Token]standing{s.issued: current}, browser: s.call == "browser"}); s.call == "complete" {
		a.pending--
	}
	return !s.refused, a
}

func linearizable(policy registry.LimitPolicy, history []porcupine.Operation) bool {
	return porcupine.CheckOperationsTimeout(porcupine.Model{
		Init: func() any { return account{} },
		Step: func(state, in, _ any) (bool, any) { return in.(step).apply(state.(account), policy) },
		Equal: func(a, b any) bool {
			return slices.EqualFunc(a.(account).seats, b.(account).seats, seat.equal) && a.(account).pending == b.(account).pending
		},
	}, history, testenv.Patience) == porcupine.Ok
}

// recorder makes calls for one user, and keeps their history.
type recorder struct {
	t      *testing.T
	who    identity.Identity
	policy registry.LimitPolicy
	try    *registry.Try
	clock  atomic.Int64

	mu      sync.Mutex
	logins  []*login
	history []porcupine.Operation
}

type login struct {
	token registry.Token
	*registry.Conversation
}

// do makes a call; one on a conversation is on the age-th newest.
func (r *recorder) do(convs *registry.ConversationRegistry, call string, age int) {
	target := &login{}
	r.mu.Lock()
	if n := len(r.logins); n > 0 {
		target = r.logins[max(n-1-age, 0)]
	}
	token := target.token
	r.mu.Unlock()

	ctx, s, start := r.t.Context(), step{call: call}, r.clock.Add(1)
	unique := fmt.Sprint("call ", start) // so that none is a repeat
	var started, c *registry.Conversation
	var err error
	switch call {
	case "create":
		s.issued, started, err = convs.Create(ctx, r.who)
	case "browser":
		s.issued, started, err = convs.Create(ctx, r.who, registry.WithLimit("browser", 1, r.policy))
	case "pending":
		if token, _, err = convs.CreatePending(ctx, r.who); err == nil {
			r.try, err = convs.TryPending(ctx, token)
		}
	case "complete":
		s.issued, started, err = r.try.Complete(ctx, r.who, registry.WithMethods(unique))
	case "step-up":
		s.token = token
		s.issued, _, err = convs.Reauthenticate(ctx, token, r.who, registry.Repeatable(unique))
	case "switch":
		s.token = token
		s.issued, _, err = convs.SetIdentity(ctx, token, r.who)
	case "rotate":
		s.token = token
		s.issued, err = convs.Rotate(ctx, token, 0)
	case "get":
		s.token = token
		if c, err = convs.Get(ctx, token); err == nil {
			s.n, _, err = counter.Get(c)
		}
	case "pop":
		if c, err = convs.PeekID(ctx, target.ID); err == nil {
			s.n, _, err = counter.Pop(ctx, c)
		}
	case "update":
		s.n, err = counter.Update(ctx, target.Conversation, increment)
	case "end":
		err = convs.End(ctx, target.ID)
	case "end-user":
		s.n, err = convs.EndUser(ctx, r.who.UserID)
	}
	end := r.clock.Add(1)
	if s.refused = errors.Is(err, registry.ErrNotFound) || errors.Is(err, registry.ErrLimit) || errors.Is(err, registry.ErrRotated); err != nil && !s.refused {
		r.t.Errorf("%s: %v", call, err)
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	if started != nil {
		target = &login{Conversation: started}
		r.logins = append(r.logins, target)
	}
	if target.Conversation != nil {
		s.id, target.token = target.ID, cmp.Or(s.issued, target.token)
	}
	r.history = append(r.history, porcupine.Operation{Input: s, Call: start, Return: end})
}

// Each of a history's callers logs in once. Against a longer stream of logins,
// EndUser settles for ending those that it has listed, which is not one step.
func TestConcurrentHistoriesUnderALimitAreLinearizable(t *testing.T) {
	const histories, callers, callsEach = 60, 6, 8
	mix := strings.Fields("get get get get get update update update update update pop pop step-up switch rotate complete end end-user")
	onRealRedis(t, func(t *testing.T, d redistest.Deployment) {
		for _, policy := range []registry.LimitPolicy{registry.EvictIdlest, registry.Reject} {
			var instances [3]*registry.ConversationRegistry
			for i := range instances {
				instances[i] = newRegistry(t, d.NewClient(t), registry.Config{MaxPerUser: seatLimit, OnLimit: policy}).Conversations
			}
			for h := range uint64(histories) {
				r := &recorder{t: t, policy: policy, who: identity.Identity{UserID: fmt.Sprint("user ", policy, h)}}
				r.do(instances[0], "create", 0)
				r.do(instances[1], "pending", 0)
				var wg sync.WaitGroup
				for caller := range uint64(callers) {
					wg.Go(func() {
						random := rand.New(rand.NewPCG(h, caller))
						loginAt := random.IntN(callsEach)
						for i := range callsEach {
							call := mix[random.IntN(len(mix))]
							if i == loginAt {
								call = []string{"complete", "create", "browser", "browser", "create", "browser"}[caller]
							}
							r.do(instances[caller%3], call, random.IntN(seatLimit+1))
						}
					})
				}
				wg.Wait()
				if !linearizable(policy, r.history) {
					for _, op := range r.history {
						t.Logf("%3d-%3d %+v", op.Call, op.Return, op.Input)
					}
					t.Fatalf("history %d under policy %d is not linearizable", h, policy)
				}
			}
		}
	})
}

func TestTheLinearizabilityModelRejectsBrokenPromises(t *testing.T) {
	a, b, c := step{call: "create", id: "a"}, step{call: "create", id: "b"}, step{call: "create", id: "c"}
	for name, steps := range map[string][]step{
		"a read after the end":  {a, {call: "end", id: "a"}, {call: "get", id: "a"}},
		"a lost update":         {a, {call: "update", id: "a", n: 1}, {call: "update", id: "a", n: 1}},
		"a seat over the limit": {a, b, c, {call: "get", id: "a"}},
		"a missed revocation":   {a, b, {call: "end-user", n: 1}},
		"a second browser":      {{call: "browser", id: "a"}, {call: "browser", id: "b"}, {call: "get", id: "a"}},
		"a second completion":   {{call: "pending"}, {call: "complete", id: "a"}, {call: "complete", id: "b"}},
		"a revoked completion":  {{call: "pending"}, {call: "end-user", n: 1}, {call: "complete", id: "a"}},
		"a value popped twice":  {a, {call: "update", id: "a", n: 1}, {call: "pop", id: "a", n: 1}, {call: "pop", id: "a", n: 1}},
		"the old token":         {{call: "create", id: "a", issued: "1"}, {call: "rotate", id: "a", token: "1", issued: "2"}, {call: "get", id: "a", token: "1"}},
		"a change after the successor was seen": {
			{call: "create", id: "a", issued: "1"}, {call: "step-up", id: "a", token: "1", issued: "2"}, {call: "get", id: "a", token: "1"},
			{call: "get", id: "a", token: "2"}, {call: "switch", id: "a", token: "1", issued: "3"},
		},
	} {
		var history []porcupine.Operation
		for i, s := range steps {
			history = append(history, porcupine.Operation{Input: s, Call: int64(2 * i), Return: int64(2*i + 1)})
		}
		if linearizable(registry.EvictIdlest, history) || !linearizable(registry.EvictIdlest, history[:len(history)-1]) {
			t.Errorf("%s: the model does not stop at the last step", name)
		}
	}
}
