//go:build linux

package serve

import (
	"bytes"
	"crypto/rand"
	"errors"
	"flag"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/oidctest"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/rigs/webtest"
)

var (
	benchUsers = flag.Int("users", 1000, "how many users the benchmark logs in on each side")
	benchTurn  = flag.Duration("turn", 5*time.Second, "how long the benchmark loads a side in each round")
	benchGOGC  = flag.String("gogc", "100", "the benchmark's GOGC, for serve and oauth2-proxy alike")
)

const (
	connections = 64
	rounds      = 3
	warmUps     = 8  // requests for each session before a turn, which fill the near cache
	gifBytes    = 43 // the body of nginx's empty_gif
)

// The frame and serve's subrequest are those of deploy/nginx, but every connection stays open.
const (
	nginxFrame = `pid nginx.pid; error_log stderr; events {}
http {
    access_log off; keepalive_requests 1000000000; proxy_http_version 1.1;
    client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp; uwsgi_temp_path temp; scgi_temp_path temp;
    map $request_method $rollcall_method { default GET; OPTIONS OPTIONS; }
    %s
}`
	nginxOpen    = `server { listen %s; location / { add_header User $cookie_user; empty_gif; } }`
	nginxGuarded = `
    upstream %[1]s { server %[2]s; keepalive %[3]d; keepalive_requests 1000000000; }
    server {
        listen %[4]s;
        location / { auth_request /.auth; %[5]s add_header User $user; add_header Rights $rights; empty_gif; }
        location ~ ^/(\.rollcall|oauth2)/ { proxy_pass http://%[1]s; proxy_set_header Host $http_host; }
        location = /.auth {
            internal; proxy_pass_request_body off;
            proxy_set_header Host $http_host; proxy_set_header Content-Length ""; proxy_set_header Connection "";
            %[6]s
        }
    }`
	serveRoute = `set $rollcall_conditions ""; auth_request_set $user $upstream_http_rollcall_user;
            auth_request_set $rights $upstream_http_rollcall_roles,$upstream_http_rollcall_memberships;`
	serveQuestion = `proxy_pass http://%s/auth?$rollcall_conditions; proxy_method $rollcall_method;
            proxy_buffer_size 64k; proxy_buffers 4 64k;
            proxy_set_header Upgrade $http_upgrade; proxy_set_header X-Forwarded-Method $request_method;
            proxy_set_header X-Forwarded-Host $http_host; proxy_set_header X-Forwarded-Uri $request_uri;`
	oauth2Route    = `auth_request_set $user $upstream_http_x_auth_request_user; auth_request_set $rights $upstream_http_x_auth_request_groups;`
	oauth2Question = `proxy_pass http://%s/oauth2/auth;`
)

// side is one server block of nginx, and the process that it asks.
type side struct {
	name, front, nginx string
	process            *testenv.Process // nil for the sides that check nothing
	loginPath, rights  string
	claims             map[string]any
	requests, answers  [][]byte             // for each user, a request and the line that its response must have
	figures            map[string][]float64 // for each unit, one a round
}

