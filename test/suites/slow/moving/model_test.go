package moving

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// device is one of a user's two browsers, and whether it should be logged in.
type device struct {
	visitor
	user  string
	in    bool
	other *device
	story []string
}

// move is a seeded walk through the three steps.
type move struct {
	*fleet
	*rand.Rand
	devices []*device
	// instances are those that serve in the current step.
	instances []string
	step      int
}

func TestThroughTheWholeMoveNobodyIsLoggedOutOrLetBackIn(t *testing.T) {
	eachLibrary(t, registry.Config{}, func(f *fleet) {
		m := &move{fleet: f, Rand: rand.New(rand.NewPCG(1, uint64(len(f.prefix))))}
		for i := range 6 {
			user := fmt.Sprint("user", i)
			one, two := &device{visitor: f.loggedInAgo(user, "1m"), user: user, in: true}, &device{visitor: f.loggedInAgo(user, "2m"), user: user, in: true}
			one.other, two.other, m.devices = two, one, append(m.devices, one, two)
		}
		m.walk(100, f.old, f.moving, f.old, f.moving2)
		for _, d := range m.devices {
			if d.in { // it is active
				m.check(d, f.moving)
			}
			if d.in && m.IntN(3) == 0 {
				d.do(f.old + "/logout")
				d.in = false
			}
		}
		assert.OK(f.T, assert.ErrorOf(f.lib.finish(f.Context(), f.sessions)))
		m.walk(20, f.moving, f.moving2, f.last)
		m.walk(10, f.last)
		for _, d := range m.devices {
			m.check(d, f.last)
		}
	})
}

func (d *device) do(address string) {
	d.story = append(d.story, strings.NewReplacer(d.old, "old", d.moving, "moving", d.moving2, "moving2", d.last, "last").Replace(address))
	d.get(address)
}

func (m *move) check(d *device, instance string) {
	d.do(instance + "/who")
	if who, _ := d.get(instance + "/who"); who != map[bool]string{true: d.user}[d.in] {
		m.Fatalf("in step %d, %s is served as %q after %q\n%s", m.step, d.user, who, d.story, m.log)
	}
}

// beside runs a request, unless it is empty, while the page sends others.
func (m *move) beside(d *device, address string) {
	d.story = append(d.story, "a busy page")
	first := m.IntN(len(m.instances))
	m.together(6, func(i int) {
		if i == 3 && address != "" {
			d.do(address)
		} else {
			d.get(m.instances[(first+i)%len(m.instances)] + "/who")
		}
	})
}

func (m *move) walk(n int, instances ...string) {
	m.step, m.instances = m.step+1, instances
	for range n {
		d, at, began := m.devices[m.IntN(len(m.devices))], instances[m.IntN(len(instances))], time.Now()
		testenv.Eventually(m, "a later millisecond", func() bool { return time.Since(began) > time.Millisecond })
		m.act(d, at)
	}
}

func (m *move) act(d *device, at string) {
	login := "/login?ago=0s&user=" + d.user
	if at != m.old && at != m.last {
		login = strings.Replace(login, "login", []string{"login-both", "login-last"}[m.step-1], 1)
	}
	// With an idle timeout, scs itself loses a session whose renewal crosses a request. The released
	// recipes do not name the old cookie, and so cannot always tell such a request from a logout.
	renew := m.beside
	if m.prefix == "idling-scs" || strings.HasPrefix(m.prefix, "released") {
		renew = func(d *device, address string) { d.do(address) }
	}
	switch choice := m.IntN(10); {
	case !d.in && choice < 5:
		d.do(at + login)
		d.in = true
	case choice < 3:
		m.beside(d, "")
	case choice < 6 && m.step == 1 && d.in:
		renew(d, m.old+"/renew")
	case choice == 6 && at == m.old:
		d.do(at + "/logout")
		d.in = false
	case at == m.old:
		if !d.in && choice == 7 { // only a session that the old library still accepts
			if who, _ := d.get(m.old + "/who"); who != "" {
				d.do(m.old + "/renew")
			}
		}
	case choice == 6:
		m.beside(d, at+"/logout")
		d.in = false
	case choice == 7 && d.in && m.step == 1:
		m.check(d, at)
		renew(d, at+"/password")
		d.other.in, d.other.story = false, append(d.other.story, "a change of password elsewhere")
	case choice == 8 && d.in:
		m.check(d, at)
		token, _ := d.get(at + "/token")
		assert.OK(m.T, m.admin.EndOwned(m.Context(), d.user, registry.Token(token).ID()))
		d.in, d.story = false, append(d.story, "signed out from elsewhere")
	default:
		m.check(d, at)
	}
}
