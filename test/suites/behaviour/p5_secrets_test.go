package behaviour

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/codec"
	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/registry"
)

// spellings returns the forms in which a token's secret could be stored.
func (w *world) spellings(token registry.Token) []string {
	_, secret, _ := strings.Cut(string(token), ".")
	raw, err := base64.RawURLEncoding.DecodeString(secret)
	w.ok(err)
	equal(w, "bits in the secret", 8*len(raw), 256)
	return []string{secret[:16], secret[len(secret)-16:], string(raw), hex.EncodeToString(raw)}
}

func (w *world) lacks(where, text string, secrets ...string) {
	w.Helper()
	for _, secret := range secrets {
		if strings.Contains(text, secret) {
			w.Errorf("%s holds %q", where, secret)
		}
	}
}

func TestP5_RedisHoldsNoTokenOrKeyAndNothingInItOpensAConversation(t *testing.T) {
	everywhere(t, func(w *world) {
		const key = "a-container's-session-id"
		a := w.instance(registry.Config{})
		s, left, visitor := a.login("alice", registry.WithKey(key)), a.login("alice"), a.visit()
		next, err := a.Rotate(w.ctx, s.token, time.Hour)
		w.ok(err, a.End(w.ctx, left.ID))

		dump := w.dump()
		equal(w, "the dump shows the conversation", strings.Contains(dump, string(s.ID)), true)
		w.lacks("Redis", dump, key)
		for _, token := range []registry.Token{s.token, next, left.token, visitor.token} {
			w.lacks("Redis", dump, w.spellings(token)...)
		}
		for _, word := range regexp.MustCompile(`[\w.-]{16,}`).FindAllString(dump, -1) {
			w.is(errOf(a.Get(w.ctx, registry.Token(word))), registry.ErrNotFound)
			w.is(errOf(a.Get(w.ctx, registry.Token(string(s.ID)+"."+word))), registry.ErrNotFound)
			w.is(errOf(a.Lookup(w.ctx, word)), registry.ErrNotFound)
		}
	})
}

func TestP5_LogsAndErrorsHoldNoToken(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		logouts := w.listen().add(a, expiry.Listener{Logout: handler(func(e registry.Ended) error {
			if e.Attempt == 1 {
				return fmt.Errorf("cannot log out %+v", e.Conversation)
			}
			return nil
		})})
		s := a.loginAs(fullUser("alice"))
		w.ok(a.End(w.ctx, s.ID))
		logouts.settle(s)

		mistaken := registry.ID(s.token)
		errs := []error{a.End(w.ctx, mistaken), errOf(a.PeekID(w.ctx, mistaken)), errOf(a.Lookup(w.ctx, string(s.token))),
			errOf2(a.Create(w.ctx, user("alice"), registry.Replacing(mistaken)))}
		for _, err := range a.uses(s) {
			errs = append(errs, err)
		}
		w.log.Logger().Info("the app's own line", "token", s.token, "text", fmt.Sprintf("%v %s %q %#v", s.token, s.token, s.token, s.token))

		equal(w, "the failure was logged", w.log.Contains("cannot log out"), true)
		secrets := append(w.spellings(s.token), fullUser("alice").Subject.Data["upstream"])
		w.lacks("the log", w.log.String(), secrets...)
		w.lacks("an error", errors.Join(errs...).Error(), secrets...)
	})
}

// forged has the ID of s and the secret of another conversation.
func forged(s, other session) session {
	return session{s.Conversation, registry.Token(s.ID) + other.token[len(other.ID):]}
}

func TestP5_OnlyTheTokenOpensAConversationOrLearnsWhyItEnded(t *testing.T) {
	everywhere(t, func(w *world) {
		a := w.instance(registry.Config{})
		s, other := a.login("alice", registry.WithKey("ticket")), a.login("mallory")
		keyed, err := a.Register(w.ctx, "no token", user("bob"))
		w.ok(err)
		strangersLearnNothing := func() {
			w.Helper()
			for _, token := range []registry.Token{
				"", "ticket", registry.Token(s.ID), s.token[:len(s.token)-1], s.token + "A",
				forged(s, other).token, forged(session{Conversation: keyed}, other).token,
			} {
				a.ended(session{token: token}, "")
				w.endedAs(errOf(a.Rotate(w.ctx, token, 0)), "")
			}
			w.endedAs(errOf(a.Lookup(w.ctx, string(s.token))), "")
		}
		strangersLearnNothing()
		a.live(s)

		w.ok(errOf(a.EndUser(w.ctx, "alice")))
		for range 2 { // before its logout, and after
			strangersLearnNothing()
			w.endedAs(errOf(a.PeekID(w.ctx, s.ID)), "")
			a.ended(s, registry.ReasonRevoked)
			w.endedAs(errOf(a.Lookup(w.ctx, "ticket")), registry.ReasonRevoked)
			if w.awaitingLogout()[s.ID] {
				w.listen(a).once(registry.ReasonRevoked, s)
			}
		}
	})
}

