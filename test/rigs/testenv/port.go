package testenv

import (
	"fmt"
	"math/rand/v2"
	"net"
	"sync"
	"testing"
)

// Ports and their Cluster bus ports both lie below 32768, where the kernel
// starts to pick ports for outgoing connections.
const (
	firstPort = 12000
	busOffset = 10000
)

// forking keeps probes apart from forks: until it has called exec, a child
// holds a copy of a probe's socket, and with it the port.
var forking sync.RWMutex

// FreeAddress returns a loopback address with a [FreePort].
func FreeAddress(t testing.TB) string {
	t.Helper()
	return fmt.Sprint("127.0.0.1:", FreePort(t))
}

// Listens reports whether a server accepts connections at the address.
func Listens(address string) bool {
	conn, err := net.Dial("tcp", address)
	return err == nil && conn.Close() == nil
}

// FreePort reserves a loopback TCP port until the test ends. The port 10000
// above it, which Redis Cluster takes for its bus, is reserved too.
//
// The reservation is the UDP port of the same number. It holds against other
// test processes, also while the test's server is down for a restart.
func FreePort(t testing.TB) int {
	t.Helper()
	forking.Lock()
	defer forking.Unlock()
	loopback := net.IPv4(127, 0, 0, 1)
	free := func(port int) bool {
		l, err := net.ListenTCP("tcp4", &net.TCPAddr{IP: loopback, Port: port})
		return err == nil && l.Close() == nil
	}
	for range 1000 {
		port := firstPort + rand.IntN(busOffset)
		reservation, err := net.ListenUDP("udp4", &net.UDPAddr{IP: loopback, Port: port})
		if err != nil {
			continue
		}
		if free(port) && free(port+busOffset) {
			t.Cleanup(func() { _ = reservation.Close() })
			return port
		}
		_ = reservation.Close()
	}
	t.Fatal("found no free port on loopback")
	return 0
}
