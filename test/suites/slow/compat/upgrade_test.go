package compat

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/codec"
	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/format"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/suites/slow/compat/protocol"
)

// upgrades are scenarios in which the working tree uses what the release does not have.
var upgrades = map[string]func(upgrade){
	"proofs stay format 1":     proofsStayFormat1,
	"format 2 is left alone":   format2IsLeftAlone,
	"an old key is not recent": oldKeyIsNotRecent,
	"a held conversation":      heldIsFormat2UntilARenewal,
	"an adoption":              anEndByTheReleaseKeepsASessionFromAdoption,
	"groups":                   groupsLoseOnlyWhatItsListenerTakes,
}

// upgrade is the working tree, in this process, beside the release.
type upgrade struct {
	*testing.T
	ctx     context.Context
	release *instance
	reg     *registry.Registry
	raw     redis.UniversalClient
	keys    *format.Keys
	url     string
	config  registry.Config
}

func startUpgrade(t *testing.T, release string, d redistest.Deployment, cfg protocol.Config) upgrade {
	settings := registry.Config{Prefix: cfg.Prefix, OpTimeout: cfg.Patience, Logger: slog.New(slog.DiscardHandler)}
	if cfg.Secret != nil {
		secret, err := codec.NewSecret(cfg.Secret)
		must(t, err)
		settings.KeyRing, err = codec.NewKeyRing(codec.Key{ID: "1", Secret: secret})
		must(t, err)
	}
	client := d.NewClient(t)
	reg, err := registry.New(client, settings)
	must(t, err)
	return upgrade{t, t.Context(), startInstance(t, "release", release, cfg), reg, client, format.NewKeys(cfg.Prefix, 0), d.URL(), settings}
}

func (w upgrade) issued(token registry.Token, _ *registry.Conversation, err error) registry.Token {
	w.Helper()
	must(w.T, err)
	return token
}

func (w upgrade) login(who identity.Identity, opts ...registry.Option) registry.Token {
	w.Helper()
	return w.issued(w.reg.Conversations.Create(w.ctx, who, opts...))
}

func (w upgrade) stored(token registry.Token) map[string]string {
	w.Helper()
	fields, err := w.raw.HGetAll(w.ctx, w.keys.Conversation(format.ID(token.ID())).Name).Result()
	must(w.T, err)
	return fields
}

func proofsStayFormat1(w upgrade) {
	conversations, form, byCode := w.reg.Conversations, registry.Repeatable("form"), registry.WithMethods("otp")
	old, repeated, actor := w.release.login(protocol.Request{Who: alice}).token, w.login(alice, form), w.login(alice)
	twin := w.login(alice, form)
	w.issued(conversations.Impersonate(w.ctx, actor, bob))
	again := person("alice")
	again.Subject.Data["upstream"] = "a later ticket"
	steppedUp := w.issued(conversations.Reauthenticate(w.ctx, old, again, byCode))
	try, err := conversations.TryPending(w.ctx, w.issued(conversations.CreatePending(w.ctx, alice)))
	must(w.T, err)
	tokens := []registry.Token{
		steppedUp, repeated, actor, w.issued(try.Complete(w.ctx, alice, byCode)), w.login(alice, byCode, registry.AuthenticatedAt(time.Now().Add(-time.Hour))),
	}

	w.release.refuses(protocol.Request{Op: protocol.Get, Token: old}, protocol.NotFound, "")
	equal(w.T, "what the repeat's token opens", w.release.do(protocol.Request{Op: protocol.Get, Token: twin}).Conversation.ID, repeated.ID())
	w.release.refuses(protocol.Request{Op: protocol.Rotate, Token: twin}, protocol.Rotated, "") // to the release, it is in its grace
	for _, token := range tokens {
		equal(w.T, "the format", w.stored(token)["m"][:2], "1 ")
		before, err := conversations.Peek(w.ctx, token)
		must(w.T, err)
		want := before.Identity
		want.Subject.Superseded = nil
		equal(w.T, "the identity", w.release.do(protocol.Request{Op: protocol.Get, Token: token}).Conversation.Identity, want)
		w.release.do(protocol.Request{Op: protocol.Increment, ID: token.ID(), Name: "visits"})
		after, err := conversations.Peek(w.ctx, w.release.do(protocol.Request{Op: protocol.Rotate, Token: token}).Token)
		must(w.T, err)
		equal(w.T, "the proofs after a rotation", []any{after.Methods(), after.AuthenticatedAt()}, []any{before.Methods(), before.AuthenticatedAt()})
	}
	_, err = conversations.Peek(w.ctx, twin)
	equal(w.T, "the rotation retired the repeat's token", errors.Is(err, registry.ErrNotFound), true)

	equal(w.T, "revoked", w.release.do(protocol.Request{Op: protocol.EndUser, Who: alice}).Count, len(tokens))
	for _, l := range w.release.do(protocol.Request{Op: protocol.Listen, Count: len(tokens)}).Logouts {
		equal(w.T, "the logout's roles", l.Conversation.Identity.Roles, alice.Roles)
	}
}

