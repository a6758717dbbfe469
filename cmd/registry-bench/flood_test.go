package main

import (
	"testing"

	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

func TestAFloodGivesWayAndHarmsNobody(t *testing.T) {
	t.Parallel()
	d := redistest.Start(t, "--maxmemory", "12mb")
	defer onlyForeignKey(t, d)()
	rep := runJSON(t, append([]string{"--redis", d.URL(), "--flood", "8000", "--mix", "read=1"}, short...)...)
	if f := rep.Flood; f == nil || f.Started != 8000 || f.NewGaveWay == 0 || f.ReturningGaveWay != 0 || f.ReturningVisitors != 30 {
		t.Errorf("got %+v", f)
	}
}

func TestHarmDuringAFloodFailsTheRun(t *testing.T) {
	t.Parallel()
	d := redistest.Start(t)
	var out testenv.Log
	opts, err := parseFlags([]string{"--redis", d.URL(), "--flood", "10", "--users", "2"}, &out)
	assert.OK(t, err)
	f, err := openFleet(t.Context(), opts, &out)
	assert.OK(t, err)
	defer func() { assert.OK(t, f.close()) }()
	var rep report
	assert.OK(t, f.besideFlood(t.Context(), &rep, func() error {
		for _, key := range d.Admin().Keys(t.Context(), "*}:c:*").Val() {
			assert.OK(t, d.Admin().HDel(t.Context(), key, "acart").Err())
		}
		return nil
	}))
	f.ledger.summarise(&rep)
	assert.OK(t, rep.print(&out, false))
	if rep.passed() || !out.Contains("harmed a returning visitor") || !out.Contains("harmed an idle user") {
		t.Errorf("got %s", &out)
	}
}
