package store

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/record"
)

// Terms are what must hold for a login to start, and what it displaces. They are checked and
// carried out in the step that stores it.
type Terms struct {
	// Limits are applied in order.
	Limits []Limit
	// Replaces may be empty, or anybody's.
	Replaces record.ID
	// Reuse keeps the user's live conversation of the login's key, if there is one, and
	// refuses to follow one that was logged out, revoked or evicted.
	Reuse bool
	// Requires is a conversation of the same user that must still be live. If its body has
	// changed since it was read, the login gives [ErrConflict].
	Requires *record.Head
	// Absorbs ends the required conversation with no logout, as the login has its Subject.
	Absorbs bool
	// Once, if it has a name, refuses a login that repeats another.
	Once Repeat
	// UnrevokedSince, unless it is nil, refuses the login if a revocation that would have
	// ended it was recorded at that time or later. See [Store.KeepRevocations].
	UnrevokedSince *int64
}

// AllLogins is the pool of a user's conversations, but for those of an exempt class.
const AllLogins = "*"

// Limit is how many conversations a user may have in a pool, and what happens beyond.
type Limit struct {
	// Pool is [AllLogins], or a [record.Class.Pool].
	Pool string `json:"pool"`
	N    int    `json:"n"`
	// Reject refuses a login rather than evict the idlest. It still lets one take the seat of
	// a conversation that it replaces, unless it is Strict and there are others.
	Reject bool `json:"reject"`
	Strict bool `json:"strict"`
}

// ErrOverLimit says that a login has spent its time on ending conversations far
// beyond the limit, and should be tried again.
var ErrOverLimit = errors.New("rollcall: the user is still over the limit")

// onlyLimit reports whether create.lua can check all the terms, as it can for most logins.
func (l *Login) onlyLimit() (int, bool) {
	return l.Limits[0].N, l.Class == "" && l.Key == "" && l.Grant.Tags == "" && l.Requires == nil && l.Once.Name == "" &&
		(l.Replaces == "" || l.Replaces.Shard() != l.ID.Shard())
}

// admission is the terms as lua/lib/admission.lua reads them.
type admission struct {
	Limits    []Limit       `json:"limits"`
	Replaces  record.ID     `json:"replaces"`
	Key       record.Digest `json:"key"`
	Reuse     bool          `json:"reuse"`
	Requires  record.ID     `json:"requires"`
	Version   int64         `json:"version"`
	Listed    string        `json:"listed"` // the labels of the required one
	Absorbs   bool          `json:"absorbs"`
	Once      string        `json:"once"`
	Passed    record.ID     `json:"passed"`
	Window    int64         `json:"window"`
	Since     int64         `json:"since"`
	Class     string        `json:"class"`
	Unused    bool          `json:"unused"`
	Labels    string        `json:"labels"`
	Notice    string        `json:"notice"`
	Timeout   int64         `json:"timeout"`
	Retention int64         `json:"retention"`
	// Ahead is how many upcoming evictions the reply names.
	Ahead int `json:"ahead"`
	// Ordered says that this login has restored the user's order.
	Ordered bool `json:"ordered"`
}

// admitCall gives the script the keys of the others too, so that it can end them.
func (s *Store) admitCall(l *Login, others []record.ID, ahead int, ordered bool, reply *started) *Call {
	a := admission{
		Limits: l.Limits, Replaces: l.Replaces, Key: l.Key, Reuse: l.Reuse, Absorbs: l.Absorbs,
		Once: l.Once.value(), Passed: l.Once.Passed, Window: record.Millis(s.RepeatWindow()), Since: -1, Ahead: ahead, Ordered: ordered,
		Class: l.Class.Pool(), Unused: l.Unused, Labels: l.Labels(), Notice: l.Notice(), Timeout: record.Millis(l.Timeout()), Retention: record.Millis(l.Retention),
	}
	if l.Requires != nil {
		a.Requires, a.Version, a.Listed = l.Requires.ID, l.Requires.Version, l.Requires.Labels()
	}
	if l.Absorbs && l.Unused { // if the response is lost, its client has only the absorbed one, for the rest of that one's time
		a.Window = max(a.Window, record.Millis(min(l.Requires.Remaining(), s.Retention)))
	}
	if l.Absorbs && a.Replaces == a.Requires {
		a.Replaces = ""
	}
	if l.UnrevokedSince != nil {
		a.Since = *l.UnrevokedSince
	}
	terms, _ := json.Marshal(a) // it has only strings, numbers and booleans
	c := s.ShardCall(admitScript, l.ID.Shard()).Conversations(l.ID).Index(l.User)
	c.Key(record.Receipt, string(l.Once.Name)).Key(record.Revocations, "").Conversations(a.Replaces, a.Requires).Conversations(others...)
	c.durableEnds, c.cause = true, l.Displacing(l.ID, l.Cause)
	s.awaitStart(c, reply)
	return c.forUser(l.User).Arg(string(terms), c.cause.Pack(), string(l.Grant.Rights)).Arg(l.fields...)
}

