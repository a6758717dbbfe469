package cachetest

import (
	"bytes"
	"context"
	"net"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
)

// lag is far longer than a call that did not wait would need to return and be checked.
const lag = 100 * time.Millisecond

// Line is an instance's way to Redis on which its cache hears recalls late, and the published
// changes and ends never. On a sound line it would mostly learn of a change in time even if nobody waited.
// Other commands pass at once.
type Line struct{ deaf atomic.Bool }

// NewLine changes opts, so that a client made from them uses the Line.
func NewLine(opts *redis.UniversalOptions) *Line {
	l, dial := new(Line), opts.Dialer
	if dial == nil {
		dial = redis.NewDialer(opts.Simple())
	}
	opts.Dialer = func(ctx context.Context, network, addr string) (net.Conn, error) {
		c, err := dial(ctx, network, addr)
		if err != nil {
			return nil, err
		}
		return &conn{Conn: c, line: l}, nil
	}
	return l
}

// Deafen loses all that the instance reads from its inbox from now on. So it confirms
// nothing, and answers from memory until its lease is over.
func (l *Line) Deafen() { l.deaf.Store(true) }

type conn struct {
	net.Conn
	line         *Line
	readingInbox atomic.Bool
}

func (c *conn) Write(p []byte) (int, error) {
	if bytes.Contains(p, []byte("\nsubscribe\r")) || bytes.Contains(p, []byte("\npublish\r")) {
		p = bytes.ReplaceAll(p, []byte(":ends@"), []byte(":none@")) // so the subscription and its probes work
	}
	c.readingInbox.Store(bytes.Contains(p, []byte("\nxread\r")))
	return c.Conn.Write(p)
}

func (c *conn) Read(p []byte) (int, error) {
	for {
		n, err := c.Conn.Read(p)
		if err != nil || !c.readingInbox.Load() {
			return n, err
		}
		if bytes.Contains(p[:n], []byte("\nrecall\r")) {
			time.Sleep(lag)
		}
		if !c.line.deaf.Load() {
			return n, nil
		}
	}
}
