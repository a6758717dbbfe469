package doctor

import (
	"fmt"
	"testing"
	"time"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
)

// The groups are written down as their listeners would have left them, hours ago.
func TestEachGroupIsJudgedByItself(t *testing.T) {
	t.Parallel()
	s := redistest.Start(t)
	keys := record.NewKeys("shop", 0)
	enrol := func(group string, silence, left time.Duration) {
		seen := time.Now().Add(-silence)
		entry := fmt.Sprint(seen.UnixMilli(), seen.UnixMilli(), time.Now().Add(left).UnixMilli(), (24 * time.Hour).Milliseconds())
		do(t, s, "hset", keys.Of(0, record.Groups, "").Name, group, entry)
	}
	beat := func(kind record.Kind, group string) { do(t, s, "set", keys.Of(0, kind, group).Name, "alive") }
	wait := func(group string) {
		_, c, err := open(t, s).Conversations.Create(t.Context(), identity.Identity{UserID: "alice"})
		assert.OK(t, err)
		do(t, s, "zadd", keys.Of(record.ShardOf("alice"), record.GroupDue, group).Name, time.Now().Add(-time.Hour).UnixMilli(), string(c.ID)+"alice")
	}

	enrol("sound", 0, 24*time.Hour)
	beat(record.GroupSweeper, "sound")
	r := examine(t, s.URL())
	if f := r.want(nil, "logouts", OK, "group sound: a listener is at work"); f.Group != "sound" || r.findings[len(r.findings)-1] != f {
		t.Errorf("a named group that is alone:\n%s", r)
	}

	enrol("behind", 0, 24*time.Hour)
	beat(record.GroupSweeper, "behind")
	wait("behind")
	enrol("absent", time.Hour, 23*time.Hour)
	enrol("owed", time.Hour, 23*time.Hour)
	wait("owed")
	enrol("lapsing", 23*time.Hour, time.Hour)
	enrol("lapsed", 25*time.Hour, -time.Hour+time.Minute)
	enrol("removed", time.Hour, -time.Minute)
	r = examine(t, s.URL())
	r.want(nil, "logouts", OK, "group sound: a listener is at work")
	r.want(nil, "logouts", Fail, "group behind: a listener is at work, but of 1 waiting, the oldest has waited 1h0m")
	r.want(nil, "logouts", Warn, "group absent: no listener is at work, though no logout is overdue yet; last seen 1h0m")
	r.want(nil, "logouts", Fail, "group owed: no listener is at work; 1 waiting")
	r.want(nil, "logouts", Fail, "group lapsing: lapses in")
	r.want(nil, "logouts", Fail, "group lapsed: lapsed")
	r.want(nil, "logouts", OK, "group removed: removed")
	for _, f := range r.findings {
		if f.Check == "logouts" && (f.Group == "" || f.Group == "default") {
			t.Errorf("there is no default group to judge: %+v", f)
		}
	}
}
