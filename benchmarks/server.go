package main

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"time"

	"github.com/rollcall/rollcall/internal/link"
)

// startRedis starts the installed redis-server with its default settings, on
// loopback and in a directory of its own.
func startRedis(ctx context.Context) (addr string, stop func(), _ error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", nil, err
	}
	addr = l.Addr().String()
	_, port, _ := net.SplitHostPort(addr)
	dir, err := os.MkdirTemp("", "rollcall-benchmarks")
	if err = errors.Join(err, l.Close()); err != nil {
		return "", nil, err
	}
	cmd := exec.Command("redis-server", "--bind", "127.0.0.1", "--port", port, "--dir", dir)
	if err := cmd.Start(); err != nil {
		return "", nil, errors.Join(err, os.Remove(dir))
	}
	stop = func() {
		_ = cmd.Process.Kill()
		_ = cmd.Wait()
		_ = os.RemoveAll(dir)
	}
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	for link.Sleep(ctx, 20*time.Millisecond) {
		if conn, err := net.Dial("tcp", addr); err == nil {
			return addr, stop, conn.Close()
		}
	}
	stop()
	return "", nil, fmt.Errorf("redis-server did not start: %w", ctx.Err())
}
