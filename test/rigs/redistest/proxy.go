package redistest

import (
	"context"
	"net"
	"net/url"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/redis/go-redis/v9"
)

// Proxy stands between clients and a [Deployment] without TLS, and injects
// faults. It is itself a Deployment, and is safe for concurrent use.
type Proxy struct {
	Deployment

	addr    string
	workers sync.WaitGroup

	mu         sync.Mutex
	listeners  map[string]net.Listener // by the address they forward to
	links      map[*link]struct{}
	blackholed bool
	closed     bool
	drop       *drop
	counts     map[string]int
}

// drop is a request to lose one reply.
type drop struct {
	match   func(args []string) bool
	between func()
	done    chan struct{}
}

// StartProxy starts a proxy in front of every node of d.
func StartProxy(t testing.TB, d Deployment) *Proxy {
	t.Helper()
	p := &Proxy{
		Deployment: d,
		listeners:  make(map[string]net.Listener),
		links:      make(map[*link]struct{}),
		counts:     make(map[string]int),
	}
	t.Cleanup(p.close)
	var err error
	p.addr, err = p.frontOf(d.Masters(t)[0].Addr())
	check(t, "start the proxy", err)
	return p
}

// Addr returns the address that leads to the first master.
func (p *Proxy) Addr() string { return p.addr }

// URL returns a single-server URL for [Proxy.Addr]. Clients of a Cluster or of
// Sentinel learn the nodes' own addresses, so they need [Proxy.Options].
func (p *Proxy) URL() string {
	u := url.URL{Scheme: "redis", Host: p.addr}
	if password := p.Deployment.Options().Password; password != "" {
		u.User = url.UserPassword("", password)
	}
	return u.String()
}

// Options returns options whose dialer takes every connection through the proxy.
func (p *Proxy) Options() *redis.UniversalOptions {
	opts := p.Deployment.Options()
	opts.Dialer = func(ctx context.Context, network, addr string) (net.Conn, error) {
		front, err := p.frontOf(addr)
		if err != nil {
			return nil, err
		}
		return new(net.Dialer).DialContext(ctx, network, front)
	}
	return opts
}

// NewClient returns a client that goes through the proxy.
func (p *Proxy) NewClient(t testing.TB) redis.UniversalClient { return NewClient(t, p.Options()) }

// Blackhole makes every connection, old or new, swallow what either side sends,
// without closing it.
func (p *Proxy) Blackhole() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.blackholed = true
	for l := range p.links {
		l.dead.Store(true)
	}
}

// BlackholeSubscriptions does that to the connections that are subscribed now,
// and to no others.
func (p *Proxy) BlackholeSubscriptions() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for l := range p.links {
		if l.subscribed.Load() {
			l.dead.Store(true)
		}
	}
}

// Heal lets new connections through again. Black-holed ones stay dead and open.
func (p *Proxy) Heal() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.blackholed = false
}

// Disconnect closes every connection.
func (p *Proxy) Disconnect() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for l := range p.links {
		_ = l.client.Close()
	}
}

// DropReply loses the reply to the next command that match accepts and Redis
// runs; NOSCRIPT, redirections and QUEUED pass through and do not count. It
// then calls between, if not nil, and closes that connection and the returned
// channel. args[0] is the command's name in upper case. Both functions run on
// the proxy's goroutines. A later call replaces a drop that has not happened.
func (p *Proxy) DropReply(match func(args []string) bool, between func()) <-chan struct{} {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.drop = &drop{match: match, between: between, done: make(chan struct{})}
	return p.drop.done
}

// Command returns a match for [Proxy.DropReply] that accepts the named commands.
func Command(names ...string) func(args []string) bool {
	return func(args []string) bool {
		return slices.ContainsFunc(names, func(name string) bool { return strings.EqualFold(name, args[0]) })
	}
}

// Count returns how many commands with these names have been passed to Redis;
// with no names, how many in all, those that set up a connection included.
func (p *Proxy) Count(names ...string) int {
	p.mu.Lock()
	defer p.mu.Unlock()
	total := 0
	for name, n := range p.counts {
		if len(names) == 0 || Command(names...)([]string{name}) {
			total += n
		}
	}
	return total
}

// observe counts a command, and returns the drop that it matches, if any.
func (p *Proxy) observe(args []string) *drop {
	p.mu.Lock()
	p.counts[args[0]]++
	d := p.drop
	p.mu.Unlock()
	if d == nil || !d.match(args) {
		return nil
	}
	return d
}

// claim reports whether d is still to be done, and if so leaves it to the caller.
func (p *Proxy) claim(d *drop) bool {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.drop != d {
		return false
	}
	p.drop = nil
	return true
}

// frontOf returns the address of the listener that forwards to target.
func (p *Proxy) frontOf(target string) (string, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.closed {
		return "", net.ErrClosed
	}
	listener, ok := p.listeners[target]
	if !ok {
		var err error
		if listener, err = net.Listen("tcp", net.JoinHostPort(host, "0")); err != nil {
			return "", err
		}
		p.listeners[target] = listener
		p.workers.Go(func() { p.accept(listener, target) })
	}
	return listener.Addr().String(), nil
}

func (p *Proxy) accept(listener net.Listener, target string) {
	for {
		conn, err := listener.Accept()
		if err != nil {
			return
		}
		l := &link{proxy: p, client: conn}
		p.mu.Lock()
		l.dead.Store(p.blackholed)
		p.links[l] = struct{}{}
		if p.closed {
			_ = conn.Close()
		}
		p.mu.Unlock()
		p.workers.Go(func() {
			l.serve(target)
			p.mu.Lock()
			defer p.mu.Unlock()
			delete(p.links, l)
		})
	}
}

func (p *Proxy) close() {
	p.mu.Lock()
	p.closed = true
	for _, listener := range p.listeners {
		_ = listener.Close()
	}
	p.mu.Unlock()
	p.Disconnect()
	p.workers.Wait()
}
