package format3_test

import (
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/apptoken"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
)

func TestTokensKeepTheirStates(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		a := f.app(plain)
		a.refuses(t, "cut before", registry.ErrRetired)
		assert.Is(t, "a rotation in the grace", assert.ErrorOf(a.convs.Rotate(t.Context(), f.token("in grace before"), time.Minute)), registry.ErrRotated)

		f.after(4 * time.Minute)
		f.intact(t, "in grace", a.get(t, "in grace before"))
		f.after(5 * time.Minute)
		a.refuses(t, "in grace before", registry.ErrRetired)

		// A minute's grace begins when the successor is first shown.
		f.intact(t, "rotated", a.get(t, "rotated before"))
		a.get(t, "rotated")
		f.after(6*time.Minute - time.Millisecond)
		a.get(t, "rotated before")
		f.after(6 * time.Minute)
		a.refuses(t, "rotated before", registry.ErrRetired)
	})
}

func TestEarlierTokensKeepTheirGrants(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		a := f.app(plain)
		same(t, "the proofs before the step-up", a.get(t, "stepped up before").Methods(), map[string]time.Time{"pwd": firstProof})
		before := a.get(t, "switched before")
		same(t, "the roles of the token before the switch", before.Identity.Roles, []string{"users"})
		same(t, "its tags, which are the conversation's", before.Tags(), []string{"tenant:third"})
	})
}

func TestARepeatedStepUpSharesTheFateOfTheFirst(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		a := f.app(plain)
		twin, _, err := a.convs.Reauthenticate(t.Context(), f.token("stepped up before"), provedAgain("stepped up"), append(secondFactor, registry.Repeatable("form"))...)
		assert.OK(t, err)
		assert.OK(t, assert.ErrorOf(a.convs.Get(t.Context(), twin)))
		f.after(time.Minute)
		a.get(t, "stepped up")
		a.refuses(t, "stepped up before", registry.ErrRetired)
	})
}

func TestIssuedTokensKeepTheirTerms(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		a := f.app(plain)
		expires, firstUse := a.get(t, "issuer").Issued(issuedSecret)
		same(t, "the term", []time.Time{expires, firstUse}, []time.Time{f.moment("issued expires"), f.moment("issued used")})
		c := a.get(t, "issued")
		f.intact(t, "issuer", c)
		same(t, "the token's end", c.TokenExpires(), expires)
		f.intact(t, "issuer", a.get(t, "issued unused"))
		assert.Equal(t, "the token of the same secret", string(assert.Must(c.IssueToken(t.Context(), issuedSecret, time.Hour))), string(f.token("issued")))
		f.after(10 * time.Minute)
		a.refuses(t, "issued unused", registry.ErrNotFound)
	})
}

func TestARefreshChainGoesOn(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		a, ctx := f.app(plain), t.Context()
		issuer := assert.Must(apptoken.New(a.reg, apptoken.Config{}))
		repeat := assert.Must(issuer.Refresh(ctx, f.token("refresh 2"), phone))
		same(t, "the answer to a repeat", []string{string(repeat.Access), string(repeat.Refresh)}, []string{string(f.token("access 3")), string(f.token("refresh 3"))})
		same(t, "the app's user", a.get(t, "access 3").Identity, user("app"))
		next := assert.Must(issuer.Refresh(ctx, f.token("refresh 3"), phone))
		assert.OK(t, assert.ErrorOf(a.convs.Get(ctx, next.Access)))
	})
}

func TestAReplacedRefreshTokenEndsItsConversation(t *testing.T) {
	for name, refresh := range map[string]string{"dropped from the chain": "refresh 0", "overtaken": "refresh 1"} {
		t.Run(name, func(t *testing.T) {
			onEachServer(t, func(t *testing.T, f *fixture) {
				f.after(10 * time.Second)
				_, err := assert.Must(apptoken.New(f.app(plain).reg, apptoken.Config{})).Refresh(t.Context(), f.token(refresh), laptop)
				assert.Equal(t, "the end", reasonOf(err), registry.ReasonStolen)
				got, _ := registry.EndCause(err)
				assert.Equal(t, "whether the cause names the holder", strings.Contains(got.Note, phone.Address), true)
			})
		})
	}
}

// A stamp shows through the public API only after a failover.
func TestStampsKeepTheirKinds(t *testing.T) {
	onEachServer(t, func(t *testing.T, f *fixture) {
		for name, want := range map[string][3]bool{"followed": {true, false, false}, "switched": {false, true, false}, "cut": {false, false, true}} {
			id := record.ID(f.id(name))
			fields := f.client.HGetAll(t.Context(), record.NewKeys(plain, 0).Conversation(id).Name).Val()
			s := assert.Must(record.Decode(id, fields, f.moment("written").UnixMilli())).Stamps
			assert.Equal(t, "the stamps of "+name, [3]bool{s.Followed != 0, s.Narrowed != 0, s.Retired != 0}, want)
		}
	})
}
