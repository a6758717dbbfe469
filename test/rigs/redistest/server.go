package redistest

import (
	"context"
	"crypto/tls"
	"net"
	"net/url"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/test/rigs/testenv"
)

const host = "127.0.0.1"

// Server is one Redis process.
type Server struct {
	owner    testing.TB // the server ends with it
	program  string
	args     []string
	port     string
	dir      string
	password string
	tls      *tls.Config
	admin    *redis.Client

	process atomic.Pointer[testenv.Process]
	paused  atomic.Bool
}

// Start starts a server with no persistence and no notifications. args, such
// as "--appendonly", "yes", override that. Clients and URL use the password of
// a "--requirepass" among them.
func Start(t testing.TB, args ...string) *Server {
	t.Helper()
	s := newServer(t)
	s.configure(args)
	s.run(t)
	return s
}

func newServer(t testing.TB) *Server {
	t.Helper()
	return &Server{owner: t, program: program(t), port: strconv.Itoa(testenv.FreePort(t)), dir: t.TempDir()}
}

func (s *Server) configure(args []string) {
	s.args = append([]string{
		"--bind", host, "--port", s.port, "--dir", s.dir, "--save", "",
		"--repl-diskless-sync", "no", // which would wait five seconds for more replicas
	}, args...)
	if i := slices.Index(args, "--requirepass"); i >= 0 {
		s.password = args[i+1]
		s.args = append(s.args, "--masterauth", s.password)
	}
}

// run starts the process and waits until it answers.
func (s *Server) run(t testing.TB) {
	t.Helper()
	if s.admin == nil {
		opts := s.Options().Simple()
		opts.ReadTimeout = testenv.Patience
		s.admin = redis.NewClient(opts)
		s.owner.Cleanup(func() { _ = s.admin.Close() })
	}
	cmd := exec.Command(s.program, s.args...)
	cmd.Dir = s.dir
	process := testenv.Start(s.owner, cmd)
	s.process.Store(process)
	s.paused.Store(false)
	testenv.Eventually(t, "Redis to answer at "+s.Addr(), func() bool {
		if process.Exited() {
			t.Fatalf("%s %q exited:\n%s", s.program, s.args, process.Output())
		}
		// Dialling first spares go-redis's slow retries and their log lines.
		conn, err := net.Dial("tcp", s.Addr())
		if err != nil {
			return false
		}
		_ = conn.Close()
		err = s.admin.Ping(context.Background()).Err()
		return err == nil || redis.IsAuthError(err) || redis.IsPermissionError(err)
	})
}

// Addr returns host:port.
func (s *Server) Addr() string { return net.JoinHostPort(host, s.port) }

// Dir returns the directory that holds the server's dump and append-only files.
func (s *Server) Dir() string { return s.dir }

// Log returns what the server has logged since it last started.
func (s *Server) Log() string { return s.process.Load().Output() }

// Admin returns a client for the test's own commands. Do not close it.
func (s *Server) Admin() *redis.Client { return s.admin }

// URL implements [Deployment].
func (s *Server) URL() string {
	u := url.URL{Scheme: "redis", Host: s.Addr(), User: s.userinfo()}
	if s.tls != nil {
		u.Scheme = "rediss"
	}
	return u.String()
}

func (s *Server) userinfo() *url.Userinfo {
	if s.password == "" {
		return nil
	}
	return url.UserPassword("", s.password)
}

// Options implements [Deployment].
func (s *Server) Options() *redis.UniversalOptions {
	return &redis.UniversalOptions{Addrs: []string{s.Addr()}, Password: s.password, TLSConfig: s.tls.Clone()}
}

// NewClient implements [Deployment]. The client is a *redis.Client.
func (s *Server) NewClient(t testing.TB) redis.UniversalClient { return NewClient(t, s.Options()) }

// Masters implements [Deployment].
func (s *Server) Masters(testing.TB) []*Server { return []*Server{s} }

// Kill ends the server as kill -9 does.
func (s *Server) Kill() { s.process.Load().Kill() }

// Restart kills the server if it still runs, and starts it again with the same
// port, directory and arguments.
func (s *Server) Restart(t testing.TB) {
	t.Helper()
	s.Kill()
	s.run(t)
}

// Pause freezes the server: connections stay open and get no answer.
func (s *Server) Pause(t testing.TB) {
	t.Helper()
	s.paused.Store(true)
	s.process.Load().Pause(t)
}

// Resume undoes [Server.Pause].
func (s *Server) Resume(t testing.TB) {
	t.Helper()
	s.process.Load().Resume(t)
	s.paused.Store(false)
}

func (s *Server) running() bool { return !s.paused.Load() && !s.process.Load().Exited() }

// Info returns one field of INFO, or "" if the server does not give it.
func (s *Server) Info(field string) string {
	return infoField(s.admin.Info(context.Background()).Val(), field)
}

func infoField(info, field string) string {
	_, rest, _ := strings.Cut("\n"+info, "\n"+field+":")
	value, _, _ := strings.Cut(rest, "\r")
	return value
}

func addrs(servers []*Server) []string {
	list := make([]string, len(servers))
	for i, s := range servers {
		list[i] = s.Addr()
	}
	return list
}