// admit runs admit.lua until that has the keys of all that it must evict.
func (s *Store) admit(ctx context.Context, l *Login, sameKey record.ID, reply *started) (ends []record.End, err error) {
	const fewAhead, mostAhead = 32, 64
	need, ordered := needError{ids: s.hints.upcoming(l.Ref())}, false
	try := func(ahead int) (again bool) {
		ends, err = s.Commit(ctx, s.admitCall(l, slices.Concat(need.ids, []record.ID{sameKey}), ahead, ordered, reply))
		need, again = errors.AsType[needError](err)
		return again || errors.Is(err, errUnordered)
	}
	if len(need.ids) == 0 && !try(fewAhead) {
		if _, plain := l.onlyLimit(); plain && s.hints.upcoming(l.Ref()) == nil {
			s.hints.remember(l.Ref(), nil)
		}
		return ends, err
	}
	if slices.ContainsFunc(l.Limits, func(l Limit) bool { return !l.Reject }) { // refusals change nothing, so they need not wait
		turn := s.Turns.In(l.User, s.OpTimeout)
		defer turn.Leave()
		if !turn.Wait(ctx) && ctx.Err() == nil { // if ctx has ended, the next try says so
			return nil, errLine
		}
	}
	if upcoming := s.hints.upcoming(l.Ref()); len(upcoming) > 0 {
		need.ids = upcoming
	}
	deadline, _ := ctx.Deadline()
	for ahead := fewAhead; try(ahead); ahead = min(2*ahead, mostAhead) {
		if errors.Is(err, errUnordered) {
			if err := s.restoreOrder(ctx, l.User); err != nil {
				return nil, err
			}
			ordered = true
		} else if need.progress && time.Until(deadline) < s.OpTimeout/2 {
			return nil, ErrOverLimit
		}
	}
	s.hints.remember(l.Ref(), reply.upcoming)
	return ends, err
}

var orderScript, errUnordered = Script(lua("order")), errors.New("rollcall: the order of the user's seats is lost")

// restoreOrder goes in small steps. Meanwhile, each script that changes a seat keeps that in order.
func (s *Store) restoreOrder(ctx context.Context, user string) error {
	const seatsPerScript = 64
	fields, _, err := s.ReadHash(ctx, s.Keys.Of(record.ShardOf(user), record.User, user))
	var ids []string
	for field := range fields {
		if id, isSeat := strings.CutPrefix(field, record.SeatPrefix); isSeat {
			ids = append(ids, id)
		}
	}
	return cmp.Or(err, Each(ctx, slices.Collect(slices.Chunk(ids, seatsPerScript)), func(ctx context.Context, some []string) error {
		_, err := s.Commit(ctx, s.Call(orderScript, record.ShardOf(user)).Index(user).Arg(user).Arg(some...))
		return err
	}))
}

// Repeat is a receipt that a login leaves, and looks for, under a name that its
// client's repeats will have too.
type Repeat struct {
	Name record.Digest // empty for none
	// These are the login's: its conversation, its token and what it proved.
	ID      record.ID
	Token   record.Hash
	Methods record.Digest
	// Passed is a conversation that the login is known not to share. Any other live one
	// in the receipt gives a [RepeatedError].
	Passed record.ID
}

func (r Repeat) value() string {
	if r.Name == "" {
		return ""
	}
	return string(r.ID) + "." + r.Token.Text() + "." + string(r.Methods)
}

// RepeatedError names the live conversation of an earlier login with the same [Repeat].
type RepeatedError struct{ ID record.ID }

func (RepeatedError) Error() string { return "rollcall: the login repeats another" }

// RepeatWindow covers a double click, and a second try by someone who is impatient.
func (s *Store) RepeatWindow() time.Duration { return min(30*time.Second, s.Retention) }

// ReadRepeat gives [record.ErrNotFound] if the user has no such receipt.
func (s *Store) ReadRepeat(ctx context.Context, user string, name record.Digest) (Repeat, error) {
	stored, err := s.Link.Get(ctx, s.Keys.Of(record.ShardOf(user), record.Receipt, string(name)))
	if parts := strings.Split(stored, "."); len(parts) == 3 {
		id, isID := record.ParseID(parts[0])
		if token, isHash := record.ParseHash(parts[1]); isID && isHash {
			return Repeat{Name: name, ID: id, Token: token, Methods: record.Digest(parts[2])}, nil
		}
	}
	return Repeat{}, cmp.Or(fromLink(err), record.ErrNotFound)
}

// hints holds, for each shard, the last user for whom create.lua would not do, and what the next
// login is likely to evict. A script may touch only the keys that it was given, and each login at
// a limit changes whose key the next one needs. So they take turns, and each brings the keys of the
// next few seats, as other instances take the first.
type hints [record.Shards]atomic.Pointer[hint]

type hint struct {
	user     string
	upcoming []record.ID
}

var errLine = fmt.Errorf("%w: too many logins of one user, who is at the limit, wait on this instance", link.ErrUnavailable)

// upcoming returns what a login is likely to evict. It is nil only if the user has no hint.
func (h *hints) upcoming(login record.Ref) []record.ID {
	if last := h[login.ID.Shard()].Load(); last != nil && last.user == login.User {
		return last.upcoming
	}
	return nil
}

func (h *hints) remember(login record.Ref, upcoming []record.ID) {
	h[login.ID.Shard()].Store(&hint{login.User, append([]record.ID{}, upcoming...)})
}
