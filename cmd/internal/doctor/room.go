package doctor

import (
	"context"
	"fmt"
	"time"

	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
)

const visitorsCheck, roomCheck = "visitors", "room"

const mendCarts = "Raise maxmemory, or store less for each visitor, or give visitors a shorter idle timeout."

// excesses says what each kind of thing that gives way is, how bad its loss is, and what to do.
var excesses = map[store.Excess]struct {
	name   string
	status Status
	mend   string
}{
	store.NewVisitors: {"visitors who had not come back", Warn,
		"This is usually a crawler, and harms no user. Call Start only where there is something to store, or limit the crawler's rate. If they are people, raise maxmemory."},
	store.ReturningVisitors: {"visitors who had come back", Fail, mendCarts},
	store.GroupLogouts: {"logouts that waited for a group", Fail,
		"Start the listeners of the group whose backlog \"rollcall stats\" shows or, if its service is gone for good, run: rollcall remove group NAME"},
	store.UserLeftovers: {"leftovers of single users' ended conversations", Warn,
		"Some account logs in far more often than a person does. Find it with \"rollcall watch\", and have its client keep its token, or limit its rate."},
}

// checkRoom reports how much room visitors take, and what has had to give way.
func (r *report) checkRoom(ctx context.Context, cfg Config) {
	if err := withStore(ctx, cfg, r.judgeRoom); err != nil {
		r.add(roomCheck, Unknown, mendFirst, "could not check: %s", cause(err))
	}
}

func (r *report) judgeRoom(ctx context.Context, s *store.Store) error {
	if err := r.judgeVisitors(ctx, s); err != nil {
		return err
	}
	return r.judgeTallies(ctx, s)
}

// visitorBytes is what the visitors of some shards take, and may take.
type visitorBytes struct{ all, returning, share int64 }

// readVisitors reads the totals that store/lua/lib/visitors.lua keeps under the scores of the visitors.
func readVisitors(ctx context.Context, s *store.Store, shard uint8) (visitorBytes, error) {
	totals, _, err := s.ReadScored(ctx, s.Keys.Of(shard, record.Visitors, ""), "0", "("+store.Score(1<<48))
	if err != nil {
		return visitorBytes{}, err
	}
	b := visitorBytes{share: s.VisitorShare(ctx, shard)}
	for _, total := range totals {
		if b.all += int64(total.Score); total.Member == "3" {
			b.returning = int64(total.Score)
		}
	}
	return b, nil
}

func (r *report) judgeVisitors(ctx context.Context, s *store.Store) error {
	var shards []uint8
	for _, shard := range store.Shards {
		if shard%store.VisitorStride == store.VisitorStride/2 {
			shards = append(shards, shard)
		}
	}
	each, errs := store.InParallel(ctx, shards, func(ctx context.Context, shard uint8) (visitorBytes, error) { return readVisitors(ctx, s, shard) })
	var sum visitorBytes
	for i, b := range each {
		if errs[i] != nil {
			return errs[i]
		}
		sum = visitorBytes{sum.all + b.all, sum.returning + b.returning, sum.share + b.share}
	}
	basis := "a quarter of maxmemory"
	if s.Link.Memory(ctx, s.AnyKey()).PerShard == 0 {
		basis = "maxmemory is not set, or INFO is denied"
	}
	detail := fmt.Sprintf("visitors take %d%% of their %.1f MiB (%s); those who came back take %d%%, and may take 75%%",
		100*sum.all/sum.share, float64(sum.share)/(1<<20), basis, 100*sum.returning/sum.share)
	if 100*sum.returning/sum.share >= 60 {
		r.add(visitorsCheck, Warn, mendCarts, "%s", detail)
	} else {
		r.ok(visitorsCheck, "%s", detail)
	}
	return nil
}

func (r *report) judgeTallies(ctx context.Context, s *store.Store) error {
	before := len(r.findings)
	for _, what := range store.Excesses {
		tally, err := s.Link.Get(ctx, s.Keys.Of(0, record.Tally, string(what)))
		if err != nil {
			return err
		} else if tally == "" {
			continue
		}
		w := record.Split(tally)
		count, first, last := w.Number(), w.Number(), w.Number()
		if !w.Whole() {
			return record.Damaged("the tally of " + string(what) + " is malformed")
		}
		e := excesses[what]
		r.add(roomCheck, e.status, e.mend, "%d %s gave way, from %s to %s", count, e.name, moment(first), moment(last))
	}
	if len(r.findings) == before {
		r.ok(roomCheck, "nothing has had to give way within the retention")
	}
	return nil
}

func moment(ms int64) string { return time.UnixMilli(ms).UTC().Format(time.RFC3339) }
