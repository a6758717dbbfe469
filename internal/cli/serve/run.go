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
	sdkmetric "go.opentelemetry.io/otel/sdk/metric"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/metrics"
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
	if err := s.open(ctx, client); err != nil {
		return err
	}
	reader := sdkmetric.NewManualReader()
	if _, err := metrics.Attach(s.registry, metrics.Config{MeterProvider: sdkmetric.NewMeterProvider(sdkmetric.WithReader(reader))}); err != nil {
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

	// The first part that fails stops the others.
	running, stop := context.WithCancel(ctx)
	defer stop()
	var parts sync.WaitGroup
	failures := make([]error, len(s.receivers)+2)
	started := 0
	start := func(part func(context.Context) error) {
		failure := &failures[started]
		started++
		parts.Go(func() { *failure = part(running); stop() })
	}
	registered := make(chan struct{})
	start(s.httpServer(private, s.privateRoutes(s.ready(registered), scrape(reader))))
	for _, to := range s.receivers {
		listener := &expiry.Listener{
			Registry: s.registry, Logout: s.deliverTo(to),
			Concurrency: deliveriesAtOnce, Timeout: s.settings.webhookTimeout, ShutdownTimeout: shutdownTimeout,
		}
		start(listener.Run)
	}
	start(s.httpServer(forProxy, s.proxyRoutes()))
	close(registered)
	s.log.InfoContext(ctx, "serve: ready", "listen", forProxy.Addr().String(), "private_listen", private.Addr().String())
	<-running.Done()
	s.log.InfoContext(ctx, "serve: stopping")
	parts.Wait()
	s.log.InfoContext(ctx, "serve: stopped")
	return errors.Join(failures...)
}

// httpServer returns a function that serves on l until its context ends.
func (s *Server) httpServer(l net.Listener, routes http.Handler) func(context.Context) error {
	server := &http.Server{
		Handler: http.MaxBytesHandler(routes, maxBody), MaxHeaderBytes: maxHeader,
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
