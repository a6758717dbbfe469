package main

import (
	"testing"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/redistest"
)

func TestEachGroupIsOwedEveryLogout(t *testing.T) {
	d := redistest.Start(t)
	defer onlyForeignKey(t, d)()
	rep := runJSON(t, append([]string{"--redis", d.URL(), "--groups", "3", "--instances", "2"}, short...)...)
	if rep.Groups != 3 || rep.Logouts.Expected < 3*30 {
		t.Errorf("got %+v", rep)
	}
}

func TestOneGroupsDuplicateDoesNotHideAnothersMiss(t *testing.T) {
	l := newLedger(2)
	l.expect("id", logout{user: "u", reason: registry.ReasonIdle})
	for range 2 {
		l.logout(0, registry.Ended{Conversation: &registry.Conversation{ID: "id", Identity: identity.Identity{UserID: "u"}}, Reason: registry.ReasonIdle})
	}
	var rep report
	l.summarise(&rep)
	if got := rep.Logouts; got.Expected != 2 || got.Missed != 1 || got.Duplicated != 1 || rep.passed() {
		t.Errorf("got %+v", rep)
	}
}
