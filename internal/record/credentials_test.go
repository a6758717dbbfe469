package record

import (
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/test/rigs/assert"
)

// A client changes its token, and shows any that it has, in any order, while its user's roles change.
func TestNoTokenGainsARoleOnceItHasASuccessorAndOneAlwaysOpens(t *testing.T) {
	rolesOf := func(g Grant) []string { return g.Rights.Of("").Roles }
	for seed := range uint64(300) {
		random, now := rand.New(rand.NewPCG(seed, 0)), time.UnixMilli(1)
		someRights := func() Rights {
			rights, _ := PackRights(identity.Identity{Roles: slices.DeleteFunc([]string{"a", "b", "c"}, func(string) bool { return random.IntN(3) == 0 })})
			return rights
		}
		b, tokens := &Body{Credentials: Credentials{Grant: Grant{Rights: someRights()}}}, []string{NewToken(NewID(""))}
		b.Add(HashOf(tokens[0]))
		held := tokens[0] // the last that was shown for the first time
		for step := range 80 {
			before, token := b.Clone(), tokens[max(len(tokens)-1-random.IntN(5), 0)]
			var taken Rights
			switch access, action := b.Check(token, now), random.IntN(8); {
			case action == 0:
				now = now.Add(6 * time.Second)
			case action == 1:
				taken = someRights()
				b.FollowUser(taken)
			case access.State == Unseen && action < 4:
				held = token
				b.See(access.Hash, now)
			case access.State.Opens() && !access.InGrace && access.State != Unseen:
				tokens = append(tokens, b.Succeed(token, Change{Grant: Grant{Rights: someRights(), OwnRoles: true}, Grace: 10 * time.Second}, now))
			}
			r, err := decodeBody(b.pack())
			assert.OK(t, err)
			if b = r.Body; !b.Check(held, now).State.Opens() || b.Check(held, now).InGrace {
				t.Fatalf("seed %d, step %d: the client's token has stopped working", seed, step)
			}
			for i, token := range tokens {
				was, is := before.Check(token, now), b.Check(token, now)
				if is.State == Unknown || was.State == Retired && is.State != Retired && i < len(tokens)-1 {
					t.Fatalf("seed %d, step %d: token %d went from state %d to %d", seed, step, i, was.State, is.State)
				}
				for _, role := range rolesOf(is.Grant) {
					if is.State == Superseded && !slices.Contains(rolesOf(was.Grant), role) || taken != "" && !slices.Contains(taken.Of("").Roles, role) {
						t.Fatalf("seed %d, step %d: token %d has the role %s", seed, step, i, role)
					}
				}
			}
		}
	}
}
