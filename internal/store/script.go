package store

import (
	"embed"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/rollcall/rollcall/internal/format"
	"github.com/rollcall/rollcall/internal/link"
)

//go:embed lua
var luaFiles embed.FS

func lua(name string) string {
	source, _ := luaFiles.ReadFile("lua/" + name + ".lua")  // a test runs every script
	return strings.ReplaceAll(string(source), "\r\n", "\n") // as git may check it out on Windows
}

// library holds the shared functions, each after those that it calls.
var library = functionsIn(
	"format/names", "format/conversation", "format/holders", "format/user", "format/tags", "format/logouts", "format/revocations",
	"call", "holders", "lifecycle", "select", "idlest", "limit",
)

func functionsIn(files ...string) (functions []string) {
	for _, file := range files {
		functions = append(functions, strings.Split(lua("lib/"+file), "\nlocal function ")[1:]...)
	}
	return functions
}

var (
	createScript, pointScript, renewScript            = script("create"), script("point"), script("renew")
	writeScript, rotateScript, identityScript         = script("write"), script("rotate"), script("identity")
	editScript, shareScript, rosterScript             = script("edit"), script("share"), script("roster")
	holdScript, revocationsScript                     = script("hold"), script("revocations")
	endScript, claimScript, settleScript, statsScript = script("end"), script("claim"), script("settle"), script("stats")
)

// script returns a script with the shared functions that it calls. Nothing else is
// taken from the library, so its files can share no variable.
//
// Redis builds each function anew on every run. So those that only a line marked
// "-- rare" needs are defined just before that line.
func script(name string) *link.Script {
	body := lua(name)
	top := functionsFor(body, "", withoutRare)
	var source strings.Builder
	for line := range strings.Lines(top + body) {
		if isRare(line) {
			source.WriteString(functionsFor(line, top, strings.Clone))
		}
		source.WriteString(line)
	}
	return link.NewScript(source.String())
}

// functionsFor returns the functions that are called, directly or not, in the part
// of code that counts, but for those already defined.
func functionsFor(code, defined string, counts func(string) string) (functions string) {
	code = counts(code)
	for _, function := range slices.Backward(library) {
		if call := function[:strings.Index(function, "(")+1]; strings.Contains(code, call) && !strings.Contains(defined, "function "+call) {
			body, _, _ := strings.Cut(function, "\nend\n")
			functions, code = "local function "+body+"\nend\n"+functions, code+counts(body)
		}
	}
	return functions
}

func isRare(line string) bool { return strings.HasSuffix(line, "-- rare\n") }

func withoutRare(code string) string {
	return strings.Join(slices.DeleteFunc(slices.Collect(strings.Lines(code)), isRare), "")
}

// maxPerScript is the most conversations that one script ends or changes.
const maxPerScript = 100

// A request holds the keys and arguments that a script names at its top.
type request interface{ encode(*Store) *call }

// A reply reads the words that follow a script's "ok".
type reply interface{ decode(*format.Words) }

// call is a request as it is sent.
type call struct {
	link.Call
	// The conversations are user's or, if they are of several, as users says.
	user  string
	users map[format.ID]string
	// durable makes the change wait for the replicas; durableEnds, only if it ends a conversation.
	durable, durableEnds bool
	// changes says that it may change a live conversation.
	changes bool
	// held is what its replies have said must be recalled.
	held []format.Held
}

// shardCall starts a call with what "run" in lua/lib/call.lua takes, and then args.
func (s *Store) shardCall(script *link.Script, shard uint8, args ...string) *call {
	keys := append(make([]string, 0, 8), s.Keys.Of(shard, format.Receipt, format.Random()).Name,
		s.Keys.Of(shard, format.Due, "").Name, s.Keys.Of(shard, format.Queue, "").Name)
	return &call{Call: link.Call{Script: script, Shard: shard, Keys: keys, Args: slices.Concat(s.commonArgs, args)}}
}

// queueCall is shardCall for a script that may work on a group's own queue.
func (s *Store) queueCall(script *link.Script, q Queue, args ...string) *call {
	c := s.shardCall(script, q.Shard, args...)
	due, queue := s.keysOf(q)
	c.Keys[1], c.Keys[2] = due.Name, queue.Name
	return c
}

// userCall starts a call whose own keys are an identity hash and conversations,
// and whose own arguments are the user ID and then args.
func (s *Store) userCall(script *link.Script, shard uint8, user string, ids []format.ID, args ...string) *call {
	c := s.shardCall(script, shard, user)
	c.user, c.Args, c.Keys = user, append(c.Args, args...), append(c.Keys, s.Keys.Of(shard, format.User, user).Name)
	s.addConversations(c, ids)
	c.changes = true
	return c
}

func (s *Store) addConversations(c *call, ids []format.ID) {
	for _, id := range ids {
		if id != "" && id.Shard() == c.Shard { // any other is not this user's
			c.Keys = append(c.Keys, s.Keys.Conversation(id).Name)
		}
	}
}

// addMembers adds members of a due set, each with its conversation and identity hash.
func (s *Store) addMembers(c *call, refs []format.Ref) {
	c.users = usersOf(refs)
	for _, ref := range refs {
		c.Keys = append(c.Keys, s.Keys.Conversation(ref.ID).Name, s.Keys.Of(c.Shard, format.User, ref.User).Name)
		c.Args = append(c.Args, ref.Member())
	}
}

func usersOf(refs []format.Ref) map[format.ID]string {
	users := make(map[format.ID]string, len(refs))
	for _, ref := range refs {
		users[ref.ID] = ref.User
	}
	return users
}

func (s *Store) addKey(c *call, kind format.Kind, name string) {
	c.Keys = append(c.Keys, s.Keys.Of(c.Shard, kind, name).Name)
}

func millis(d time.Duration) string { return strconv.FormatInt(format.Millis(d), 10) }
