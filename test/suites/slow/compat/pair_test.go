package compat

import (
	"bytes"
	"cmp"
	"fmt"
	"os"
	"sync/atomic"
	"testing"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/suites/slow/compat/protocol"
)

func TestMain(m *testing.M) {
	testenv.Overlap(6)
	os.Exit(m.Run())
}

// pair is two instances, of different versions, under one prefix. A scenario
// stores with a and goes on with b; it runs once with each version as a.
type pair struct {
	*testing.T
	a, b   *instance
	redis  redistest.Deployment
	prefix string
}

func TestTheReleaseAndTheWorkingTreeShareOneRedis(t *testing.T) {
	args := []string{"--notify-keyspace-events", "Kx"}
	deployments := map[string]redistest.Deployment{
		"server":  redistest.Start(t, args...),
		"cluster": redistest.StartCluster(t, redistest.ClusterConfig{Args: args}),
	}
	programs := map[string]string{}
	programs["release"], programs["tree"] = buildBoth(t, "driver", here+"/protocol")
	var prefixes atomic.Int32
	config := func(d redistest.Deployment, secret []byte) protocol.Config {
		return protocol.Config{
			Addrs: d.Options().Addrs, Cluster: d.Options().IsClusterMode, Prefix: fmt.Sprint("p", prefixes.Add(1)), Secret: secret, Patience: testenv.Patience,
		}
	}
	secrets := map[string][]byte{"plain": nil, "sealed": bytes.Repeat([]byte{7}, 32)}
	for name, run := range upgrades {
		for backend, d := range deployments {
			for values, secret := range secrets {
				t.Run(fmt.Sprintf("%s/%s/%s", name, backend, values), func(t *testing.T) {
					t.Parallel()
					run(startUpgrade(t, programs["release"], d, config(d, secret)))
				})
			}
		}
	}
	for _, s := range scenarios {
		for backend, d := range deployments {
			for values, secret := range secrets {
				for a, b := range map[string]string{"release": "tree", "tree": "release"} {
					t.Run(fmt.Sprintf("%s/%s/%s/%s first", s.name, backend, values, a), func(t *testing.T) {
						t.Parallel()
						cfg := config(d, secret)
						cfg.MaxPerUser, cfg.OnLimit = s.maxPerUser, s.onLimit
						s.run(pair{t, startInstance(t, a, programs[a], cfg), startInstance(t, b, programs[b], cfg), d, cfg.Prefix})
					})
				}
			}
		}
	}
}

// person has every field set, and characters that a format could trip over.
func person(name string) identity.Identity {
	return identity.Identity{
		UserID:      name + " {é}:1",
		Roles:       []string{"admins", "night shift"},
		Memberships: []identity.Membership{{Type: "manager", Group: "/sales:emea"}},
		Subject: identity.Subject{
			Principals: []identity.Principal{{Kind: identity.UserPrincipal, Name: name}},
			Data:       map[string]string{"upstream": "ticket of " + name},
		},
	}
}

var alice, bob, nobody = person("alice"), person("bob"), identity.Identity{}

// session is a conversation as it should be now, and the ways to reach it.
type session struct {
	protocol.Conversation
	token registry.Token
	key   string
}

// login starts a conversation, by default with Create, with a device and an attribute.
func (i *instance) login(r protocol.Request) *session {
	i.t.Helper()
	r.Op = cmp.Or(r.Op, protocol.Create)
	r.Device = registry.Device{Name: "laptop", UserAgent: "Mozilla/5.0 (X11)", Address: "192.0.2.1"}
	if r.Set == nil {
		r.Set = map[string]protocol.Value{"cart": {Text: "tea \x00 é", Count: 2}}
	}
	reply := i.do(r)
	s := &session{reply.Conversation, reply.Token, r.Key}
	s.Identity, s.Device, s.Attributes = r.Who, r.Device, r.Set // as asked for, not as echoed
	return s
}

// reads returns the calls by which the session's client would open it.
func (s *session) reads() (requests []protocol.Request) {
	if s.token != "" {
		requests = append(requests, protocol.Request{Op: protocol.Peek, Token: s.token})
	}
	if s.key != "" {
		requests = append(requests, protocol.Request{Op: protocol.PeekKey, Key: s.key})
	}
	return requests
}

// live checks that both instances open the sessions whole, in every way.
func (w pair) live(sessions ...*session) {
	w.Helper()
	for _, s := range sessions {
		for _, r := range append(s.reads(), protocol.Request{Op: protocol.PeekID, ID: s.ID}) {
			for _, i := range []*instance{w.b, w.a} {
				equal(w.T, fmt.Sprint(r.Op, " on ", i.name), i.do(r).Conversation, s.Conversation)
			}
		}
	}
}

// ended checks that neither instance opens the sessions, and that both know why.
func (w pair) ended(reason registry.Reason, sessions ...*session) {
	w.Helper()
	for _, s := range sessions {
		for _, r := range s.reads() {
			w.b.refuses(r, protocol.NotFound, reason)
			w.a.refuses(r, protocol.NotFound, reason)
		}
	}
}

// logsOut checks that i's listener gets just these sessions, whole, and returns their logouts.
func (i *instance) logsOut(reason registry.Reason, sessions ...*session) map[registry.ID]protocol.Logout {
	i.t.Helper()
	logouts := i.do(protocol.Request{Op: protocol.Listen, Count: len(sessions)}).Logouts
	equal(i.t, "logouts on "+i.name, len(logouts), len(sessions))
	byID := map[registry.ID]protocol.Logout{}
	for _, l := range logouts {
		byID[l.Conversation.ID] = l
	}
	for _, s := range sessions {
		l := byID[s.ID]
		want := s.Conversation
		want.Expires = l.Conversation.Expires // an end moves it
		equal(i.t, "the conversation logged out on "+i.name, l.Conversation, want)
		equal(i.t, "its reason", l.Reason, reason)
		equal(i.t, "its data is lost", l.DataLost, false)
	}
	return byID
}

// awaitClock waits until Redis's clock has passed a time in Unix microseconds.
func (w pair) awaitClock(past int64) {
	w.Helper()
	master := w.redis.Masters(w)[0].Admin()
	testenv.Eventually(w, "Redis's clock", func() bool { return master.Time(w.Context()).Val().UnixMilli() > past/1000 })
}
