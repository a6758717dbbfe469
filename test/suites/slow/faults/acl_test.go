//go:build unix

package faults

import (
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/cmd/rollcall/acl"
	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// documentedACL returns the words of the two commands in docs/operations.md.
func documentedACL(t *testing.T) (minimal, additions []string) {
	t.Helper()
	page, err := os.ReadFile(testenv.Checkout() + "/docs/operations.md")
	assert.OK(t, err)
	var commands [][]string
	for line := range strings.Lines(string(page)) {
		if strings.HasPrefix(line, "ACL SETUSER app ") {
			commands = append(commands, strings.Fields(line))
		}
	}
	if len(commands) != 2 {
		t.Fatalf("the page has %d commands for the user app, want 2", len(commands))
	}
	return commands[0], commands[1]
}

func TestDocumentedACLIsTheOneThatDoctorChecks(t *testing.T) {
	t.Parallel()
	minimal, additions := documentedACL(t)
	assert.Equal(t, "the minimal rule", strings.Join(minimal, " "),
		"ACL SETUSER app reset on >PASSWORD "+strings.Join(acl.MinimalRule("rollcall"), " "))
	optional := slices.DeleteFunc(acl.Rule("rollcall"), func(word string) bool { return slices.Contains(minimal, word) })
	assert.Equal(t, "the additions", strings.Join(additions, " "), "ACL SETUSER app "+strings.Join(optional, " "))
}

// grant runs a documented command on every master.
func grant(t *testing.T, d redistest.Deployment, command []string) {
	t.Helper()
	var args []any
	for _, word := range command {
		args = append(args, word)
	}
	onMasters(t, d, args...)
}

func appClient(t *testing.T, d redistest.Deployment) redis.UniversalClient {
	opts := d.Options()
	opts.Username, opts.Password = "app", "PASSWORD"
	return redistest.NewClient(t, opts)
}

func TestMinimalACLAllowsEveryWrite(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		minimal, _ := documentedACL(t)
		grant(t, d, minimal)
		proxy := redistest.StartProxy(t, d)
		direct := appClient(t, d)
		assert.Equal(t, "another prefix is refused", redis.IsPermissionError(direct.Get(t.Context(), "other").Err()), true)
		for name, w := range writes {
			t.Run(name, func(t *testing.T) {
				onMasters(t, d, "FLUSHALL")
				x := &loss{proxy: proxy, script: w.decisive, overtaken: true}
				x.run(t, w, "rollcall", appClient(t, proxy), direct) // which closes, so that no script comes late into the next run
			})
		}
	})
}

func TestDocumentedACLUnderLoad(t *testing.T) {
	onEachTopology(t, func(t *testing.T, d redistest.Deployment) {
		minimal, additions := documentedACL(t)
		grant(t, d, minimal)
		grant(t, d, additions)

		p := &alarmProbe{t: t, reg: open(t, unannounced.on(appClient(t, d)), registry.Config{})}
		stop := listen(t, expiry.Listener{Registry: p.reg, Logout: p.logout, SweepInterval: time.Hour})
		p.ringOn(d.Masters(t)...)
		stop()

		l := startLoad(t, d, terms{client: func() redis.UniversalClient { return appClient(t, d) }})
		reg := l.instances[0]
		repeat(t, func() {
			s := login(t, reg, newUser())
			watch, cancel := reg.Conversations.Watch(t.Context(), s.Conversation)
			defer cancel()
			for _, err := range reg.Identities.All(t.Context()) {
				assert.OK(t, err)
			}
			l.resumed()
			assert.OK(t, l.instances[1].Conversations.End(t.Context(), s.ID))
			awaitEnd(t, watch, registry.ReasonLogout)
		})
		l.finish()
		wantNoDenials(t, d)
	}, "--notify-keyspace-events", "Kx")
}

func TestDocumentedACLUnderSentinelWithAWait(t *testing.T) {
	t.Parallel()
	d := redistest.StartSentinel(t, redistest.SentinelConfig{DownAfter: testenv.Patience})
	minimal, additions := documentedACL(t)
	grant(t, d, minimal)
	grant(t, d, additions)
	reg := open(t, appClient(t, d), registry.Config{WaitForReplicas: 1})
	s := login(t, reg, "alice")
	watch, cancel := reg.Conversations.Watch(t.Context(), s.Conversation)
	defer cancel()
	master := d.Master(t)
	testenv.Eventually(t, "the subscription to probe itself", func() bool {
		return len(master.Admin().PubSubChannels(t.Context(), "rollcall:ends@0:*").Val()) > 0
	})
	assert.OK(t, reg.Conversations.End(t.Context(), s.ID))
	awaitEnd(t, watch, registry.ReasonLogout)
	wantNoDenials(t, d)
}

// wantNoDenials passes over the listener's CONFIG GET and go-redis's CLIENT
// commands, which are meant to be refused.
func wantNoDenials(t *testing.T, d redistest.Deployment) {
	t.Helper()
	for _, master := range d.Masters(t) {
		denials, err := master.Admin().ACLLog(t.Context(), 100).Result()
		assert.OK(t, err)
		for _, denial := range denials {
			if command, _, _ := strings.Cut(denial.Object, "|"); command != "config" && command != "client" {
				t.Errorf("Redis denied the %s %s", denial.Reason, denial.Object)
			}
		}
	}
}
