package serve

import (
	"context"
	"io"
	"net/http"
)

func alive(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "ok\n") }

// ready says yes once registered is closed, for as long as Redis answers.
func (s *Server) ready(registered <-chan struct{}) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		select {
		case <-registered:
		default:
			http.Error(w, "the webhooks' groups are not registered yet", http.StatusServiceUnavailable)
			return
		}
		ctx, cancel := context.WithTimeout(r.Context(), s.settings.Registry.OpTimeout)
		defer cancel()
		if s.redis.Ping(ctx).Err() != nil {
			http.Error(w, "Redis does not answer", http.StatusServiceUnavailable)
			return
		}
		alive(w, r)
	}
}
