// Package model has no code. Its tests hold a model of the near cache's protocol, and
// visit every state of it that a few small scenarios can reach.
//
// Start with state_test.go. holder_test.go follows package cache and recall/inbox.go,
// call_test.go follows package store and recall/recall.go, and world_test.go has time
// and the faults. A change of the protocol belongs here too.
//
//	go test ./internal/suites/model -v        # counts, and a trace for each safeguard
//	go test ./internal/suites/model -v -deep  # larger scenarios
package model
