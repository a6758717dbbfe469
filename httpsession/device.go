package httpsession

import (
	"net"
	"net/http"
	"strings"

	"github.com/rollcall/rollcall/registry"
)

// maxDetail bounds each of a device's details, in bytes, so that no header can
// make a login too large to store.
const maxDetail = 256

func (m *Manager) device(r *http.Request) registry.Option {
	describe := m.cfg.Device
	if describe == nil {
		describe = peerDevice
	}
	d := describe(r)
	return registry.WithDevice(registry.Device{Name: clip(d.Name), UserAgent: clip(d.UserAgent), Address: clip(d.Address)})
}

func peerDevice(r *http.Request) registry.Device {
	address, _, err := net.SplitHostPort(r.RemoteAddr)
	if err != nil { // middleware that trusts a proxy leaves a bare address
		address = r.RemoteAddr
	}
	return registry.Device{UserAgent: r.UserAgent(), Address: address}
}

func clip(s string) string { return strings.ToValidUTF8(s[:min(len(s), maxDetail)], "") }
