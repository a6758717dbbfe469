package theft

import (
	"cmp"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"testing"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

// world is a real Redis under a clock that the test moves.
type world struct {
	*testing.T
	redis redistest.Deployment
	clock *redistest.Clock
	log   *testenv.Log
	reg   *registry.Registry // an instance that serves nobody
}

func newWorld(t *testing.T, d redistest.Deployment) *world {
	w := &world{T: t, redis: d, clock: new(redistest.Clock), log: new(testenv.Log)}
	w.rewind()
	w.reg = w.registry(registry.Config{})
	return w
}

// rewind sets the clock to the server's own. A login always goes by that, so make it before the clock has moved.
func (w *world) rewind() { w.clock.Set(time.Now()) }

func (w *world) registry(cfg registry.Config) *registry.Registry {
	cfg.IdleTimeout, cfg.Lifetime, cfg.Logger = forever, forever, w.log.Logger()
	if cfg.OpTimeout == 0 {
		cfg.OpTimeout = testenv.Patience
	}
	return assert.Must(registry.New(w.clock.NewClient(w, w.redis), cfg))
}

func (w *world) site(cfg httpsession.Config) site { return newSite(w.registry(registry.Config{}), cfg) }

// fate is "live", or why a conversation has ended. It takes any of its tokens.
func (w *world) fate(token registry.Token) string {
	if _, err := w.reg.Conversations.PeekID(w.Context(), token.ID()); err == nil {
		return "live"
	}
	_, err := w.reg.Conversations.Peek(w.Context(), token)
	if reason, ok := registry.EndReason(err); ok {
		return string(reason)
	}
	return "ended"
}

func onServerAndCluster(t *testing.T, test func(*world)) {
	t.Parallel()
	t.Run("redis", func(t *testing.T) { test(newWorld(t, redistest.Start(t))) })
	t.Run("cluster", func(t *testing.T) { test(newWorld(t, redistest.StartCluster(t, redistest.ClusterConfig{}))) })
}

// request is what a browser sends, but for its cookies.
type request struct {
	method, target string
	dest           string // as in Sec-Fetch-Dest
	headers        []string
}

var (
	page  = request{method: http.MethodGet, target: "/", dest: "document"}
	image = request{method: http.MethodGet, target: "/logo", dest: "image"}
	poll  = request{method: http.MethodGet, target: "/poll?since=1", dest: "empty"}
)

func post(target string, headers ...string) request {
	return request{http.MethodPost, target, "empty", headers}
}

// crossSite is a page that another site has led to.
func crossSite(target string) request {
	return request{http.MethodGet, target, "document", []string{"Sec-Fetch-Site", "cross-site"}}
}

func (q request) with(headers ...string) request {
	q.headers = slices.Concat(q.headers, headers)
	return q
}

func (q request) send(h http.Handler, address string, cookies jar) *httptest.ResponseRecorder {
	r := httptest.NewRequest(q.method, q.target, nil)
	r.RemoteAddr = address + ":1234"
	r.Header.Set("Cookie", cookies.header())
	r.Header.Set("Sec-Fetch-Site", "same-origin")
	r.Header.Set("Sec-Fetch-Dest", q.dest)
	r.Header.Set("Sec-Fetch-Mode", map[bool]string{true: "navigate", false: "cors"}[q.dest == "document"])
	for i := 0; i < len(q.headers); i += 2 {
		r.Header.Set(q.headers[i], q.headers[i+1])
	}
	r.Host = cmp.Or(r.Header.Get("Host"), r.Host)
	return webtest.Serve(h, r)
}

// anyOf sends each request to one of some instances.
func anyOf(random *rand.Rand, instances ...http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { instances[random.IntN(len(instances))].ServeHTTP(w, r) })
}
