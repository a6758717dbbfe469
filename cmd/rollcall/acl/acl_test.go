package acl_test

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/cmd/rollcall/acl"
	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/port"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

const prefix = `sh[o]p*\é` // every character is only itself

// find returns what the first group of pattern matches in the files, but for tests.
func find(t *testing.T, pattern string, globs ...string) []string {
	t.Helper()
	var found []string
	for _, glob := range globs {
		files, err := filepath.Glob(glob)
		assert.OK(t, err)
		for _, file := range slices.DeleteFunc(files, func(f string) bool { return strings.HasSuffix(f, "_test.go") }) {
			source, err := os.ReadFile(file)
			assert.OK(t, err)
			for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(string(source), -1) {
				found = append(found, strings.ToLower(match[1]))
			}
		}
	}
	if len(found) == 0 {
		t.Fatalf("nothing in %v matches %s", globs, pattern)
	}
	slices.Sort(found)
	return slices.Compact(found)
}

func TestTheListAgreesWithTheSource(t *testing.T) {
	needs := map[string]acl.Need{}
	for _, c := range acl.Commands() {
		needs[c.Name] = c.Need
	}
	lua := []string{"../../../internal/*/lua/*.lua", "../../../internal/store/lua/lib/*.lua", "../../../internal/cache/*.lua"}
	// The argument is taken as written, so a computed name is on no list. Only force passes one on.
	passedOn := func(name string) bool { return name == "command" }
	scripted := slices.DeleteFunc(find(t, `\b(?:call|force)\('?([^',)]*)`, lua...), passedOn)
	for _, name := range scripted {
		if need, listed := needs[name]; !listed || need != acl.Always {
			t.Errorf("a script calls %s, which is not listed as always needed", name)
		}
	}
	others := slices.Concat(
		slices.DeleteFunc(find(t, `\bpcall\('?([^',)]*)`, lua...), passedOn),
		find(t, `(?:Cmd\([\w.]+, (?:nil, )?|\[\]any\{|\.Write\(ctx, [\w.]+, |readEach\(ctx, |asking\()"(\w+)"`,
			"../../../internal/store/*.go", "../../../internal/queue/*.go", "../../../internal/link/*.go"),
	)
	for _, name := range others {
		if _, listed := needs[name]; !listed && name != "hello" { // which no ACL can deny
			t.Errorf("%s is sent and not listed", name)
		}
	}
	used := slices.Concat(scripted, others, []string{"eval", "evalsha", "ping", "scan"}) // those are sent through methods
	for name, need := range needs {
		if need == acl.Always && !slices.Contains(used, name) {
			t.Errorf("%s is listed as always needed, and nothing sends it", name)
		}
	}
}

// exercise runs every script and every kind of read.
func exercise(t *testing.T, client redis.UniversalClient) {
	ctx := t.Context()
	reg, err := registry.New(client, registry.Config{
		Prefix: prefix, MaxPerUser: 2, OpTimeout: testenv.Patience, Logger: slog.New(slog.DiscardHandler),
	})
	assert.OK(t, err)
	c, who := reg.Conversations, identity.Identity{UserID: "alice", Roles: []string{"users"}}
	var token registry.Token
	var conv *registry.Conversation
	_, err = c.Register(ctx, "ticket", who)
	assert.OK(t, err)
	_, err = c.Lookup(ctx, "ticket")
	assert.OK(t, err)
	for range 2 {
		token, conv, err = c.Create(ctx, who)
		assert.OK(t, err)
	}
	const count = registry.Attr[int]("count")
	_, err = count.Update(ctx, conv, func(n int) (int, error) { return n + 1, nil })
	assert.OK(t, errors.Join(err, count.Delete(ctx, conv), reg.Identities.Register(ctx, who)))
	_, err = c.Rotate(ctx, token, time.Second)
	assert.OK(t, err)
	_, err = port.Of(reg).Stats(ctx)
	assert.OK(t, err)
	if n, err := c.EndAll(ctx); n != 2 || err != nil {
		t.Fatalf("EndAll = %d, %v", n, err)
	}

	var logouts atomic.Int32
	listener := expiry.Listener{Registry: reg, Logout: func(context.Context, registry.Ended) error { logouts.Add(1); return nil }}
	listening, stop := context.WithCancel(ctx)
	var wg sync.WaitGroup
	defer wg.Wait()
	defer stop()
	wg.Go(func() { _ = listener.Run(listening) })
	testenv.Eventually(t, "three logouts", func() bool { return logouts.Load() == 3 })
	_, _, err = c.Create(ctx, who, registry.WithTimeouts(50*time.Millisecond, time.Hour))
	assert.OK(t, err)
	testenv.Eventually(t, "the logout after an expiry", func() bool { return logouts.Load() == 4 })
}

