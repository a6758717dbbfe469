// Package faults holds only tests. They break real Redis servers, connections
// and listener processes, and check the promises of docs/guarantees.md.
//
// Each test named UnderLoad causes its fault once. For the long run, in which
// they repeat it:
//
//	go test ./test/suites/slow/faults -race -run UnderLoad -long 60s -seed 0
package faults
