package store

import (
	"embed"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/rollcall/rollcall/internal/cache/recall"
	"github.com/rollcall/rollcall/internal/link"
	"github.com/rollcall/rollcall/internal/record"
)

// Call is one run of a script. Its keys and arguments are those that the script names at its top.
type Call struct {
	link.Call
	// Reply, unless it is nil, reads the words that follow the script's "ok".
	Reply func(*record.Words)
	// Users has the user of each conversation that it may end, if they are of several users.
	Users map[record.ID]string
	// Pressure is for Reply to fill in.
	Pressure Pressure

	keys    *record.Keys
	written *atomic.Int64
	user    string
	cause   record.Cause // of the ends that it brings about
	// durable makes the change wait for the replicas; durableEnds, only if it ends a conversation.
	durable, durableEnds bool
	// deeds are what it means to take from conversations.
	deeds map[record.ID]deed
	// held is what its replies have said must be recalled.
	held []recall.Held
}

// Pressure is what a script has noticed of things that pile up. Package room deals with it.
type Pressure struct {
	// VisitorsNeed is the least share that the shard's visitors fit in.
	VisitorsNeed int64
	// Overdue says that a logout has waited for longer than the retention.
	Overdue bool
	// CutShort counts tombstones that were beyond their user's allowance.
	CutShort int
}

func (s *Store) bareCall(script *link.Script, shard uint8) *Call {
	return &Call{Call: link.Call{Script: script, Shard: shard, Keys: make([]string, 0, 6), Args: make([]string, 0, 18)}, keys: s.Keys, written: &s.Written}
}

// Call starts a call with what "run" in lua/lib/call.lua takes.
func (s *Store) Call(script *link.Script, shard uint8) *Call {
	return s.bareCall(script, shard).Key(record.Receipt, record.Random()).Arg(s.shardArgs[0])
}

// ShardCall starts a call with what "run_on_shard" takes.
func (s *Store) ShardCall(script *link.Script, shard uint8) *Call {
	c := s.Call(script, shard).Arg(s.shardArgs[1:]...)
	for _, kind := range []record.Kind{record.Due, record.Queue, record.TagIndex, record.Recalls, record.Alarm} {
		c.Key(kind, "")
	}
	return c
}

// Key adds a key of the call's shard.
func (c *Call) Key(kind record.Kind, name string) *Call {
	c.Keys = append(c.Keys, c.keys.Of(c.Shard, kind, name).Name)
	return c
}

// Conversations adds the keys of conversations, but for any that is not in the call's shard.
func (c *Call) Conversations(ids ...record.ID) *Call {
	for _, id := range ids {
		if id != "" && id.Shard() == c.Shard {
			c.Key(record.Conversation, string(id))
		}
	}
	return c
}

// Index adds the two keys of a user's index. With no user, the second is the index of visitors.
func (c *Call) Index(user string) *Call {
	if user == "" {
		return c.Key(record.User, user).Key(record.Visitors, "")
	}
	return c.Key(record.User, user).Key(record.Order, user)
}

// Arg adds arguments.
func (c *Call) Arg(args ...string) *Call {
	size := 32 * len(args) // about what Redis adds to store each
	for _, arg := range args {
		size += len(arg)
	}
	if size > 128 { // less is hardly data
		c.written.Add(int64(size))
	}
	c.Args = append(c.Args, args...)
	return c
}

// forUser adds the user whose conversations the call changes, as an argument.
func (c *Call) forUser(user string) *Call {
	c.user = user
	return c.Arg(user)
}

// Number returns n as an argument.
func Number[N int | int64](n N) string { return strconv.FormatInt(int64(n), 10) }

// Millis returns d as an argument.
func Millis(d time.Duration) string { return Number(record.Millis(d)) }

//go:embed lua
var luaFiles embed.FS

func lua(name string) string {
	source, _ := luaFiles.ReadFile("lua/" + name + ".lua") // a test runs every script
	return string(source)
}

var (
	createScript, admitScript, pointScript = Script(lua("create")), Script(lua("admit")), Script(lua("point"))
	writeScript, updateScript              = Script(lua("write")), Script(lua("update"))
	endScript, upgradeScript               = Script(lua("end")), Script(lua("upgrade"))
	identityScript, revocationsScript      = Script(lua("identity")), Script(lua("revocations"))
)

// A function is one that scripts share.
type function struct {
	name, source string
	words        []string
}

// library has each function after those that it calls.
var library = functionsIn(
	lua("lib/call"), lua("lib/pieces"), lua("lib/conversation"), lua("lib/user"), lua("lib/order"),
	lua("lib/seats"), lua("lib/login"), lua("lib/tags"), lua("lib/visitors"), lua("lib/ending"), lua("lib/admission"),
)

var luaComment = regexp.MustCompile(`--.*`)

func functionsIn(files ...string) (functions []function) {
	const start = "\nlocal function "
	for _, file := range files {
		for _, rest := range strings.Split(luaComment.ReplaceAllString(file, ""), start)[1:] {
			name, _, _ := strings.Cut(rest, "(")
			functions = append(functions, function{name, start + rest, wordsIn(rest)})
		}
	}
	return functions
}

func wordsIn(code string) []string {
	return strings.FieldsFunc(code, func(r rune) bool { return (r < 'a' || r > 'z') && r != '_' && r != '.' })
}

// Script returns a script with the functions that it calls, from lua/lib and from any further
// libraries. It gets no others, as Redis builds each function anew on every run.
func Script(source string, libraries ...string) *link.Script {
	used := wordsIn(luaComment.ReplaceAllString(source, ""))
	for _, f := range slices.Backward(slices.Concat(library, functionsIn(libraries...))) {
		if slices.Contains(used, f.name) {
			source, used = f.source+source, append(used, f.words...)
		}
	}
	return link.NewScript(source)
}
