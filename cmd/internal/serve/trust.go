package serve

import (
	"net/http"
	"net/netip"
	"strings"

	"github.com/rollcall/rollcall/registry"
)

const maxTrusted = 1000

// completeTrust fills in whose requests and whose headers are believed. It follows completeSites.
func (s *Server) completeTrust() error {
	cfg := s.settings
	s.ownPages = http.NewCrossOriginProtection()
	for _, st := range s.sites {
		_ = s.ownPages.AddTrustedOrigin(st.origin) // it has been checked
	}
	if len(cfg.origins) > maxTrusted || len(cfg.proxies) > maxTrusted {
		return badSetting("--trusted-origin and --trusted-proxy may each be given %d times", maxTrusted)
	}
	cfg.sessions.CrossOrigin = http.NewCrossOriginProtection()
	for _, origin := range append([]string{s.public.origin}, cfg.origins...) {
		if origin != "" && cfg.sessions.CrossOrigin.AddTrustedOrigin(strings.ToLower(strings.TrimSuffix(origin, "/"))) != nil {
			return badSetting("--trusted-origin takes a scheme and a host and no path, such as https://www.example.com")
		}
	}
	for _, network := range cfg.proxies {
		prefix, err := netip.ParsePrefix(network)
		if err != nil {
			return badSetting("--trusted-proxy takes a network, such as 10.0.0.0/8 or 10.1.2.3/32")
		}
		cfg.sessions.TrustedProxies = append(cfg.sessions.TrustedProxies, prefix)
	}
	if len(cfg.proxies) == 0 {
		cfg.sessions.Device = deviceBehindProxy
	}
	return nil
}

// deviceBehindProxy takes the address that the nearest proxy saw.
func deviceBehindProxy(r *http.Request) registry.Device {
	hops := strings.Join(r.Header.Values("X-Forwarded-For"), ",")
	return registry.Device{UserAgent: r.UserAgent(), Address: strings.TrimSpace(hops[strings.LastIndex(hops, ",")+1:])}
}
