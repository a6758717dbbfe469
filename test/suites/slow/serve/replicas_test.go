//go:build unix

package serve

import (
	"net/http"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

const managerCredentials = "shop:4f1c9a7e2b6d8053c1e7a94b6f20d83e"

// pair is two replicas behind a load balancer, at which requests take turns.
type pair struct {
	public, private string // the balancer's URLs

	t     *testing.T
	redis *redistest.Server
	args  []string
	// A request holds mu for reading, so a replica is drained before it is replaced.
	mu       sync.RWMutex
	replicas [2]replica
}

func startPair(t *testing.T, redis *redistest.Server, env ...string) *pair {
	return startPairWith(t, redis, nil, env...)
}

// startPairWith gives both replicas further arguments.
func startPairWith(t *testing.T, redis *redistest.Server, args []string, env ...string) *pair {
	p := &pair{t: t, redis: redis, args: append([]string{"--insecure-http", "--bearer", "--history", "1h"}, args...)}
	p.replace(0, env...)
	p.replace(1, env...)
	p.public = p.balance(func(r replica) string { return r.listen })
	p.private = p.balance(func(r replica) string { return r.private })
	return p
}

// replace starts a replica, and has it take the place of another, as a rolling update does.
func (p *pair) replace(i int, env ...string) {
	next := startServe(p.t, p.redis, append([]string{"ROLLCALL_MANAGERS=" + managerCredentials}, env...), p.args...)
	p.mu.Lock()
	defer p.mu.Unlock()
	if old := p.replicas[i]; old.Process != nil {
		old.Kill()
	}
	p.replicas[i] = next
}

func (p *pair) balance(port func(replica) string) string {
	var turn atomic.Uint32
	proxy := &httputil.ReverseProxy{
		Transport: webtest.NewClient().Transport,
		Rewrite: func(r *httputil.ProxyRequest) {
			r.SetURL(&url.URL{Scheme: "http", Host: port(p.replicas[turn.Add(1)%2])})
			for _, name := range []string{"X-Forwarded-For", "X-Forwarded-Host"} { // which a proxy in front has set
				r.Out.Header[name] = r.In.Header[name]
			}
		},
		// With its replica gone, the client loses the connection.
		ErrorHandler: func(http.ResponseWriter, *http.Request, error) { panic(http.ErrAbortHandler) },
	}
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		p.mu.RLock()
		defer p.mu.RUnlock()
		proxy.ServeHTTP(w, r)
	}))
	p.t.Cleanup(server.Close)
	return server.URL
}
