package main

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rollcall/rollcall/cmd/registry-bench/measure"
	"github.com/rollcall/rollcall/internal/port"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
	"github.com/rollcall/rollcall/registry"
)

const cart = registry.Attr[string]("cart")

// floodReport is what --flood did, and what gave way to it.
type floodReport struct {
	Started           int64   `json:"started"`
	PerSecond         float64 `json:"per_second"`
	NewGaveWay        int64   `json:"new_visitors_gave_way"`
	ReturningGaveWay  int64   `json:"returning_visitors_gave_way"`
	ReturningVisitors int     `json:"returning_visitors"`
	IdleUsers         int     `json:"idle_users"`
}

// floodRun is crawlers that keep no cookie, and the bystanders that they must not harm.
type floodRun struct {
	*fleet
	// Each bystander has its own ID in its cart. Visitors keep coming back during the flood, and users stay idle.
	visitors, idlers []registry.Token
	started          atomic.Int64
	gaveWay          gaveWay
}

// outlasting keeps a conversation until the run removes it.
var outlasting = registry.WithTimeouts(24*time.Hour, 24*time.Hour)

// besideFlood runs work during a flood. A failed Start, and any harm to a bystander, is a wrong answer.
func (f *fleet) besideFlood(ctx context.Context, rep *report, work func() error) error {
	fl := &floodRun{fleet: f}
	for _, reg := range f.registries {
		port.Of(reg).Store.Observe(&fl.gaveWay)
	}
	if err := fl.seatBystanders(ctx); err != nil {
		return err
	}
	f.say("starting %d visitors, beside %d returning ones and as many idle users", f.flood, len(fl.visitors))
	var running sync.WaitGroup
	var took time.Duration
	f.flooding.Store(true)
	running.Go(func() {
		defer f.flooding.Store(false)
		start := time.Now()
		if err := measure.Spread(ctx, f.callers, f.flood, fl.crawl); err != nil && ctx.Err() == nil {
			f.ledger.wrongf("a visitor could not start during the flood: %v", err)
		}
		took = time.Since(start)
	})
	running.Go(func() {
		for n := 0; f.flooding.Load() && fl.check(ctx, n, "a returning visitor", fl.visitors[n%len(fl.visitors)]); {
			n++
		}
	})
	err := work()
	running.Wait()
	for n := range fl.visitors {
		fl.check(ctx, n, "a returning visitor", fl.visitors[n])
		fl.check(ctx, n, "an idle user", fl.idlers[n])
	}
	rep.Flood = &floodReport{
		Started: fl.started.Load(), PerSecond: float64(fl.started.Load()) / took.Seconds(),
		NewGaveWay: fl.gaveWay.fresh.Load(), ReturningGaveWay: fl.gaveWay.returning.Load(),
		ReturningVisitors: len(fl.visitors), IdleUsers: len(fl.idlers),
	}
	return err
}

func (fl *floodRun) seatBystanders(ctx context.Context) error {
	n := min(fl.users, 500)
	fl.visitors, fl.idlers = make([]registry.Token, n), make([]registry.Token, n)
	return measure.Spread(ctx, fl.callers, n, func(ctx context.Context, i int) (err error) {
		var visitor, idler *registry.Conversation
		if fl.visitors[i], visitor, err = fl.first().CreateAnonymous(ctx, outlasting); err != nil {
			return err
		}
		if fl.idlers[i], idler, err = fl.first().Create(ctx, identityOf(userID("idler", i)), outlasting); err != nil {
			return err
		}
		if err := errors.Join(cart.Set(ctx, visitor, string(visitor.ID)), cart.Set(ctx, idler, string(idler.ID))); err != nil {
			return err
		}
		_, err = fl.other(i).Get(ctx, fl.visitors[i])
		return err
	})
}

func (fl *floodRun) crawl(ctx context.Context, n int) error {
	_, _, err := fl.other(n).CreateAnonymous(ctx, outlasting)
	if err == nil {
		fl.started.Add(1)
	}
	return err
}

// check reports whether a bystander still has their cart.
func (fl *floodRun) check(ctx context.Context, n int, who string, token registry.Token) bool {
	conv, err := fl.other(n).Get(ctx, token)
	if got, _, _ := cart.Get(conv); err == nil && got != string(token.ID()) {
		err = fmt.Errorf("the cart holds %q", got)
	}
	if err != nil && ctx.Err() == nil {
		fl.ledger.wrongf("the flood harmed %s, %s: %v", who, token.ID(), err)
	}
	return err == nil
}

// gaveWay is a [store.Observer] that counts only the visitors who gave way.
type gaveWay struct{ fresh, returning atomic.Int64 }

func (g *gaveWay) GaveWay(_ context.Context, what store.Excess, n int) {
	switch what {
	case store.NewVisitors:
		g.fresh.Add(int64(n))
	case store.ReturningVisitors:
		g.returning.Add(int64(n))
	default:
	}
}

func (*gaveWay) Operation(context.Context, string, time.Duration, error) {}
func (*gaveWay) Ended(context.Context, record.Reason)                    {}
func (*gaveWay) CacheRead(context.Context, bool)                         {}
func (*gaveWay) Recalled(context.Context, bool, time.Duration)           {}
func (*gaveWay) LoggedOut(context.Context, string, time.Duration)        {}
func (*gaveWay) Retried(context.Context, string)                         {}
func (*gaveWay) Dropped(context.Context, string, int)                    {}
