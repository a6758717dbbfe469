package serve

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
)

const (
	maxHeader = 64 << 10 // bytes in a request's line and headers
	maxBody   = 64 << 10

	readTimeout = 10 * time.Second
	// idleTimeout outlasts the proxies' own, so that none sends a request on a closing connection.
	idleTimeout = 3 * time.Minute
	// shutdownTimeout ends before Docker's ten seconds do.
	shutdownTimeout = 8 * time.Second
)

// Run serves until ctx ends, lets requests and webhooks under way finish, and returns nil.
func (s *Server) Run(ctx context.Context, client redis.UniversalClient) error {
	if err := s.open(client); err != nil {
		return err
	}
	metrics, err := s.measure()
	if err != nil {
		return err
	}
	forProxy, err := net.Listen("tcp", s.settings.listen)
	if err != nil {
		return fmt.Errorf("--listen: %w", err)
	}
	defer forProxy.Close()
	private, err := net.Listen("tcp", s.settings.privateListen)
	if err != nil {
		return fmt.Errorf("--private-listen: %w", err)
	}
	defer private.Close()

	listeners, err := s.enrol(ctx)
	if err != nil {
		return err
	}
	parts := []func(context.Context) error{s.httpServer(forProxy, s.proxyRoutes()), s.httpServer(private, s.privateRoutes(metrics))}
	for _, l := range listeners {
		parts = append(parts, l.Run)
	}

	ctx, stop := context.WithCancel(ctx)
	defer stop()
	var running sync.WaitGroup
	failures := make([]error, len(parts))
	for i, part := range parts {
		running.Go(func() {
			failures[i] = part(ctx)
			stop() // a part that fails stops the others
		})
	}
	s.log.InfoContext(ctx, "serve: ready", "listen", forProxy.Addr().String(), "private_listen", private.Addr().String())
	for _, p := range s.settings.providers {
		running.Go(func() { s.checkProvider(ctx, p) })
	}
	<-ctx.Done()
	s.log.InfoContext(ctx, "serve: stopping")
	running.Wait()
	s.log.InfoContext(ctx, "serve: stopped")
	return errors.Join(failures...)
}

// httpServer returns a function that serves on l until its context ends.
func (s *Server) httpServer(l net.Listener, routes http.Handler) func(context.Context) error {
	server := &http.Server{
		Handler: routes, MaxHeaderBytes: maxHeader,
		ReadTimeout: readTimeout, WriteTimeout: time.Minute + s.settings.Registry.OpTimeout, IdleTimeout: idleTimeout,
		ErrorLog: slog.NewLogLogger(s.log.Handler(), slog.LevelError),
	}
	return func(ctx context.Context) error {
		failed := make(chan error, 1)
		go func() { failed <- server.Serve(l) }()
		defer server.Close()
		select {
		case err := <-failed:
			return err
		case <-ctx.Done():
		}
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), shutdownTimeout)
		defer cancel()
		if server.Shutdown(ctx) != nil {
			s.log.WarnContext(ctx, "serve: cut off the requests that were still under way", "after", shutdownTimeout)
		}
		return nil
	}
}
