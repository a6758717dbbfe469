package format3_test

import (
	"reflect"
	"strconv"
	"testing"
	"time"

	"github.com/alicebob/miniredis/v2"
	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/recordtest"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

const fixturePath = "testdata/format3.txt"

// fixture is the file once it is in a server, whose clock stands at the moment of the dump.
type fixture struct {
	client  redis.UniversalClient
	setTime func(time.Time)
	tokens  map[string]registry.Token
	notes   map[string]string
	jars    map[string]webtest.Jar
}

// onEachServer runs a test on a fresh copy of the fixture in miniredis, and on another in a real server.
func onEachServer(t *testing.T, test func(*testing.T, *fixture)) {
	t.Parallel()
	t.Run("miniredis", func(t *testing.T) {
		m := miniredis.RunT(t)
		test(t, load(t, redistest.NewClient(t, &redis.UniversalOptions{Addrs: []string{m.Addr()}}), m.SetTime))
	})
	t.Run("redis", func(t *testing.T) {
		client, c := redistest.Start(t).NewClient(t), new(clock)
		client.AddHook(c)
		test(t, load(t, client, c.set))
	})
}

func load(t *testing.T, client redis.UniversalClient, setTime func(time.Time)) *fixture {
	f := &fixture{client, setTime, map[string]registry.Token{}, map[string]string{}, map[string]webtest.Jar{}}
	pipe := client.Pipeline()
	for _, words := range recordtest.ReadFixture(t, fixturePath) {
		switch name := words[1]; words[0] {
		case "TOKEN":
			f.tokens[name] = registry.Token(words[2])
		case "NOTE":
			f.notes[name] = words[2]
		case "COOKIE":
			if f.jars[name] == nil {
				f.jars[name] = webtest.Jar{}
			}
			f.jars[name][words[2]] = words[3]
		default:
			var args []any
			for _, word := range words {
				args = append(args, word)
			}
			pipe.Do(t.Context(), args...)
		}
	}
	assert.OK(t, assert.ErrorOf(pipe.Exec(t.Context())))
	f.after(0)
	return f
}

// after sets the clock to that long after the dump.
func (f *fixture) after(d time.Duration) { f.setTime(f.moment("written").Add(d)) }

// moment returns the time in a note.
func (f *fixture) moment(name string) time.Time {
	return time.UnixMilli(assert.Must(strconv.ParseInt(f.notes[name], 10, 64)))
}

// token panics on a name that the file lacks, as an empty token would pass for a refused one.
func (f *fixture) token(name string) registry.Token {
	token, ok := f.tokens[name]
	if !ok {
		panic("the fixture has no token named " + name)
	}
	return token
}

func (f *fixture) id(name string) registry.ID { return f.token(name).ID() }

// app is the registry of one of the fixture's prefixes.
type app struct {
	*fixture
	reg   *registry.Registry
	convs *registry.ConversationRegistry
}

func (f *fixture) app(prefix string) app { return f.appWith(configOf(prefix)) }

func (f *fixture) appWith(cfg registry.Config) app {
	reg := assert.Must(registry.New(f.client, cfg))
	return app{f, reg, reg.Conversations}
}

func (a app) get(t *testing.T, name string) *registry.Conversation {
	t.Helper()
	c, err := a.convs.Get(t.Context(), a.token(name))
	if err != nil {
		t.Fatalf("%s: %v", name, err)
	}
	return c
}

func (a app) refuses(t *testing.T, name string, want error) {
	t.Helper()
	assert.Is(t, name, assert.ErrorOf(a.convs.Get(t.Context(), a.token(name))), want)
}

func (a app) endedAs(t *testing.T, name string, want registry.Reason) {
	t.Helper()
	assert.Equal(t, "the end of "+name, reasonOf(assert.ErrorOf(a.convs.Get(t.Context(), a.token(name)))), want)
}

func reasonOf(err error) registry.Reason {
	reason, _ := registry.EndReason(err)
	return reason
}

func same[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s is\n%+v, want\n%+v", what, got, want)
	}
}
