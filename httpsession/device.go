package httpsession

import (
	"context"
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

// Device describes a request's client as a login would record it.
func (m *Manager) Device(r *http.Request) registry.Device { return clipped(m.describe(r)) }

func (m *Manager) device(r *http.Request) registry.Option { return registry.WithDevice(m.Device(r)) }

func (m *Manager) describe(r *http.Request) (d registry.Device) {
	if m.cfg.Device != nil {
		d = m.cfg.Device(r)
	} else if agent := r.Header["User-Agent"]; len(agent) > 0 { // quicker than r.UserAgent
		d.UserAgent = agent[0]
	}
	if m.cfg.Device == nil || d.Address == "" && len(m.cfg.TrustedProxies) > 0 {
		d.Address = m.clientAddress(r)
	}
	return d
}

// describeLater is describe for a request after the login.
func (m *Manager) describeLater(r *http.Request) registry.Device {
	if m.cfg.Device != nil { // it may read a form, and the body is the handler's
		r = r.WithContext(r.Context())
		r.Body = http.NoBody
	}
	return m.describe(r)
}

func (m *Manager) addressOf(r *http.Request) string { return clip(m.describeLater(r).Address) }

// recordUse adds the client to the trail of a user's conversation, if it is new there.
func (m *Manager) recordUse(r *http.Request, c *registry.Conversation) error {
	if c.Anonymous() {
		return nil
	}
	d := m.describeLater(r)
	if d.Address == c.Device.Address && d.UserAgent == c.Device.UserAgent || d == (registry.Device{}) {
		return nil
	}
	err := c.UsedFrom(r.Context(), clipped(d))
	if err != nil && hungUp(r) { // the handler runs all the same
		err = c.UsedFrom(context.WithoutCancel(r.Context()), clipped(d))
	}
	return err
}

// clientAddress goes back along X-Forwarded-For for as long as a trusted proxy vouches for the next
// entry. Each proxy adds its peer at the end, so whatever a client has written comes before its own address.
func (m *Manager) clientAddress(r *http.Request) string {
	address := withoutPort(r.RemoteAddr)
	if len(m.cfg.TrustedProxies) == 0 {
		return address
	}
	peer := peerOf(address)
	hops := strings.Join(r.Header["X-Forwarded-For"], ",")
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

func peerOf(address string) netip.Addr {
	if address == "" || address == "@" { // a Unix socket
		return netip.AddrFrom4([4]byte{127, 0, 0, 1})
	}
	peer, _ := netip.ParseAddr(address)
	return peer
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

func clipped(d registry.Device) registry.Device {
	return registry.Device{Name: clip(d.Name), UserAgent: clip(d.UserAgent), Address: clip(d.Address)}
}

func clip(s string) string { return strings.ToValidUTF8(s[:min(len(s), maxDetail)], "") }