func anEndByTheReleaseKeepsASessionFromAdoption(w upgrade) {
	const maxAge = 30 * 24 * time.Hour
	adopter, err := w.reg.Conversations.BeginAdoption(w.ctx, maxAge)
	must(w.T, err)
	first := w.issued(adopter.Adopt(w.ctx, "old", alice))
	for _, token := range []registry.Token{first, w.issued(adopter.Adopt(w.ctx, "old", alice))} {
		equal(w.T, "what the token opens", w.release.do(protocol.Request{Op: protocol.Get, Token: token}).Conversation.ID, first.ID())
	}
	w.release.do(protocol.Request{Op: protocol.End, ID: first.ID()})
	w.release.do(protocol.Request{Op: protocol.Listen, Count: 1})

	_, _, err = adopter.Adopt(w.ctx, "old", alice)
	reason, _ := registry.EndReason(err)
	equal(w.T, "why it is not adopted again", reason, registry.ReasonLogout)
	kept := w.raw.PTTL(w.ctx, w.keys.Conversation(format.ID(first.ID())).Name).Val()
	equal(w.T, "the tombstone lasts as long as the session can", kept > maxAge-time.Hour, true)
}

func format2IsLeftAlone(w upgrade) {
	conversations := w.reg.Conversations
	tokens := []registry.Token{
		w.login(alice, registry.WithTags("acme")),
		w.login(alice, registry.WithLimit("phone", 1, registry.Reject)),
		w.issued(conversations.SetIdentity(w.ctx, w.release.login(protocol.Request{Who: alice}).token, alice)),
		w.issued(conversations.CreatePending(w.ctx, alice)),
		w.issued(conversations.Impersonate(w.ctx, w.login(bob), alice)),
	}
	unharmedBy := func(what string, act func()) {
		dump := func() (all []map[string]string) {
			for _, token := range tokens {
				all = append(all, w.stored(token))
			}
			return all
		}
		before := dump()
		act()
		equal(w.T, "the records after "+what, dump(), before)
	}
	unharmedBy("the release's calls", func() {
		plain := w.login(alice)
		requests := []protocol.Request{{Op: protocol.RegisterIdentity, Who: identity.Identity{UserID: alice.UserID}}, {Op: protocol.EndUser, Who: alice}}
		for _, token := range tokens {
			requests = append(requests, protocol.Request{Op: protocol.Get, Token: token}, protocol.Request{Op: protocol.Rotate, Token: token}, protocol.Request{Op: protocol.End, ID: token.ID()})
		}
		for _, r := range requests {
			if failure := string(w.release.try(r).Failure); !strings.Contains(failure, registry.ErrNewerFormat.Error()) {
				w.Errorf("%s gave %q, want ErrNewerFormat", r.Op, failure)
			}
		}
		w.release.refuses(protocol.Request{Op: protocol.Get, Token: plain}, protocol.NotFound, registry.ReasonRevoked)
		w.release.do(protocol.Request{Op: protocol.Listen, Count: 1})
	})

	n, err := conversations.EndUser(w.ctx, alice.UserID)
	must(w.T, err)
	equal(w.T, "those left for the working tree to revoke", n, len(tokens))
	due := w.keys.Of(format.ShardOf(alice.UserID), format.Due, "").Name
	waiting := w.raw.ZRangeWithScores(w.ctx, due, 0, -1).Val()
	equal(w.T, "logouts that wait", len(waiting), len(tokens))
	unharmedBy("the release's listener", func() {
		testenv.Eventually(w, "the release's listener to pass over each", func() bool {
			plain := w.login(alice)
			must(w.T, conversations.End(w.ctx, plain.ID()))
			for _, l := range w.release.do(protocol.Request{Op: protocol.Listen, Count: 1}).Logouts {
				equal(w.T, "what the release logged out", l.Conversation.ID, plain.ID())
			}
			return !slices.ContainsFunc(waiting, func(z redis.Z) bool { return w.raw.ZScore(w.ctx, due, z.Member.(string)).Val() == z.Score })
		})
	})

	must(w.T, w.raw.ZAddXX(w.ctx, due, waiting...).Err()) // rather than wait out the postponement
	ctx, stop := context.WithTimeout(w.ctx, testenv.Patience)
	defer stop()
	whole := 0
	listener := expiry.Listener{Registry: w.reg, Concurrency: 1, Logout: func(_ context.Context, e registry.Ended) error {
		equal(w.T, "the identity at the logout", e.Identity, alice)
		if whole++; whole == len(tokens) {
			stop()
		}
		return nil
	}}
	must(w.T, listener.Run(ctx))
	equal(w.T, "logouts in the working tree", whole, len(tokens))
}

func oldKeyIsNotRecent(w upgrade) {
	w.release.login(protocol.Request{Op: protocol.Register, Who: alice, Key: "key"})
	keyed, err := w.reg.Conversations.LookupOrRegister(w.ctx, "key", alice)
	must(w.T, err)
	equal(w.T, "recent by key", keyed.ProvedWithin("", time.Hour) || !keyed.AuthenticatedAt().IsZero(), false)
	c, err := w.reg.Conversations.Get(w.ctx, w.release.login(protocol.Request{Who: alice}).token)
	must(w.T, err)
	equal(w.T, "the time of a login by token", c.AuthenticatedAt(), c.Created)
}
