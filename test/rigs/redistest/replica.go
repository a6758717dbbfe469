package redistest

import (
	"context"
	"strconv"
	"testing"

	"github.com/rollcall/rollcall/test/rigs/testenv"
)

// StartReplica starts a replica of s and waits until it has caught up. args
// are as for [Start]; those of s are not inherited, except for its password.
func (s *Server) StartReplica(t testing.TB, args ...string) *Server {
	t.Helper()
	own := []string{"--replicaof", host, s.port}
	if s.password != "" {
		own = append(own, "--requirepass", s.password)
	}
	replica := Start(t, append(own, args...)...)
	replica.CatchUp(t, s)
	return replica
}

// CatchUp waits until s, a replica of master, has all that master holds now.
func (s *Server) CatchUp(t testing.TB, master *Server) {
	t.Helper()
	testenv.Eventually(t, s.Addr()+" to follow "+master.Addr(), func() bool {
		return s.follows(master) && s.Info("master_link_status") == "up"
	})
	var want int64
	testenv.Eventually(t, master.Addr()+" to give its offset", func() bool {
		var err error
		want, err = strconv.ParseInt(master.Info("master_repl_offset"), 10, 64)
		return err == nil
	})
	testenv.Eventually(t, s.Addr()+" to catch up", func() bool {
		got, err := strconv.ParseInt(s.Info("slave_repl_offset"), 10, 64)
		return err == nil && got >= want
	})
}

func (s *Server) follows(master *Server) bool {
	return s.running() && s.Info("master_port") == master.port
}

func (s *Server) isMaster() bool { return s.running() && s.Info("role") == "master" }

// do runs a command that must succeed.
func (s *Server) do(t testing.TB, args ...any) {
	t.Helper()
	if err := s.admin.Do(context.Background(), args...).Err(); err != nil {
		t.Fatalf("%v on %s: %v", args[:min(len(args), 4)], s.Addr(), err)
	}
}
