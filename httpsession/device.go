package httpsession

import (
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"github.com/rollcall/rollcall/registry"
)

const (
	// maxDetail bounds each of a device's details, in bytes, so that no header can
	// make a login too large to store.
	maxDetail = 256
	// maxProxies is how many trusted proxies a request may have passed.
	maxProxies = 32
)

func (m *Manager) device(r *http.Request) registry.Option {
	d := registry.Device{UserAgent: r.UserAgent()}
	if m.cfg.Device != nil {
		d = m.cfg.Device(r)
	}
	if m.cfg.Device == nil || d.Address == "" && len(m.cfg.TrustedProxies) > 0 {
		d.Address = m.clientAddress(r)
	}
	return registry.WithDevice(registry.Device{Name: clip(d.Name), UserAgent: clip(d.UserAgent), Address: clip(d.Address)})
}

// clientAddress goes back along X-Forwarded-For for as long as a trusted proxy vouches for the next
// entry. Each proxy adds its peer at the end, so whatever a client has written comes before its own address.
func (m *Manager) clientAddress(r *http.Request) string {
	address := withoutPort(r.RemoteAddr)
	peer, _ := netip.ParseAddr(address)
	if address == "" || address == "@" { // a Unix socket
		peer = netip.AddrFrom4([4]byte{127, 0, 0, 1})
	}
	hops := strings.Join(r.Header.Values("X-Forwarded-For"), ",")
	for n := 0; n < maxProxies && m.isProxy(peer); n++ {
		last := strings.LastIndexByte(hops, ',')
		hop, err := netip.ParseAddr(withoutPort(strings.TrimSpace(hops[last+1:])))
		if err != nil {
			break
		}
		peer, hops = hop.Unmap().WithZone(""), hops[:max(last, 0)]
		address = peer.String()
	}
	return address
}

func (m *Manager) isProxy(peer netip.Addr) bool {
	return slices.ContainsFunc(m.cfg.TrustedProxies, func(p netip.Prefix) bool { return p.Contains(peer.Unmap().WithZone("")) })
}

func withoutPort(address string) string {
	if host, _, err := net.SplitHostPort(address); err == nil {
		return host
	}
	return strings.Trim(address, "[]")
}

func clip(s string) string { return strings.ToValidUTF8(s[:min(len(s), maxDetail)], "") }
