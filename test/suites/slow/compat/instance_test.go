package compat

import (
	"encoding/gob"
	"os/exec"
	"reflect"
	"testing"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/suites/slow/compat/protocol"
)

// instance is a running driver.
type instance struct {
	t        *testing.T
	name     string
	requests *gob.Encoder
	replies  *gob.Decoder
}

func startInstance(t *testing.T, name, program string, cfg protocol.Config) *instance {
	t.Helper()
	cmd := exec.Command(program)
	cmd.Env = append(cmd.Environ(), "GORACE=halt_on_error=1")
	stdin, err := cmd.StdinPipe()
	must(t, err)
	stdout, err := cmd.StdoutPipe()
	must(t, err)
	process := testenv.Start(t, cmd)
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("%s logged:\n%s", name, process.Output())
		}
	})
	i := &instance{t: t, name: name, requests: gob.NewEncoder(stdin), replies: gob.NewDecoder(stdout)}
	must(t, i.requests.Encode(cfg))
	return i
}

func (i *instance) try(r protocol.Request) (reply protocol.Reply) {
	i.t.Helper()
	must(i.t, i.requests.Encode(r))
	must(i.t, i.replies.Decode(&reply))
	return reply
}

// do makes a call that must succeed.
func (i *instance) do(r protocol.Request) protocol.Reply {
	i.t.Helper()
	reply := i.try(r)
	if reply.Failure != "" {
		i.t.Fatalf("%s on %s: %s %s", r.Op, i.name, reply.Failure, reply.Reason)
	}
	return reply
}

// refuses makes a call that must fail.
func (i *instance) refuses(r protocol.Request, failure protocol.Failure, reason registry.Reason) {
	i.t.Helper()
	if reply := i.try(r); reply.Failure != failure || reply.Reason != reason {
		i.t.Errorf("%s on %s gave %q %q, want %q %q", r.Op, i.name, reply.Failure, reply.Reason, failure, reason)
	}
}

func equal[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s:\n got %+v\nwant %+v", what, got, want)
	}
}
