package httpsession_test

import (
	"net/http"
	"net/http/httptest"
	"testing"
	"unsafe"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// buffers lend strings as fasthttp does, which writes over them during and after a request.
// examples/fiber has the tests with the real one.
type buffers [][]byte

func (b *buffers) lend(s string) string {
	bytes := []byte(s)
	*b = append(*b, bytes)
	return unsafe.String(unsafe.SliceData(bytes), len(bytes))
}

func (b *buffers) reuse() {
	for _, bytes := range *b {
		clear(bytes)
	}
	*b = nil
}

func TestALoginKeepsNoBytesOfItsRequest(t *testing.T) {
	a, _ := onMiniredis(t, httpsession.Config{})
	var b buffers
	r := httptest.NewRequest(http.MethodPost, "/", nil)
	r.Header.Set("User-Agent", b.lend("Firefox"))
	r.RemoteAddr = b.lend("192.0.2.7:1234")
	c := assert.Must(a.Login(httptest.NewRecorder(), r, identity.Identity{UserID: b.lend("alice"), Roles: []string{b.lend("admins")}}))
	b.reuse()
	assert.Equal(t, "the user", c.Identity.UserID, "alice")
	assert.Equal(t, "the role", c.Identity.HasRole("admins"), true)
	assert.Equal(t, "the device", c.Device, registry.Device{UserAgent: "Firefox", Address: "192.0.2.7"})
}

func TestAVisitKeepsNoBytesOfItsHeaders(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	for name, cacheBytes := range map[string]int64{"no cache": 0, "near cache": 1 << 20} {
		for header, prefix := range map[string]string{"Cookie": userCookie + "=", "Authorization": "Bearer "} {
			t.Run(name+"/"+header, func(t *testing.T) {
				a := newApp(t, httpsession.Config{Bearer: true}, func(cfg registry.Config) *registry.Registry {
					cfg.CacheBytes = cacheBytes
					return assert.Must(registry.New(server.NewClient(t), cfg))
				})
				j, want := a.browser(alice)
				visit := func() {
					var b buffers
					r := httptest.NewRequest(http.MethodGet, "/", nil)
					r.Header.Set(header, b.lend(prefix+j[userCookie]))
					a.serve(r, func(w http.ResponseWriter, r *http.Request) {
						b.reuse()
						c, ok := registry.FromContext(r.Context())
						if !ok || c.ID != want.ID || assert.Must(a.Token(w, r)) != tokenIn(j) {
							t.Fatal("the conversation's ID or its token went with the header")
						}
					})
				}
				visit()
				if cacheBytes > 0 {
					testenv.Eventually(t, "an answer from memory", func() bool {
						before := server.Info("keyspace_hits")
						visit()
						return server.Info("keyspace_hits") == before
					})
				}
			})
		}
	}
}

func TestAGuardTrustsNoConversationThatItsManagerDidNotFind(t *testing.T) {
	a, _ := onMiniredis(t, httpsession.Config{})
	j, _ := a.browser(bob)
	_, admin := a.browser(alice)
	w := a.do(j, func(w http.ResponseWriter, r *http.Request) {
		r = r.WithContext(registry.NewContext(r.Context(), admin))
		assert.Equal(t, "after NewContext", whoIs(r), "alice")
		a.RequireRole("admins")(sayWho).ServeHTTP(w, r)
	})
	assert.Equal(t, "the status", w.Code, http.StatusForbidden)
}
