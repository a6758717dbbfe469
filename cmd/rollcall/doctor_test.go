package main

import (
	"testing"

	"github.com/rollcall/rollcall/cmd/internal/doctor"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// Package doctor tests the findings; this, how they are reported.
func TestDoctorReportsAndExits(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	s := newSite(t, server, registry.Config{})
	s.login("alice")
	s.run(0, "revoke", "user", "alice")
	s.run(exitUnhealthy, "doctor").says("master "+server.Addr(), "WARN notifications off", "FAIL logouts no listener",
		"To mend [1] Run CONFIG SET notify-keyspace-events Kx", "2 warnings, 1 failed")

	logouts := s.listen(nil)
	testenv.Eventually(t, "the logout", func() bool { return logouts.Contains("revoked") })
	type report struct {
		Counts   map[string]int
		Findings []doctor.Finding
	}
	r := decoded[report](s.run(0, "doctor", "--json"))
	if r.Counts["fail"] != 0 || r.Counts["ok"]+r.Counts["warn"] != len(r.Findings) || r.Findings[0].Node != server.Addr() {
		t.Errorf("got %+v", r)
	}
	s.run(exitUnhealthy, "doctor", "--strict")
}
