package serve

import (
	"net/http"
	"net/netip"
	"strings"

	"github.com/rollcall/rollcall/registry"
)

const maxTrusted = 1000

// completeTrust fills in whose requests and whose headers are believed. It follows completeLogin.
func (s *Settings) completeTrust() error {
	if len(s.origins) > maxTrusted || len(s.proxies) > maxTrusted {
		return badSetting("--trusted-origin and --trusted-proxy may each be given %d times", maxTrusted)
	}
	s.sessions.CrossOrigin = http.NewCrossOriginProtection()
	for _, origin := range append([]string{s.publicURL}, s.origins...) {
		if origin != "" && s.sessions.CrossOrigin.AddTrustedOrigin(strings.ToLower(strings.TrimSuffix(origin, "/"))) != nil {
			return badSetting("--trusted-origin takes a scheme and a host and no path, such as https://www.example.com")
		}
	}
	for _, network := range s.proxies {
		prefix, err := netip.ParsePrefix(network)
		if err != nil {
			return badSetting("--trusted-proxy takes a network, such as 10.0.0.0/8 or 10.1.2.3/32")
		}
		s.sessions.TrustedProxies = append(s.sessions.TrustedProxies, prefix)
	}
	if len(s.proxies) == 0 {
		s.sessions.Device = deviceBehindProxy
	}
	return nil
}

// deviceBehindProxy takes the address that the nearest proxy saw.
func deviceBehindProxy(r *http.Request) registry.Device {
	hops := strings.Join(r.Header.Values("X-Forwarded-For"), ",")
	return registry.Device{UserAgent: r.UserAgent(), Address: strings.TrimSpace(hops[strings.LastIndex(hops, ",")+1:])}
}