// BenchmarkAgainstOAuth2Proxy compares serve with oauth2-proxy and its Redis store, behind one nginx and on one Redis.
// The sides take turns, and each figure is the median of the rounds. Run it with -benchtime 1x, and -v to see a skip.
func BenchmarkAgainstOAuth2Proxy(b *testing.B) {
	nginx, oauth2Proxy := testenv.Program(b, "nginx"), testenv.Program(b, "oauth2-proxy")
	redis, provider := redistest.Start(b), oidctest.Start(b)
	open := &side{name: "no-auth", front: testenv.FreeAddress(b)}
	open.nginx = fmt.Sprintf(nginxOpen, open.front)
	rival := oauth2Side(b, oauth2Proxy, redis, provider)
	sides := []*side{open, emptySide(b), rival, serveSide(b, "serve", redis, provider), serveSide(b, "cached", redis, provider, "--cache-bytes", "67108864")}

	cmd, servers := exec.Command(nginx, proxies["nginx"]...), ""
	for _, s := range sides {
		servers += s.nginx
	}
	cmd.Dir = b.TempDir()
	assert.OK(b, os.WriteFile(filepath.Join(cmd.Dir, "nginx.conf"), fmt.Appendf(nil, nginxFrame, servers), 0o600))
	await(b, testenv.Start(b, cmd), "http://"+open.front+"/", http.StatusOK)
	for _, s := range sides {
		if s.figures = map[string][]float64{}; s.process != nil {
			webtest.Send(b, http.MethodGet, "http://"+s.front, "").Want(http.StatusUnauthorized, "")
		}
	}
	for i := range *benchUsers {
		for _, s := range sides { // in turns, or the provider forgets the clients that wait
			s.logIn(b, provider, fmt.Sprintf("user%04d", i))
		}
	}

	redisPid := assert.Must(strconv.Atoi(redis.Info("process_id")))
	totals := func(s *side) map[string]float64 {
		if s.process == nil {
			return nil
		}
		commands := assert.Must(strconv.ParseFloat(redis.Info("total_commands_processed"), 64))
		return map[string]float64{"auth-µs/req": cpuMicros(s.process.Pid()), "redis-µs/req": cpuMicros(redisPid), "redis-cmds/req": commands}
	}
	for round := range rounds {
		for i := range sides {
			s := sides[(round+i)%len(sides)]
			s.load(b, func(sent int) bool { return sent < warmUps*len(s.requests) })
			before, start := totals(s), time.Now()
			n := s.load(b, func(int) bool { return time.Since(start) < *benchTurn })
			s.figures["req/s"] = append(s.figures["req/s"], n/time.Since(start).Seconds())
			for unit, after := range totals(s) {
				s.figures[unit] = append(s.figures[unit], (after-before[unit])/n)
			}
		}
	}

	b.ReportMetric(0, "ns/op")
	for _, s := range sides {
		b.Logf("%s, req/s in each round: %.0f", s.name, s.figures["req/s"])
		if s != rival {
			for round, rate := range s.figures["req/s"] {
				s.figures["ratio"] = append(s.figures["ratio"], rate/rival.figures["req/s"][round])
			}
		}
		for unit, values := range s.figures {
			b.ReportMetric(slices.Sorted(slices.Values(values))[rounds/2], s.name+":"+unit)
		}
	}
}

// emptySide has nginx ask a Go server that believes the cookie. Nothing built on net/http can be faster.
func emptySide(b *testing.B) *side {
	const name = "empty-handler"
	front, server := testenv.FreeAddress(b), httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Rollcall-User", strings.TrimPrefix(r.Header.Get("Cookie"), "user="))
	}))
	b.Cleanup(server.Close)
	return &side{name: name, front: front, nginx: fmt.Sprintf(nginxGuarded, name, server.Listener.Addr(), connections, front, serveRoute, fmt.Sprintf(serveQuestion, name))}
}

func serveSide(b *testing.B, name string, redis *redistest.Server, provider *oidctest.Provider, more ...string) *side {
	front := testenv.FreeAddress(b)
	env, args := withProvider(b, provider, "http://"+front)
	r := startServe(b, redis, append(env, "GOGC="+*benchGOGC), slices.Concat(args, more, []string{"--prefix", name})...)
	return &side{
		name: name, front: front, process: r.Process, loginPath: "/.rollcall/login",
		nginx:  fmt.Sprintf(nginxGuarded, name, r.listen, connections, front, serveRoute, fmt.Sprintf(serveQuestion, name)),
		claims: map[string]any{"roles": []string{"admins", "staff"}, "groups": []string{"europe", "sales", "support"}},
		rights: "admins,staff,member:%2Feurope,member:%2Fsales,member:%2Fsupport",
	}
}