// sealing returns a Config that seals with the first of the named keys.
func (w *world) sealing(names ...string) registry.Config {
	var keys []codec.Key
	for _, name := range names {
		secret, err := codec.NewSecret(bytes.Repeat([]byte(name), 32))
		w.ok(err)
		keys = append(keys, codec.Key{ID: name, Secret: secret})
	}
	ring, err := codec.NewKeyRing(keys[0], keys[1:]...)
	w.ok(err)
	return registry.Config{KeyRing: ring}
}

func TestEncryption_ADumpShowsNoAttributeAndNoSubjectData(t *testing.T) {
	everywhere(t, func(w *world) {
		secrets := []string{"at login", "by Set", "by Update", "carried over", "ticket of alice"}
		fill := func(in instance) session {
			visitor := in.visit(registry.WithAttributes(registry.Attr[string]("cart").To("carried over")))
			s := in.loginAs(fullUser("alice"), registry.Replacing(visitor.ID), registry.WithAttributes(note.To("at login")))
			w.ok(registry.Attr[string]("set").Set(w.ctx, s.Conversation, "by Set"),
				errOf(registry.Attr[string]("updated").Update(w.ctx, s.Conversation, func(string) (string, error) { return "by Update", nil })))
			return s
		}
		a, b := w.pair(w.sealing("1"))
		s := fill(a)
		w.lacks("Redis", w.dump(), secrets...)
		equal(w, "identity", b.live(s).Identity, fullUser("alice"))

		w.ok(a.End(w.ctx, s.ID))
		event := w.listen(b).once(registry.ReasonLogout, s)[0]
		equal(w, "the event's identity", event.Identity, fullUser("alice"))
		holds(w, event.Conversation, registry.Attr[string]("cart"), "carried over")

		fill(w.instance(registry.Config{}))
		dump := w.dump()
		for _, secret := range secrets {
			equal(w, "without a key ring, the dump shows "+secret, strings.Contains(dump, secret), true)
		}
	})
}

func TestEncryption_KeysRotateWithoutLosingAValue(t *testing.T) {
	everywhere(t, func(w *world) {
		before, during, after := w.instance(w.sealing("1")), w.instance(w.sealing("2", "1")), w.instance(w.sealing("2"))
		s := before.login("alice", registry.WithAttributes(note.To("old"), counter.To(1)))
		holds(w, during.live(s), note, "old")
		w.ok(errOf(counter.Update(w.ctx, during.live(s), increment)))

		holds(w, after.live(s), counter, 2)
		w.is(errOf2(note.Get(after.live(s))), codec.ErrUnknownKey)
		w.is(errOf2(counter.Get(before.live(s))), codec.ErrUnknownKey)

		// A missing key is no reason to take the user for logged out, or to lose the logout.
		withSubject := before.loginAs(fullUser("bob"))
		_, err := after.Get(w.ctx, withSubject.token)
		w.is(err, codec.ErrUnknownKey)
		equal(w, "it passes for not found", errors.Is(err, registry.ErrNotFound), false)
		w.ok(after.End(w.ctx, withSubject.ID))
		event := w.listen(after, during).once(registry.ReasonLogout, withSubject)[0]
		equal(w, "the event's identity", event.Identity, fullUser("bob"))
	})
}

func TestEncryption_AValueOpensOnlyInItsOwnConversationAndField(t *testing.T) {
	everywhere(t, func(w *world) {
		const copied = registry.Attr[string]("copied")
		a := w.instance(w.sealing("1"))
		who := user("alice")
		who.Subject.Data = map[string]string{"k": "v"}
		from, to := a.loginAs(who, registry.WithAttributes(note.To("mine"))), a.loginAs(who)
		move := func(field string, into session, as string) {
			w.copyValue(from.ID, field, into.ID, as)
			if cacheMode != "" { // a cache hears of what was written past Rollcall only with the next change
				w.ok(counter.Delete(w.ctx, into.Conversation))
			}
		}
		move(storedField(note), to, storedField(note))
		move(storedField(note), from, storedField(copied))
		if v, _, err := note.Get(a.live(to)); err == nil {
			w.Errorf("moved to another conversation, it opens as %q", v)
		}
		if v, _, err := copied.Get(a.live(from)); err == nil {
			w.Errorf("moved to another field, it opens as %q", v)
		}
		holds(w, a.live(from), note, "mine")

		move(subjectField, to, subjectField)
		if _, err := a.Get(w.ctx, to.token); err == nil {
			w.Error("a conversation opens with the Subject of another")
		}
	})
}

func TestEncryption_UnencryptedValuesAreReadOnlyOnRequest(t *testing.T) {
	everywhere(t, func(w *world) {
		lenient := w.sealing("1")
		lenient.InsecureAcceptUnencrypted = true
		plain, strict, migrating := w.instance(registry.Config{}), w.instance(w.sealing("1")), w.instance(lenient)
		s := plain.login("alice", registry.WithAttributes(note.To("plain")))
		holds(w, migrating.live(s), note, "plain")
		w.mentions(errOf2(note.Get(strict.live(s))), "InsecureAcceptUnencrypted")

		w.ok(note.Set(w.ctx, migrating.live(s), "sealed"))
		holds(w, strict.live(s), note, "sealed")
		w.mentions(errOf2(note.Get(plain.live(s))), "KeyRing")
	})
}

func (w *world) mentions(err error, want string) {
	w.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		w.Errorf("error = %v, want one that mentions %q", err, want)
	}
}
