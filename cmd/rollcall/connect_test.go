package main

import (
	"testing"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/redistest"
)

// Package redisurl tests the forms and the faults; this, that the commands have them.
func TestShortAddressesConnectAndFaultsOfTLSAreExplained(t *testing.T) {
	t.Parallel()
	plain, secure := redistest.Start(t), redistest.StartTLS(t)
	s := newSite(t, plain, registry.Config{})
	s.login("alice")
	for _, s.url = range []string{plain.Addr(), "valkey://" + plain.Addr()} {
		s.run(0, "list", "conversations").says("alice")
	}
	s.url = "redis://:hunter2@" + plain.Addr() + "?pool_sise=5"
	s.run(exitUsage, "stats").says("unexpected option: pool_sise")

	for url, want := range map[string][]string{
		"redis://:hunter2@" + secure.Addr():  {"speaks TLS", "Write rediss://"},
		"rediss://:hunter2@" + plain.Addr():  {"does not speak TLS", "Write redis://"},
		"rediss://:hunter2@" + secure.Addr(): {"self-signed", "Add ca_file=PATH"},
	} {
		s.url = url
		s.run(exitFailed, "stats", "--timeout", "100ms").says(want...)
		s.run(exitUnhealthy, "doctor", "--timeout", "100ms").says("nothing else was checked: the server", want[0], "] "+want[1])
	}
}
