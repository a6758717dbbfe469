package httpsession_test

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rollcall/rollcall/httpsession"
	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

func TestForwardAuthAnswersWithAStatusAndNeverRedirects(t *testing.T) {
	onBoth(t, httpsession.Config{LoginURL: "/login"}, func(t *testing.T, a *app) {
		h := a.ForwardAuth(func(who identity.Identity) bool { return who.HasRole("admins") })
		anonymous := webtest.Jar{}
		a.do(anonymous, a.startCart)
		member, _ := a.browser(bob)
		admin, c := a.browser(alice, brief)
		answer := func(h http.Handler, j webtest.Jar) string {
			w := webtest.Serve(h, j.Request("/"))
			assert.Equal(t, "caching", w.Header().Get("Cache-Control"), "no-store")
			return fmt.Sprintf("%d %q %q", w.Code, w.Header()["Rollcall-User"], w.Header()["Rollcall-Roles"])
		}
		a.pass(1100 * time.Millisecond)
		assert.Equal(t, "visitor", answer(h, webtest.Jar{}), `401 [] []`)
		assert.Equal(t, "anonymous", answer(a.ForwardAuth(nil), anonymous), `401 [] []`)
		assert.Equal(t, "refused", answer(h, member), `403 [] []`)
		assert.Equal(t, "no roles", answer(a.ForwardAuth(nil), member), `200 ["bob"] [""]`)
		assert.Equal(t, "admin", answer(h, admin), `200 ["alice"] ["admins"]`)
		assert.Equal(t, "renewed", a.renewed(c), true)
	})
}

func TestForwardAuthHeadersDecodeToWhatWasStored(t *testing.T) {
	a, _ := onMiniredis(t, httpsession.Config{})
	texts := []string{"a@example.com", "user,admins", " a b ", "a+b", "%40", "%2C", "Zoë", "a\r\nRollcall-User: root", `"`}
	for b := range 256 {
		texts = append(texts, string([]byte{byte(b)}))
	}
	j, _ := a.browser(identity.Identity{UserID: strings.Join(texts, ""), Roles: append([]string{""}, texts...)})
	h := webtest.Serve(a.ForwardAuth(nil), j.Request("/")).Header()
	fields := append([]string{h.Get("Rollcall-User")}, strings.Split(h.Get("Rollcall-Roles"), ",")...)
	assert.Equal(t, "an address", fields[1], "a@example.com")

	documented := regexp.MustCompile(`^([A-Za-z0-9._~@-]|%[0-9A-F]{2})+$`)
	for _, decode := range []func(string) (string, error){url.PathUnescape, url.QueryUnescape} {
		var decoded []string
		for _, field := range fields {
			assert.Equal(t, field, documented.MatchString(field), true)
			decoded = append(decoded, assert.Must(decode(field)))
		}
		if !slices.Equal(decoded, append([]string{strings.Join(texts, "")}, texts...)) {
			t.Errorf("decoded %q", decoded)
		}
	}
}

func TestForwardAuthMembershipsDecodeToWhatWasStored(t *testing.T) {
	a, _ := onMiniredis(t, httpsession.Config{})
	header := func(memberships ...identity.Membership) []string {
		j, _ := a.browser(identity.Identity{UserID: "alice", Memberships: memberships})
		return webtest.Serve(a.ForwardAuth(nil), j.Request("/")).Header()["Rollcall-Memberships"]
	}
	assert.Equal(t, "none", fmt.Sprintf("%q", header()), `[""]`)
	assert.Equal(t, "one", header(identity.Membership{Type: "manager", Group: "/sales"})[0], "manager:%2Fsales")

	stored := []identity.Membership{{Type: "*", Group: "/a,owner:/b"}, {Type: "a:b", Group: "c"}, {Type: "", Group: "%3A\r\n"}}
	for b := range 256 {
		stored = append(stored, identity.Membership{Type: string([]byte{byte(b)}), Group: string([]byte{byte(b)})})
	}
	var decoded []identity.Membership
	for field := range strings.SplitSeq(header(stored...)[0], ",") {
		parts := strings.Split(field, ":")
		assert.Equal(t, "parts of "+field, len(parts), 2)
		decoded = append(decoded, identity.Membership{Type: assert.Must(url.QueryUnescape(parts[0])), Group: assert.Must(url.PathUnescape(parts[1]))})
	}
	if !slices.Equal(decoded, stored) {
		t.Errorf("decoded %q", decoded)
	}
}

