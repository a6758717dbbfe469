package httpsession_test

import (
	"net/http"
	"net/http/httptest"
	"net/netip"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
)

func TestADevicesAddressIsTheClientsAndCannotBeForged(t *testing.T) {
	proxies := []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8"), netip.MustParsePrefix("fd00::/8"), netip.MustParsePrefix("127.0.0.1/32")}
	address := func(cfg httpsession.Config, peer string, forwarded ...string) string {
		a, _ := onMiniredis(t, cfg)
		r := httptest.NewRequest(http.MethodPost, "/", nil)
		r.RemoteAddr, r.Header["X-Forwarded-For"] = peer, forwarded
		return assert.Must(a.Login(httptest.NewRecorder(), r, alice)).Device.Address
	}
	for _, c := range []struct{ peer, forwarded, want string }{
		{"203.0.113.7:1", "198.51.100.1", "203.0.113.7"},
		{"10.0.0.1:1", "203.0.113.7", "203.0.113.7"},
		{"10.0.0.1:1", "198.51.100.1, 10.9.9.9, 203.0.113.7,10.0.0.2", "203.0.113.7"},
		{"10.0.0.1:1", "198.51.100.1\n203.0.113.7:4711", "203.0.113.7"},
		{"[::ffff:10.0.0.1]:1", "::ffff:203.0.113.7", "203.0.113.7"},
		{"[fd00::1%eth0]:1", "[2001:DB8::1]:443", "2001:db8::1"},
		{"10.0.0.1:1", "fe80::1%<script>", "fe80::1"},
		{"@", "203.0.113.7", "203.0.113.7"},
		{"10.0.0.1:1", "", "10.0.0.1"},
		{"10.0.0.1:1", "198.51.100.1, unknown, 10.0.0.2", "10.0.0.2"},
		{"10.0.0.1:1", "198.51.100.1" + strings.Repeat(",10.0.0.2", 1000), "10.0.0.2"},
	} {
		assert.Equal(t, c.forwarded, address(httpsession.Config{TrustedProxies: proxies}, c.peer, strings.Split(c.forwarded, "\n")...), c.want)
	}
	assert.Equal(t, "by default", address(httpsession.Config{}, "10.0.0.1:1", "203.0.113.7"), "10.0.0.1")
	named := httpsession.Config{TrustedProxies: proxies, Device: func(*http.Request) registry.Device { return registry.Device{Name: "kiosk"} }}
	assert.Equal(t, "beside a Device function", address(named, "10.0.0.1:1", "203.0.113.7"), "203.0.113.7")

	a, _ := onMiniredis(t, httpsession.Config{})
	for _, bad := range []netip.Prefix{{}, netip.MustParsePrefix("0.0.0.0/0"), netip.MustParsePrefix("::ffff:10.0.0.0/104")} {
		_, err := httpsession.New(a.reg, httpsession.Config{TrustedProxies: []netip.Prefix{bad}})
		assert.Equal(t, "New refuses "+bad.String(), err != nil && strings.Contains(err.Error(), "TrustedProxies"), true)
	}
}
