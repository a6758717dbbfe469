package main

import (
	"slices"
	"testing"

	"github.com/rollcall/rollcall/internal/record"
)

func TestASlowReaderIsToldWhereItMissedEnds(t *testing.T) {
	f := &feed{ready: make(chan struct{}, 1), limit: 2}
	for range 5 {
		f.end(record.End{})
	}
	events := f.take()
	f.end(record.End{})
	var got []string
	for _, e := range append(events, f.take()...) {
		got = append(got, e.Event)
	}
	if want := []string{"end", "end", "gap", "resumed", "end"}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
}
