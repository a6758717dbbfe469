package doctor

import (
	"strings"
	"testing"

	"github.com/rollcall/rollcall/internal/port"
	"github.com/rollcall/rollcall/internal/room"
	"github.com/rollcall/rollcall/internal/store"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func TestTheVisitorsShareIsShown(t *testing.T) {
	t.Parallel()
	s := redistest.Start(t)
	reg := open(t, s)
	listen(t, reg, nil)
	r := examine(t, s.URL())
	r.want(nil, visitorsCheck, OK, "0% of their 512.0 MiB (maxmemory is not set")
	r.want(nil, roomCheck, OK, "nothing has had to give way")

	do(t, s, "CONFIG", "SET", "maxmemory", "16mb")
	reg = open(t, s)
	for range 600 { // twice their share
		token, _, err := reg.Conversations.CreateAnonymous(t.Context(), registry.WithAttributes(registry.Attr[string]("cart").To(strings.Repeat("x", 10<<10))))
		assert.OK(t, err, assert.ErrorOf(reg.Conversations.Get(t.Context(), token)), assert.ErrorOf(reg.Conversations.Get(t.Context(), token)))
	}
	r = await(t, s.URL(), nil, roomCheck, Fail, "visitors who had come back gave way")
	r.want(nil, visitorsCheck, Warn, "of their 4.0 MiB (a quarter of maxmemory)")
}

func TestWhateverGivesWayIsTalliedOnAFullServerToo(t *testing.T) {
	t.Parallel()
	s := redistest.Start(t)
	first, second := open(t, s), open(t, s)
	listen(t, first, nil)
	do(t, s, "CONFIG", "SET", "maxmemory", 1)
	for _, what := range store.Excesses {
		room.New(port.Of(first).Store).GaveWay(t.Context(), what, 3)
		room.New(port.Of(second).Store).GaveWay(t.Context(), what, 4)
	}
	testenv.Eventually(t, "the sum of both reports in each tally", func() bool {
		total := 0
		for _, key := range s.Admin().Keys(t.Context(), "*:tally:*").Val() {
			if strings.HasPrefix(s.Admin().Get(t.Context(), key).Val(), "7 ") && s.Admin().PTTL(t.Context(), key).Val() > 0 {
				total++
			}
		}
		return total == len(store.Excesses)
	})
	r := examine(t, s.URL())
	for _, what := range store.Excesses {
		r.want(nil, roomCheck, excesses[what].status, "7 "+excesses[what].name+" gave way, from 2")
	}
}
