package codec_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/codec"
)

// newKey returns a key whose secret counts up from first.
func newKey(t testing.TB, id string, first byte) codec.Key {
	t.Helper()
	random := make([]byte, 32)
	for i := range random {
		random[i] = first + byte(i)
	}
	secret, err := codec.NewSecret(random)
	if err != nil {
		t.Fatal(err)
	}
	clear(random) // the secret must be a copy
	return codec.Key{ID: id, Secret: secret}
}

func newRing(t testing.TB, current codec.Key, older ...codec.Key) *codec.KeyRing {
	t.Helper()
	ring, err := codec.NewKeyRing(current, older...)
	if err != nil {
		t.Fatal(err)
	}
	return ring
}

// Header, nonce, ciphertext and tag, made with Node.js's crypto from the
// description of the form. Every later release must open it.
const knownSealed = "01026b31aaaaaaaaaaaaaaaaaaaaaaaa bbbbbbbbbbbbbbbbbbbbbbbb 59432a2f7472269b70efff21 a9756f8be2d8721f3e8d3e0ee4a71163"

func TestSealedFormIsFrozen(t *testing.T) {
	ring, binding, known := newRing(t, newKey(t, "k1", 0)), []byte("conversation/cart"), unhex(t, knownSealed)
	got, err := ring.Open(known, binding)
	if string(got) != "three apples" || err != nil {
		t.Fatalf("Open = %q, %v", got, err)
	}
	if fresh := ring.Seal(got, binding); len(fresh) != len(known) || !bytes.HasPrefix(fresh, known[:4]) {
		t.Errorf("Seal = %x, which is not of the form %x", fresh, known)
	}
}

func TestSealNeverRepeatsSaltOrNonce(t *testing.T) {
	ring, seen := newRing(t, newKey(t, "k1", 0)), map[string]bool{}
	for range 100 {
		sealed := ring.Seal(nil, nil)
		seen[string(sealed[4:16])], seen[string(sealed[16:28])] = true, true
	}
	if len(seen) != 200 {
		t.Errorf("%d of 200 salts and nonces are distinct", len(seen))
	}
}

func TestRotation(t *testing.T) {
	a, b := newKey(t, "a", 0), newKey(t, strings.Repeat("b", 255), 100)
	before, during, after := newRing(t, a), newRing(t, b, a), newRing(t, b)
	old, fresh := before.Seal([]byte("old"), nil), during.Seal([]byte("new"), nil)
	if got, err := during.Open(old, nil); string(got) != "old" {
		t.Errorf("an older key opens %q, %v", got, err)
	}
	if got, err := after.Open(fresh, nil); string(got) != "new" {
		t.Errorf("the current key opens %q, %v", got, err)
	}
	if _, err := after.Open(old, nil); !errors.Is(err, codec.ErrUnknownKey) || !strings.Contains(err.Error(), `"a"`) {
		t.Errorf("a dropped key gives %v", err)
	}
	if _, err := newRing(t, newKey(t, "a", 1)).Open(old, nil); err == nil || errors.Is(err, codec.ErrUnknownKey) {
		t.Errorf("another secret under the same ID gives %v", err)
	}
}

func TestChangedOrMovedValueDoesNotOpen(t *testing.T) {
	// Two IDs for one secret show that the ID is authenticated too.
	ring, binding := newRing(t, newKey(t, "0", 0), newKey(t, "1", 0)), []byte("here")
	sealed := ring.Seal([]byte("value"), binding)
	if _, err := ring.Open(sealed, []byte("there")); err == nil {
		t.Error("it opened under another binding")
	}
	for i := range sealed {
		changed := bytes.Clone(sealed)
		changed[i] ^= 1
		if _, err := ring.Open(changed, binding); err == nil {
			t.Errorf("it opened with byte %d changed", i)
		}
		if _, err := ring.Open(sealed[:i], binding); err == nil {
			t.Errorf("it opened cut to %d bytes", i)
		}
	}
}

func TestBadKeysAreRefused(t *testing.T) {
	_, err := codec.NewSecret([]byte("hunter2"))
	wantError(t, err, "32 bytes, not 7")
	_, err = codec.NewSecret(make([]byte, 32))
	wantError(t, err, "all zeros")
	for cause, key := range map[string]codec.Key{
		"Key.ID is 0":   newKey(t, "", 0),
		"Key.ID is 256": newKey(t, strings.Repeat("x", 256), 0),
		"no Secret":     {ID: "b"},
		"two keys":      newKey(t, "a", 1),
	} {
		_, err = codec.NewKeyRing(newKey(t, "a", 0), key)
		wantError(t, err, cause)
	}
}

func TestSecretIsNeverShown(t *testing.T) {
	key := newKey(t, "k", 'A')
	ring := newRing(t, key)
	var shown bytes.Buffer
	for _, v := range []any{key, &key, key.Secret, ring, *ring, struct{ hidden codec.Key }{key}} {
		for _, verb := range []string{"%v", "%+v", "%#v", "%s", "%q", "%x", "%d"} {
			fmt.Fprintf(&shown, verb, v)
		}
		slog.New(slog.NewTextHandler(&shown, nil)).Info("", "v", v)
		slog.New(slog.NewJSONHandler(&shown, nil)).Info("", "v", v)
		_ = json.NewEncoder(&shown).Encode(v)
		if _, err := mp.Marshal(v); err == nil {
			t.Errorf("Marshal accepted %T", v)
		}
	}
	for _, form := range []string{"ABCDEF", "414243444546", "65 66 67", "65,66,67", "0x41, 0x42", "QUJDREVG"} {
		if strings.Contains(shown.String(), form) {
			t.Errorf("the secret shows as %s in %s", form, &shown)
		}
	}
}

func FuzzOpen(f *testing.F) {
	ring, known := newRing(f, newKey(f, "k1", 0)), unhex(f, knownSealed)
	f.Add(known)
	f.Fuzz(func(t *testing.T, data []byte) {
		if _, err := ring.Open(data, []byte("conversation/cart")); (err == nil) != bytes.Equal(data, known) {
			t.Fatalf("Open(%x) = %v", data, err)
		}
		if got, err := ring.Open(ring.Seal(data, data), data); err != nil || !bytes.Equal(got, data) {
			t.Fatalf("%x came back as %x, %v", data, got, err)
		}
	})
}
