package theft

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/cmd/registry-bench/measure"
	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

const callers, chrome = 64, "Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/141.0.0.0 Safari/537.36"

// readers is an instance, and the cookies of its users.
type readers struct {
	handler http.Handler
	url     string
	cookies []string
}

// newReaders gives each user the most marks that a browser has between two wins. No further one falls due in a run.
// The users differ in size, as a body is stored in pieces of 64 bytes, and each piece has its cost.
func newReaders(b *testing.B, server *redistest.Server, cfg httpsession.Config, cacheBytes int64) readers {
	reg := assert.Must(registry.New(server.NewClient(b), registry.Config{OpTimeout: testenv.Patience, CacheBytes: cacheBytes}))
	sessions := assert.Must(httpsession.New(reg, cfg))
	all := readers{handler: sessions.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if c, _ := registry.FromContext(r.Context()); c.Anonymous() {
			w.WriteHeader(http.StatusUnauthorized)
		}
	}))}
	listening := httptest.NewServer(all.handler)
	b.Cleanup(listening.Close)
	all.url = listening.URL
	for i := range 1000 {
		login := post("/", "User-Agent", chrome).send(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			assert.Must(sessions.Login(w, r, identity.Identity{UserID: fmt.Sprint("user", i), Roles: []string{"users" + strings.Repeat("s", i%64)}}))
		}), "127.0.0.1", nil)
		cookies := jar{}.after(login.Header(), time.Now())
		webtest.NewDevice().Register(login.Header(), func(path string, headers ...string) (int, http.Header, string) {
			w := post(path, headers...).send(all.handler, "127.0.0.1", nil)
			cookies = cookies.after(w.Header(), time.Now())
			return w.Code, w.Header(), w.Body.String()
		})
		for _, winner := range cookies.without(func(c cookie) bool { return !isMark(c) }) {
			for _, tag := range []string{"AAAAAAAA", "BBBBBBBB"}[:min(cfg.DetectTheft, 2)] { // a browser that is only bound gets no more
				cookies = append(cookies, cookie{name: loginCookie + "-mark." + tag, value: tag + winner.value[len(tag):]})
			}
		}
		all.cookies = append(all.cookies, cookies.header())
	}
	return all
}

var errRefused = errors.New("a read was refused, or set a cookie")

// headerOnly is the response of a read that is let in.
type headerOnly struct {
	http.ResponseWriter
	header  http.Header
	refused bool
}

func (h *headerOnly) Header() http.Header { return h.header }
func (h *headerOnly) WriteHeader(int)     { h.refused = true }

func (all readers) inProcess(ctx context.Context, i int) error {
	r := assert.Must(http.NewRequestWithContext(ctx, http.MethodGet, "/", nil))
	r.RemoteAddr, r.Header["Cookie"], r.Header["User-Agent"] = "127.0.0.1:1", []string{all.cookies[i%len(all.cookies)]}, []string{chrome}
	w := &headerOnly{header: http.Header{}}
	if all.handler.ServeHTTP(w, r); w.refused || w.header["Set-Cookie"] != nil {
		return errRefused
	}
	return nil
}

var keptAlive = &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: callers}}

func (all readers) overHTTP(ctx context.Context, i int) error {
	r := assert.Must(http.NewRequestWithContext(ctx, http.MethodGet, all.url, nil))
	r.Header["Cookie"], r.Header["User-Agent"] = []string{all.cookies[i%len(all.cookies)]}, []string{chrome}
	w, err := keptAlive.Do(r)
	if err != nil {
		return err
	}
	defer w.Body.Close()
	if _, _ = io.Copy(io.Discard, w.Body); w.StatusCode != http.StatusOK || w.Header["Set-Cookie"] != nil {
		return errRefused
	}
	return nil
}

// BenchmarkReads gives the rate of reads with each option, as a part of the rate with neither. The four
// take turns in short rounds, and the result is the median of the rounds' ratios.
func BenchmarkReads(b *testing.B) {
	for _, way := range []struct {
		name  string
		read  func(readers, context.Context, int) error
		cache int64
		reads int
	}{
		{"http", readers.overHTTP, 0, 3000}, {"http-cached", readers.overHTTP, 64 << 20, 3000},
		{"handler", readers.inProcess, 0, 10_000}, {"handler-cached", readers.inProcess, 64 << 20, 30_000},
	} {
		b.Run(way.name, func(b *testing.B) {
			server := redistest.Start(b)
			var instances []readers
			for _, cfg := range []httpsession.Config{{}, {DetectTheft: time.Hour}, {BindDevice: true}, {DetectTheft: time.Hour, BindDevice: true}} {
				instances = append(instances, newReaders(b, server, cfg, way.cache))
			}
			var plain, marks, bound, both []float64
			for round := range 60 {
				var rates [4]float64
				for turn := range instances {
					which, began := (turn+round)%len(instances), time.Now()
					assert.OK(b, measure.Spread(b.Context(), callers, way.reads, func(ctx context.Context, i int) error { return way.read(instances[which], ctx, i) }))
					rates[which] = float64(way.reads) / time.Since(began).Seconds()
				}
				plain, marks = append(plain, rates[0]), append(marks, rates[1]/rates[0])
				bound, both = append(bound, rates[2]/rates[0]), append(both, rates[3]/rates[0])
			}
			b.ReportMetric(measure.Quantile(plain, 0.5), "plain-reads/s")
			b.ReportMetric(measure.Quantile(marks, 0.5), "marks-ratio")
			b.ReportMetric(measure.Quantile(bound, 0.5), "bound-ratio")
			b.ReportMetric(measure.Quantile(both, 0.5), "both-ratio")
		})
	}
}