// startNginx runs the configuration that docs/http.md shows.
func startNginx(t *testing.T, auth, backend string) string {
	program := testenv.Program(t, "nginx")
	_, locations, _ := strings.Cut(string(assert.Must(os.ReadFile("../docs/http.md"))), "```nginx\n")
	locations, _, _ = strings.Cut(locations, "```")
	locations = strings.NewReplacer("http://127.0.0.1:8080", auth, "http://127.0.0.1:9000", backend).Replace(locations)
	if strings.Count(locations, "proxy_pass ") != strings.Count(locations, auth)+strings.Count(locations, backend) || locations == "" {
		t.Fatalf("the configuration names a server that is not this test's:\n%s", locations)
	}
	dir, address := t.TempDir(), fmt.Sprint("127.0.0.1:", testenv.FreePort(t))
	assert.Check(os.WriteFile(filepath.Join(dir, "nginx.conf"), fmt.Appendf(nil, `
		daemon off; master_process off; pid nginx.pid; error_log stderr;
		events {}
		http {
			access_log off;
			client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp; uwsgi_temp_path temp; scgi_temp_path temp;
			server { listen %s; %s }
		}`, address, locations), 0o600))
	process := testenv.Start(t, exec.Command(program, "-p", dir, "-c", "nginx.conf", "-e", "stderr"))
	testenv.Eventually(t, "nginx", func() bool {
		if process.Exited() {
			t.Fatal(process.Output())
		}
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	})
	return "http://" + address
}

func TestBehindNginxForgedHeadersNeverReachTheApp(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	a := onRedis(t, httpsession.Config{}, server)
	mux := http.NewServeMux()
	mux.Handle("/auth", a.ForwardAuth(func(who identity.Identity) bool { return who.UserID != "mallory" }))
	auth := httptest.NewServer(mux)
	defer auth.Close()
	backend := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if all := fmt.Sprint(r.Header); strings.Contains(all, "forged") {
			t.Errorf("the app got %s", all)
		}
		fmt.Fprintf(w, "%q %q %q %s", r.Header["Rollcall-User"], r.Header["Rollcall-Roles"], r.Header["Rollcall-Conversation"], assert.Must(io.ReadAll(r.Body)))
	}))
	defer backend.Close()
	front := startNginx(t, auth.URL, backend.URL)

	post := func(path string, j webtest.Jar) string {
		r := assert.Must(http.NewRequestWithContext(testenv.Context(t), http.MethodPost, front+path, strings.NewReader("form")))
		r.Header = j.Request("/").Header
		for _, name := range []string{"Rollcall-User", "rollcall-user", "Rollcall_User", "Rollcall.User", "ROLLCALL-ROLES", "Rollcall_Roles", "Rollcall-Memberships", "Rollcall-Conversation", "Rollcall-Actor"} {
			r.Header[name] = []string{"forged", "forged"}
		}
		resp, err := http.DefaultClient.Do(r)
		assert.Check(err)
		defer resp.Body.Close()
		if resp.StatusCode != http.StatusOK {
			return fmt.Sprint(resp.StatusCode)
		}
		return string(assert.Must(io.ReadAll(resp.Body)))
	}
	zoe, zoeConversation := a.browser(identity.Identity{UserID: "Zoë", Roles: []string{"night shift", "a,b"}})
	member, c := a.browser(bob)
	refused, _ := a.browser(identity.Identity{UserID: "mallory"})
	many, _ := a.browser(identity.Identity{UserID: "many", Roles: slices.Repeat([]string{"some-role"}, 600)})
	assert.Equal(t, "visitor", post("/", webtest.Jar{}), "401")
	assert.Equal(t, "refused", post("/", refused), "403")
	assert.Equal(t, "with roles", post("/", zoe), fmt.Sprintf(`["Zo%%C3%%AB"] ["night%%20shift,a%%2Cb"] [%q] form`, zoeConversation.ID))
	assert.Equal(t, "without roles", post("/", member), fmt.Sprintf(`["bob"] [] [%q] form`, c.ID))
	assert.Equal(t, "many roles", strings.Count(post("/", many), "some-role"), 600)
	assert.Equal(t, "the check itself", post("/.rollcall", member), "404")

	assert.Check(a.other.End(t.Context(), c.ID))
	assert.Equal(t, "after logout", post("/", member), "401")
	assert.Check(server.Admin().Do(t.Context(), "acl", "setuser", "default", "-hgetall").Err())
	assert.Equal(t, "when Redis refuses", post("/", zoe), "503")
}
