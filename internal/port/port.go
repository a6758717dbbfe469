// Package port is all that Rollcall's other packages can reach of a registry.Registry beyond
// its public API. E is always registry.Ended, C is *registry.Conversation, and O is registry.Option.
package port

import (
	"context"
	"time"

	"github.com/rollcall/rollcall/internal/queue"
	"github.com/rollcall/rollcall/internal/store"
)

// Ports are those of one Registry.
type Ports[E any] struct {
	*queue.Service
	Store *store.Store
	// Event reads a claim. The event is usable, without its data, even beside an error.
	Event func(context.Context, *queue.Claim) (E, error)
	// Describe is Event for a logout that has been read, and not claimed.
	Describe func(queue.Waiting) (E, error)
}

// Jar is what a client that keeps cookies needs. It may hold several tokens, and sends requests in parallel.
type Jar[C, O any] struct {
	// GetBest is the registry's Get or Peek, by the best of several tokens of one conversation.
	GetBest func(ctx context.Context, renew bool, tokens []string) (C, error)
	// Standing tells of a token whether it opened c, and whether it can never be better than the one that did.
	Standing func(c C, token string) (opened, spent bool)
	// Merge gives a conversation the attributes of a visitor's, and ends that one. Where both have
	// an attribute, the visitor's counts only with overwrite.
	Merge func(ctx context.Context, into, from C, overwrite bool) error
	// RotateOnce is the registry's Rotate, but makes no second successor within the grace, up to
	// ten seconds, of a first one. So requests that a client sends together change its cookie once.
	RotateOnce func(ctx context.Context, token string, grace time.Duration) (string, error)
	// Issued returns what IssueToken has given for a secret, if c shows that it still works, and otherwise "".
	Issued func(c C, secret string) string
	// WithAnchor starts a conversation with an anchor. A repeat of a login keeps what the first has stored.
	WithAnchor func(Anchor) O
	// Anchor returns what ties c to a browser, or "", and Redis's clock when that was read. An impersonation
	// has its actor's. No anchor counts for a token of IssueToken.
	Anchor func(c C) (anchor string, now time.Time, counts bool)
	// SwapAnchor stores next if the anchor is still old, and returns the one that is stored.
	SwapAnchor func(ctx context.Context, c C, old string, next Anchor) (string, error)
}

// Anchor is stored in a conversation. While it holds, the conversation's tokens open it only for a [Browser].
type Anchor struct {
	Text  string
	Holds bool
}

// Browser is the value of [BrowserKey] in the context of a caller who checks anchors.
type Browser interface {
	// Fits reports whether the client will be served. If not, its read renews nothing.
	Fits(anchor string, now time.Time) bool
}

// BrowserKey is the key of a context's [Browser].
type BrowserKey struct{}

// Set is embedded in a Registry under an unexported name, so it adds no API.
type Set[E, C, O any] struct {
	ports *Ports[E]
	jar   *Jar[C, O]
}

// NewSet returns what a Registry embeds.
func NewSet[E, C, O any](p Ports[E], j Jar[C, O]) Set[E, C, O] { return Set[E, C, O]{&p, &j} }

func (s Set[E, C, O]) set() Set[E, C, O] { return s } //nolint:unused // Of calls it

// Of returns the ports of a Registry, or nil if that did not come from registry.New.
func Of[E, C, O any](reg interface{ set() Set[E, C, O] }) *Ports[E] { return reg.set().ports }

// JarOf is [Of] for a [Jar].
func JarOf[E, C, O any](reg interface{ set() Set[E, C, O] }) *Jar[C, O] { return reg.set().jar }

// UnshownKey is set in the context of a call whose token is still on its way to the client.
// Such a call does not count as the token's first use.
type UnshownKey struct{}

// HolderKey is set in the context of an end that the conversation's own client has asked for. The
// cause then names its user, even if the conversation cannot be opened.
type HolderKey struct{}

// CurrentKey is the key of a context's current conversation. The value is a
// *registry.Conversation or, where that can change, has a method CurrentConversation.
type CurrentKey struct{}
