package redistest

import (
	"bufio"
	"io"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// link is one client's connection through a [Proxy].
type link struct {
	proxy  *Proxy
	client net.Conn
	dead   atomic.Bool // black-holed
	// Once subscribed, replies no longer pair with commands.
	subscribed atomic.Bool

	mu      sync.Mutex
	pending []*drop // for each command not yet answered, its drop or nil
}

// serve returns when the client's connection is closed.
func (l *link) serve(target string) {
	defer l.client.Close()
	if l.dead.Load() {
		_, _ = io.Copy(io.Discard, l.client)
		return
	}
	server, err := net.Dial("tcp", target)
	if err != nil {
		return
	}
	defer server.Close()
	l.proxy.workers.Go(func() { l.forwardReplies(server) })
	l.forwardCommands(server)
}

func (l *link) forwardCommands(server net.Conn) {
	r := bufio.NewReader(l.client)
	for {
		var command frame
		if command.read(r) != nil {
			return
		}
		if l.dead.Load() {
			continue
		}
		var d *drop
		if args := command.words; len(args) > 0 {
			args[0] = strings.ToUpper(args[0])
			if strings.HasSuffix(args[0], "SUBSCRIBE") {
				l.subscribed.Store(true)
			}
			d = l.proxy.observe(args)
		}
		if !l.subscribed.Load() {
			l.mu.Lock()
			l.pending = append(l.pending, d)
			l.mu.Unlock()
		}
		// A paused server must not hold up the end of the test for ever.
		_ = server.SetWriteDeadline(time.Now().Add(testenv.Patience))
		if _, err := server.Write(command.raw); err != nil && !l.dead.Load() {
			return
		}
	}
}

func (l *link) forwardReplies(server net.Conn) {
	r := bufio.NewReader(server)
	for {
		var reply frame
		err := reply.read(r)
		if l.dead.Load() {
			if err != nil {
				return // the client does not learn even that
			}
			continue
		}
		if err != nil {
			_ = l.client.Close()
			return
		}
		if d := l.answered(&reply); d != nil && reply.ran() && l.proxy.claim(d) {
			l.lose(d)
			return
		}
		if _, err := l.client.Write(reply.raw); err != nil {
			return
		}
	}
}

// lose ends the connection in place of a reply, even if the callback fails the test.
func (l *link) lose(d *drop) {
	defer l.client.Close()
	defer close(d.done)
	if d.between != nil {
		d.between()
	}
}

// answered takes the command that reply answers off the queue.
func (l *link) answered(reply *frame) *drop {
	l.mu.Lock()
	defer l.mu.Unlock()
	if reply.isPush() || len(l.pending) == 0 {
		return nil
	}
	d := l.pending[0]
	l.pending = l.pending[1:]
	return d
}
