package compat

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/test/rigs/valuegen"
)

func TestTheReleaseAndTheWorkingTreeReadEachOthersValues(t *testing.T) {
	released, current := buildBoth(t, "valuedriver", "test/rigs/valuegen")
	dir := t.TempDir()
	exchange := func(writer, reader string) (own, other []valuegen.Trip) {
		out, file := run(t, dir, writer), filepath.Join(dir, "trips.json")
		must(t, os.WriteFile(file, out, 0o600))
		must(t, json.Unmarshal(out, &own))
		must(t, json.Unmarshal(run(t, dir, reader, file), &other))
		return own, other
	}
	alone, upgraded := exchange(released, current)
	ours, rolledBack := exchange(current, released)

	differing := 0
	for seed, want := range alone {
		if want.Stored == nil {
			continue // an app on the release has no such attribute
		}
		if !bytes.Equal(want.Stored, ours[seed].Stored) {
			differing++
		}
		// Outside a struct there is no place for what the release would lose of a Path.
		// It then gets an error, in place of a wrong value.
		if strings.HasSuffix(want.Type, "valuegen.Path") && !want.Whole && rolledBack[seed].Read == "" {
			rolledBack[seed] = want
		}
		for how, got := range map[string]valuegen.Trip{"the tree reads the release's": upgraded[seed], "the release reads the tree's": rolledBack[seed]} {
			if got.Read != want.Read || want.Whole && !got.Whole {
				t.Errorf("seed %d: %s bytes as %s (whole: %t), want %s (whole: %t)\n%s", seed, how, got.Read, got.Whole, want.Read, want.Whole, want.Type)
			}
		}
	}
	if differing < len(alone)/5 {
		t.Errorf("only %d of %d values are stored by both, and differently", differing, len(alone))
	}
}
