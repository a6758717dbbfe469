package main

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// traffic is what was sent.
type traffic struct {
	requests int
	took     time.Duration
	// latencies are of a sample of the requests, in µs.
	latencies []float64
}

func (t traffic) rate() float64 { return float64(t.requests) / t.took.Seconds() }

func micros(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }

// drive sends the requests in turn, while more says so, and checks each answer.
// With keepCookie, a request carries from then on the cookies that it was given.
func drive(ctx context.Context, callers int, h http.Handler, requests []*http.Request, keepCookie bool, more func(n int) bool) (t traffic, _ error) {
	const sampleOneIn = 31
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	var next atomic.Int64
	var mu sync.Mutex
	var wg sync.WaitGroup
	start := time.Now()
	for range callers {
		wg.Go(func() {
			ctx, cancel := context.WithCancel(ctx) // as a server gives each connection
			defer cancel()
			w, done, latencies := newResponse(), 0, []float64(nil)
			for n := int(next.Add(1)) - 1; more(n) && ctx.Err() == nil; n = int(next.Add(1)) - 1 {
				r, sent := requests[n%len(requests)], time.Time{}
				if n%sampleOneIn == 0 {
					sent = time.Now()
				}
				if err := w.serve(ctx, h, r); err != nil {
					fail(err)
				}
				if done++; !sent.IsZero() {
					latencies = append(latencies, micros(time.Since(sent)))
				}
				if keepCookie {
					r.Header.Set("Cookie", cookiesIn(w.header))
				}
			}
			mu.Lock()
			defer mu.Unlock()
			t.requests, t.latencies = t.requests+done, append(t.latencies, latencies...)
		})
	}
	wg.Wait()
	t.took = time.Since(start)
	return t, context.Cause(ctx)
}

// response is a ResponseWriter that costs next to nothing.
type response struct {
	header http.Header
	body   []byte
	// changeTook is how long the handler's call of the library took, if it changed anything.
	changeTook time.Duration
}

func newResponse() *response { return &response{header: http.Header{}} }

// serve checks that the answer is the request's user.
func (r *response) serve(ctx context.Context, h http.Handler, req *http.Request) error {
	clear(r.header)
	r.body = r.body[:0]
	h.ServeHTTP(r, req.WithContext(ctx))
	if string(r.body) != userOf(req) {
		return fmt.Errorf("%s was answered %q", userOf(req), r.body)
	}
	return nil
}

func (r *response) Header() http.Header { return r.header }
func (*response) WriteHeader(int)       {}

func (r *response) Write(p []byte) (int, error) {
	r.body = append(r.body, p...)
	return len(p), nil
}

// cookiesIn returns the Cookie header of a browser that has only the cookies which a response sets.
func cookiesIn(response http.Header) string {
	var kept []string
	for _, line := range response["Set-Cookie"] {
		if pair, _, _ := strings.Cut(line, ";"); !strings.HasSuffix(pair, "=") {
			kept = append(kept, pair)
		}
	}
	return strings.Join(kept, "; ")
}
