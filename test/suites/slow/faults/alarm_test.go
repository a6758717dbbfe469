//go:build unix

package faults

import (
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// alarmProbe is an app, under a prefix of its own, that never sweeps and whose logins announce nothing: only a
// keyspace notification can tell it of an expiry. The servers start with
// notifications off, so it has to turn them on.
type alarmProbe struct {
	inbox
	t   *testing.T
	reg *registry.Registry
}

// unannounced has logins publish their deadlines where nobody listens.
var unannounced aroundSend = func(cmds []redis.Cmder, send func() error) error {
	for _, cmd := range cmds {
		args := cmd.Args()
		if len(args) < 4 || !strings.Contains(fmt.Sprint(args[3]), "}:c:") { // a login's first key
			continue
		}
		for i, arg := range args {
			if text, ok := arg.(*string); ok && strings.HasSuffix(*text, "@0:due") {
				args[i] = *text + ":unheard"
			}
		}
	}
	return send()
}

func startAlarmProbe(t *testing.T, d redistest.Deployment) *alarmProbe {
	t.Helper()
	p := &alarmProbe{t: t, reg: open(t, unannounced.on(d.NewClient(t)), registry.Config{Prefix: "probe", OpTimeout: 2 * time.Second})}
	listen(t, expiry.Listener{
		Registry: p.reg, Logout: p.logout, SweepInterval: time.Hour, Lease: 2 * time.Second, EnableNotifications: true,
	})
	for _, master := range d.Masters(t) {
		p.awaitSubscription(master)
	}
	return p
}

func (p *alarmProbe) awaitSubscription(master *redistest.Server) {
	p.t.Helper()
	testenv.Eventually(p.t, "notifications and a subscription on "+master.Addr(), func() bool {
		const setting = "notify-keyspace-events"
		return master.Admin().ConfigGet(p.t.Context(), setting).Val()[setting] != "" &&
			subscribers(p.t, master, alarmChannel(p.reg, "anyone")) > 0
	})
}

// ringOn checks that notifications come from each of the masters.
func (p *alarmProbe) ringOn(masters ...*redistest.Server) {
	p.t.Helper()
	for _, master := range masters {
		p.awaitSubscription(master)
	}
	// A new subscription looks at every shard once, which may find the first.
	for range 2 {
		var ids []registry.ID
		for _, master := range masters {
			user := newUserOn(p.t, p.reg, master)
			testenv.Eventually(p.t, "a login on "+master.Addr(), func() bool {
				_, c, err := p.reg.Conversations.Create(p.t.Context(), person(user), brief())
				if err == nil {
					ids = append(ids, c.ID)
				}
				return err == nil
			})
		}
		for _, id := range ids {
			assert.Equal(p.t, "the reason", p.await(p.t, id).Reason, registry.ReasonLifetime)
		}
	}
}

func TestNotificationsAreEnabledThoughTheFirstTriesGetNoAnswer(t *testing.T) {
	t.Parallel()
	d := redistest.Start(t)
	var tries atomic.Int64
	deaf := aroundSend(func(cmds []redis.Cmder, send func() error) error {
		if cmds[0].Name() == "config" && tries.Add(1) <= 3 { // a listener asks before it subscribes, and after
			return redis.ErrClosed
		}
		return send()
	})
	p := &alarmProbe{t: t, reg: open(t, deaf.on(d.NewClient(t)), registry.Config{})}
	listen(t, expiry.Listener{Registry: p.reg, Logout: p.logout, EnableNotifications: true})
	p.awaitSubscription(d)
}
