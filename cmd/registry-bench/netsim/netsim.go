// Package netsim makes a Redis on loopback seem distant, for benchmarks and
// tests. It adds round-trip time and, if asked, limits bandwidth.
package netsim

import (
	"bytes"
	"context"
	"errors"
	"net"
	"sync"
	"time"
)

// Network is the path that all its connections share. Set its fields before the
// first connection.
type Network struct {
	// RTT is added to every round trip. All of it falls on the way back, and it
	// limits no throughput.
	RTT time.Duration
	// BitsPerSecond limits each direction; busy connections take turns. Default: no limit.
	BitsPerSecond int64

	up, down direction
}

// chunkSize is how many bytes a connection sends before the next has its turn.
const chunkSize = 16 << 10

// direction is one way of a Network.
type direction struct {
	mu   sync.Mutex
	free time.Time // when all that is booked has passed
}

// book returns when size more bytes start to pass, and when they have.
func (d *direction) book(size int, bitsPerSecond int64) (start, end time.Time) {
	start = time.Now()
	if bitsPerSecond == 0 {
		return start, start
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.free.After(start) {
		start = d.free
	}
	d.free = start.Add(time.Duration(size) * 8 * time.Second / time.Duration(bitsPerSecond))
	return start, d.free
}

// Dialer is go-redis's option of that name.
type Dialer = func(ctx context.Context, network, addr string) (net.Conn, error)

// Dial is a [Dialer] for connections without TLS.
func (n *Network) Dial(ctx context.Context, network, addr string) (net.Conn, error) {
	return n.Over(new(net.Dialer).DialContext)(ctx, network, addr)
}

// Over returns a Dialer that takes the connections of dial through n.
// Connecting itself is not delayed.
func (n *Network) Over(dial Dialer) Dialer {
	return func(ctx context.Context, network, addr string) (net.Conn, error) {
		server, err := dial(ctx, network, addr)
		if err != nil {
			return nil, err
		}
		c := &conn{Conn: server, network: n}
		c.replies, c.arrived = net.Pipe()
		// With a chunk in each, this holds more than 10 Gbit/s does in 50 ms.
		underWay := make(chan packet, 4096)
		go c.receive(underWay)
		go c.deliver(underWay)
		return c, nil
	}
}

// conn writes to the server itself, and reads from a pipe that gets the
// server's bytes when they are due.
type conn struct {
	net.Conn
	network          *Network
	replies, arrived net.Conn

	sending, receiving, delivering sleeper
}

type packet struct {
	data []byte
	due  time.Time
}

func (c *conn) receive(underWay chan<- packet) {
	defer close(underWay)
	buffer := make([]byte, chunkSize)
	for {
		n, err := c.Conn.Read(buffer)
		if n > 0 {
			start, end := c.network.down.book(n, c.network.BitsPerSecond)
			underWay <- packet{bytes.Clone(buffer[:n]), end.Add(c.network.RTT)}
			c.receiving.until(start)
		}
		if err != nil {
			return
		}
	}
}

func (c *conn) deliver(underWay <-chan packet) {
	defer c.arrived.Close()
	for p := range underWay {
		c.delivering.until(p.due)
		_, _ = c.arrived.Write(p.data) // it fails after Close, which ends receive too
	}
}

func (c *conn) Read(p []byte) (int, error) { return c.replies.Read(p) }

func (c *conn) Write(p []byte) (written int, err error) {
	if c.network.BitsPerSecond == 0 {
		return c.Conn.Write(p)
	}
	for written < len(p) && err == nil {
		n := min(len(p)-written, chunkSize)
		start, _ := c.network.up.book(n, c.network.BitsPerSecond)
		c.sending.until(start)
		n, err = c.Conn.Write(p[written : written+n])
		written += n
	}
	return written, err
}

func (c *conn) SetReadDeadline(t time.Time) error {
	_ = c.replies.SetReadDeadline(t) // it fails once the server has hung up, which Read reports
	return nil
}

func (c *conn) SetDeadline(t time.Time) error {
	return errors.Join(c.SetReadDeadline(t), c.SetWriteDeadline(t))
}

func (c *conn) Close() error {
	c.sending.close()
	c.receiving.close()
	c.delivering.close()
	return errors.Join(c.replies.Close(), c.Conn.Close())
}
