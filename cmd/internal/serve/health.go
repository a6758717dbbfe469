package serve

import (
	"context"
	"io"
	"net/http"
)

func alive(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "ok\n") }

// ready need not ask about the groups: nothing is answered until they are enrolled.
func (s *Server) ready(w http.ResponseWriter, r *http.Request) {
	ctx, cancel := context.WithTimeout(r.Context(), s.settings.Registry.OpTimeout)
	defer cancel()
	if s.redis.Ping(ctx).Err() != nil {
		http.Error(w, "Redis does not answer", http.StatusServiceUnavailable)
		return
	}
	alive(w, r)
}
