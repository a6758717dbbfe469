package main

import (
	"bytes"
	"encoding/xml"
	"io"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/test/rigs/redistest"
)

func TestEveryMeasureRunsAndIsDrawn(t *testing.T) {
	for _, tab := range []table{scsTable, cacheTable} {
		t.Run(tab.ours, func(t *testing.T) {
			o := options{sessions: 50, rounds: 1, duration: 100 * time.Millisecond, addr: redistest.Start(t).Addr()}
			rows, err := tab.compare(t.Context(), o, io.Discard)
			if err != nil {
				t.Fatal(err)
			}
			var text strings.Builder
			if err := tab.print(&text, rows); err != nil {
				t.Fatal(err)
			}
			chart := tab.chart(rows)
			if err := xml.Unmarshal(chart, new(struct{})); err != nil {
				t.Errorf("the chart is not XML: %v", err)
			}
			for _, trial := range tab.trials {
				for _, q := range trial.quantities {
					if !strings.Contains(text.String(), q.name) || !q.isTail() && !bytes.Contains(chart, []byte(q.name)) {
						t.Errorf("%q is missing from the table or the chart", q.name)
					}
				}
			}
		})
	}
}

func TestATinyRatioIsNotShownAsZero(t *testing.T) {
	rows := []row{{quantity: rate("reads", 0), ours: 8, theirs: 9000, ratio: 0.0009, lowest: 0.0008, highest: 0.03}}
	var text strings.Builder
	if err := cacheTable.print(&text, rows); err != nil {
		t.Fatal(err)
	}
	if !strings.Contains(text.String(), "**under 0.01** (under 0.01 to 0.03)") {
		t.Errorf("the table is:\n%s", &text)
	}
	if chart := cacheTable.chart(rows); !bytes.Contains(chart, []byte(">under 0.01×<")) {
		t.Errorf("the chart is:\n%s", chart)
	}
}

func TestAWrongAnswerStopsTheRun(t *testing.T) {
	wrong := http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { respond(w, "bob", nil) })
	requests := []*http.Request{{URL: &url.URL{Path: "/alice"}}}
	_, err := drive(t.Context(), 1, wrong, requests, false, func(int) bool { return true })
	if err == nil || !strings.Contains(err.Error(), `"bob"`) {
		t.Errorf("got %v", err)
	}
}

func TestRTTDelaysBothLibraries(t *testing.T) {
	o := options{sessions: 10, rounds: 1, duration: 100 * time.Millisecond, rtt: 10 * time.Millisecond, only: "one caller", addr: redistest.Start(t).Addr()}
	rows, err := scsTable.compare(t.Context(), o, io.Discard)
	if err != nil || len(rows) != 1 || rows[0].ours > 100 || rows[0].theirs > 100 {
		t.Errorf("got %+v, %v; want at most 100 reads a second", rows, err)
	}
}
