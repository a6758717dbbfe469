package record

import (
	"cmp"
	"flag"
	"fmt"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"pgregory.net/rapid"

	"github.com/rollcall/rollcall/test/rigs/assert"
)

func init() {
	assert.Check(cmp.Or(flag.Set("rapid.seed", "1"), flag.Set("rapid.nofailfile", "true")))
}

func TestAFullTrailStillTakesNewDevicesAtASlowPace(t *testing.T) {
	b, now, n := &Body{}, time.UnixMilli(1e12), 0
	recorded := func(after time.Duration, hops int) (count int) {
		now = now.Add(after)
		for range hops {
			n++
			d := Device{Address: fmt.Sprint("address ", n)}
			if b.Trail = b.TrailWith(d, now); b.Knows(d) {
				count++
			}
		}
		return count
	}
	assert.Equal(t, "at first", recorded(0, 100), 32)
	assert.Equal(t, "within a minute", recorded(59*time.Second, 100), 0)
	assert.Equal(t, "after a minute", recorded(time.Second, 100), 1)
	assert.Equal(t, "after a quiet half hour", recorded(30*time.Minute, 100), 32)
	assert.Equal(t, "devices kept", len(b.Sightings()), 32)
}

func TestAKnownDeviceCostsNoAllocation(t *testing.T) {
	b, d := &Body{Device: Device{UserAgent: "Firefox", Address: "192.0.2.1"}}, Device{UserAgent: "Safari", Address: "192.0.2.2"}
	b.Trail = b.TrailWith(d, time.Now())
	assert.Equal(t, "allocations", testing.AllocsPerRun(10, func() { assert.Equal(t, "known", b.Knows(d), true) }), 0)
}

func TestATrailStaysWithinItsLimitWhateverItHeld(t *testing.T) {
	text := rapid.Custom(func(t *rapid.T) string {
		return strings.Repeat(rapid.StringN(0, 3, -1).Draw(t, "text"), rapid.SampledFrom([]int{1, 1, 100, 2000}).Draw(t, "times"))
	})
	rapid.Check(t, func(t *rapid.T) {
		b, now := &Body{Trail: Trail(rapid.SliceOfN(rapid.ByteRange(0, 20), 0, 40).Draw(t, "stored"))}, time.UnixMilli(1e12)
		damaged := b.Trail != ""
		for range rapid.IntRange(1, 50).Draw(t, "steps") {
			now = now.Add(time.Minute)
			d := Device{text.Draw(t, "name"), text.Draw(t, "agent"), text.Draw(t, "address")}
			b.Trail = b.TrailWith(d, now).With(Event{Kind: SteppedUp, Methods: []string{d.Name, d.Address}, Target: Ref{User: d.UserAgent}}, now)
			if events := b.Trail.Events(); !b.Knows(d) || events[len(events)-1].At != now.UnixMilli() || len(b.Trail) > 2*maxTrailBytes+200 {
				t.Fatalf("known: %t, events: %v, bytes: %d", b.Knows(d), events, len(b.Trail))
			}
		}
		for _, s := range b.Sightings() {
			if !damaged && !utf8.ValidString(s.Name+s.UserAgent+s.Address) {
				t.Fatalf("a character was cut: %q", s.Device)
			}
		}
	})
}