func login(t *testing.T, d redistest.Deployment, user string, rule []string) *redis.UniversalOptions {
	for _, master := range d.Masters(t) {
		assert.OK(t, master.Admin().Do(t.Context(), acl.SetUser(user, "pw", rule)...).Err())
	}
	opts := d.Options()
	opts.Username, opts.Password = user, "pw"
	return opts
}

func TestTheRulesAreEnough(t *testing.T) {
	for name, start := range map[string]func(*testing.T) redistest.Deployment{
		"single":  func(t *testing.T) redistest.Deployment { return redistest.Start(t) },
		"cluster": func(t *testing.T) redistest.Deployment { return redistest.StartCluster(t, redistest.ClusterConfig{}) },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := start(t)
			exercise(t, redistest.NewClient(t, login(t, d, "usual", acl.Rule(prefix))))
			for _, master := range d.Masters(t) {
				denials, err := master.Admin().ACLLog(t.Context(), 100).Result()
				assert.OK(t, err)
				for _, denial := range denials {
					if command, _, _ := strings.Cut(denial.Object, "|"); command != "config" && command != "client" {
						t.Errorf("Redis denied %s %s", denial.Reason, denial.Object)
					}
				}
			}
			exercise(t, redistest.NewClient(t, login(t, d, "minimal", acl.MinimalRule(prefix))))
		})
	}
}

func TestTheSentinelRuleFindsTheMaster(t *testing.T) {
	t.Parallel()
	d := redistest.StartSentinel(t, redistest.SentinelConfig{})
	admin := d.Sentinels()[0].Admin()
	assert.OK(t, admin.Do(t.Context(), acl.SetUser("finder", "pw", acl.SentinelRule())...).Err())
	opts := login(t, d, "app", acl.Rule(prefix))
	opts.SentinelUsername, opts.SentinelPassword = "finder", "pw"
	exercise(t, redistest.NewClient(t, opts))
	denials, err := admin.ACLLog(t.Context(), 100).Result()
	assert.OK(t, err)
	for _, denial := range denials {
		if !strings.HasPrefix(denial.Object, "client") {
			t.Errorf("the sentinel denied %s %s", denial.Reason, denial.Object)
		}
	}
}

func TestTheRuleGrantsNothingElse(t *testing.T) {
	t.Parallel()
	client := redistest.NewClient(t, login(t, redistest.Start(t), "app", acl.Rule("shop")))
	for _, args := range [][]any{
		{"get", "other"}, {"get", "shop:staging:{e8a}:due"}, {"publish", "shop:news", "x"}, {"keys", "*"}, {"config", "get", "dir"},
	} {
		if err := client.Do(t.Context(), args...).Err(); !redis.IsPermissionError(err) {
			t.Errorf("%v gave %v, want NOPERM", args, err)
		}
	}
}

func TestRedisCLIReadsALineBack(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	host, port, _ := strings.Cut(server.Addr(), ":")
	words := append(acl.Rule(prefix), `it's "so"`, "", `a\b`)
	cli := exec.Command(testenv.Program(t, "redis-cli"), "-h", host, "-p", port)
	cli.Stdin = strings.NewReader("RPUSH words " + acl.Line(words...) + "\n")
	assert.OK(t, cli.Run())
	if got := server.Admin().LRange(t.Context(), "words", 0, -1).Val(); !slices.Equal(got, words) {
		t.Errorf("got %q, want %q", got, words)
	}
}

func TestTheDocumentedAccessStringIsTheRuleWithNoResetOrPassword(t *testing.T) {
	page, err := os.ReadFile(filepath.Join(testenv.Checkout(), "docs", "operations.md"))
	assert.OK(t, err)
	assert.Equal(t, "the access string", regexp.MustCompile(`(?m)^on .*$`).FindString(string(page)), "on "+acl.Line(acl.Rule("rollcall")...))
}
