package serve

import (
	"context"
	"errors"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/openid"
	"github.com/rollcall/rollcall/registry"
)

// These are the listener groups of --log-logouts, and of the providers.
const logGroup, loginGroup = "serve-log", "serve-login"

// listener is an [expiry.Listener], or the history.
type listener interface {
	Enrol(context.Context) error
	Run(context.Context) error
}

// enrol returns a listener for each group, once every end from now on waits for them all.
func (s *Server) enrol(ctx context.Context) ([]listener, error) {
	var listeners []listener
	add := func(group string, logout func(context.Context, registry.Ended) error) {
		listeners = append(listeners, &expiry.Listener{
			Registry: s.registry, Group: group, Logout: logout,
			Concurrency: deliveriesAtOnce, Timeout: s.settings.webhookTimeout, ShutdownTimeout: shutdownTimeout,
		})
	}
	for _, to := range s.receivers {
		add(to.name, s.deliverTo(to))
	}
	if s.settings.logLogouts {
		add(logGroup, s.logLogout)
	}
	if len(s.settings.providers) > 0 {
		add(loginGroup, func(ctx context.Context, e registry.Ended) error {
			errs := []error{openid.RememberRevocation(ctx, s.registry, e)}
			for _, p := range s.settings.providers {
				errs = append(errs, p.client.RevokeTokens(ctx, e))
			}
			return errors.Join(errs...)
		})
	}
	if s.history != nil {
		listeners = append(listeners, s.history)
	}
	for _, l := range listeners {
		if err := l.Enrol(ctx); err != nil {
			return nil, err
		}
	}
	return listeners, nil
}

func (s *Server) logLogout(ctx context.Context, e registry.Ended) error {
	s.log.InfoContext(ctx, "serve: logout", "user", e.Identity.UserID, "conversation", string(e.ID), "reason", string(e.Reason),
		"by", e.Cause.By, "note", e.Cause.Note)
	return nil
}