func oauth2Side(b *testing.B, program string, redis *redistest.Server, provider *oidctest.Provider) *side {
	const name = "oauth2-proxy"
	front, listen := testenv.FreeAddress(b), testenv.FreeAddress(b)
	callback := "http://" + front + "/oauth2/callback"
	id, secret := provider.AddClient(b, oidctest.Client{RedirectURL: callback, NoSessionID: true, NoAuthTime: true})
	// --session-cookie-minimal is left out, since the Redis store ignores it.
	cmd := exec.Command(program, "--http-address="+listen, "--redirect-url="+callback, "--cookie-secure=false", "--email-domain=*",
		"--provider=oidc", "--oidc-issuer-url="+provider.Issuer, "--client-id="+id, "--code-challenge-method=S256",
		"--scope=openid", "--oidc-email-claim=sub", "--skip-claims-from-profile-url", // the smallest session, as each request decrypts it
		"--session-store-type=redis", fmt.Sprint("--redis-connection-url=", redis.URL(), "?pool_size=", connections),
		"--cookie-refresh=0", "--request-logging=false", "--auth-logging=false",
		"--set-xauthrequest", "--pass-basic-auth=false", "--pass-user-headers=false") // only the response's headers reach nginx
	cmd.Env = []string{"OAUTH2_PROXY_CLIENT_SECRET=" + secret, "OAUTH2_PROXY_COOKIE_SECRET=" + rand.Text()[:16], "GOGC=" + *benchGOGC}
	p := testenv.Start(b, cmd)
	await(b, p, "http://"+listen+"/ready", http.StatusOK)
	// It has no roles, so they come as groups, spelt as its Keycloak provider does.
	groups := []string{"role:admins", "role:staff", "europe", "sales", "support"}
	return &side{
		name: name, front: front, process: p, loginPath: "/oauth2/start",
		nginx:  fmt.Sprintf(nginxGuarded, name, listen, connections, front, oauth2Route, fmt.Sprintf(oauth2Question, name)),
		claims: map[string]any{"groups": groups}, rights: strings.Join(groups, ","),
	}
}

// logIn takes a user through the provider, and renders that user's request.
func (s *side) logIn(b *testing.B, provider *oidctest.Provider, name string) {
	cookie := "user=" + name
	if s.process != nil {
		provider.AddAccount(b, oidctest.Account{Subject: name, Claims: s.claims})
		browser := webtest.NewBrowser(b)
		page := browser.Submit(browser.Get("http://"+s.front+s.loginPath), oidctest.SignIn(name)).Want(http.StatusOK, "GIF")
		assert.Equal(b, "the roles and groups", page.Header.Get("Rights"), s.rights)
		// The provider's cookies are in the jar too, as it has the same host.
		for _, c := range browser.Client.Jar.Cookies(page.URL) {
			if c.Name == "rollcall" || c.Name == "_oauth2_proxy" {
				cookie = c.String()
			}
		}
	}
	s.requests = append(s.requests, fmt.Appendf(nil, "GET / HTTP/1.1\r\nHost: %s\r\nCookie: %s\r\n\r\n", s.front, cookie))
	s.answers = append(s.answers, fmt.Appendf(nil, "\r\nUser: %s\r\n", name))
}

// load sends each user's request in turn for as long as more says so, and returns how many were answered.
func (s *side) load(b *testing.B, more func(sent int) bool) float64 {
	var next, answered atomic.Int64
	var wg sync.WaitGroup
	errs := make([]error, connections)
	for i := range errs {
		conn, err := net.Dial("tcp", s.front)
		assert.OK(b, err)
		assert.OK(b, conn.SetDeadline(time.Now().Add(*benchTurn+testenv.Patience)))
		wg.Go(func() {
			defer conn.Close()
			for buf := make([]byte, 4096); errs[i] == nil; answered.Add(1) {
				sent := int(next.Add(1) - 1)
				if !more(sent) {
					return
				}
				errs[i] = exchange(conn, buf, s.requests[sent%len(s.requests)], s.answers[sent%len(s.answers)])
			}
		})
	}
	wg.Wait()
	if err := errors.Join(errs...); err != nil {
		b.Fatalf("%s: %.1000v", s.name, err)
	}
	return float64(answered.Load())
}

// exchange sends a request and reads its response, which must be a 200 with the line want.
func exchange(conn net.Conn, buf, request, want []byte) error {
	_, err := conn.Write(request)
	for size := 0; err == nil; {
		var n int
		n, err = io.ReadAtLeast(conn, buf[size:], 1)
		size += n
		_, body, whole := bytes.Cut(buf[:size], []byte("\r\n\r\n"))
		if whole && (!bytes.HasPrefix(buf, []byte("HTTP/1.1 200 ")) || !bytes.Contains(buf[:size], want)) {
			return fmt.Errorf("want 200 with %q, got %q", want, buf[:size])
		} else if len(body) >= gifBytes {
			return nil
		}
	}
	return fmt.Errorf("no whole response: %w", err)
}

// cpuMicros returns a process's user and system time so far, which Linux gives in hundredths of a second.
func cpuMicros(pid int) float64 {
	stat := string(assert.Must(os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))))
	fields := strings.Fields(stat[strings.LastIndex(stat, ")")+1:])
	return float64(assert.Must(strconv.Atoi(fields[11]))+assert.Must(strconv.Atoi(fields[12]))) * 1e4
}
