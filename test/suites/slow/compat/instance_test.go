package compat

import (
	"cmp"
	"encoding/gob"
	"fmt"
	"io"
	"os/exec"
	"reflect"
	"testing"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/testenv"
	"github.com/rollcall/rollcall/test/suites/slow/compat/app"
)

// instance is a running app.
type instance struct {
	world
	release  release // empty for the working tree
	requests *gob.Encoder
	replies  *gob.Decoder
	kill     func() // of a release only
	log      func() string
}

// start runs a release in a process of its own.
func (w world) start(r release) *instance {
	w.Helper()
	cmd := exec.Command(r.program(w.T, "driver"))
	stdin, err := cmd.StdinPipe()
	assert.OK(w.T, err)
	stdout, err := cmd.StdoutPipe()
	assert.OK(w.T, err)
	process := testenv.Start(w, cmd)
	w.showOnFailure(string(r), process.Output)
	i := &instance{w, r, gob.NewEncoder(stdin), gob.NewDecoder(stdout), process.Kill, process.Output}
	assert.OK(w.T, i.requests.Encode(w.config))
	return i
}

// today runs the working tree in this process.
func (w world) today() *instance {
	w.Helper()
	in, requests := io.Pipe()
	replies, out := io.Pipe()
	var log testenv.Log
	w.showOnFailure("the working tree", log.String)
	go func() {
		err := app.Serve(in, out, &log)
		in.CloseWithError(err)
		out.CloseWithError(err)
	}()
	w.Cleanup(func() { requests.Close() })
	i := &instance{world: w, requests: gob.NewEncoder(requests), replies: gob.NewDecoder(replies), log: log.String}
	assert.OK(w.T, i.requests.Encode(w.config))
	return i
}

func (w world) showOnFailure(who string, log func() string) {
	w.Cleanup(func() {
		if w.Failed() && log() != "" {
			w.Logf("%s logged:\n%s", who, log())
		}
	})
}

func (i *instance) describe(r app.Request) string {
	return fmt.Sprintf("%s %q on %s", r.Op, cmp.Or(r.Who.UserID, r.Name, r.Key, string(r.ID), string(r.Token.ID())), cmp.Or(i.release, "the working tree"))
}

func (i *instance) try(r app.Request) (reply app.Reply) {
	i.Helper()
	assert.OK(i.T, i.requests.Encode(r))
	assert.OK(i.T, i.replies.Decode(&reply))
	return reply
}

// do makes a call that must succeed.
func (i *instance) do(r app.Request) app.Reply {
	i.Helper()
	reply := i.try(r)
	if reply.Failure != "" {
		i.Fatalf("%s: %s %s", i.describe(r), reply.Failure, reply.Reason)
	}
	return reply
}

// counts makes a call that must return a number.
func (i *instance) counts(r app.Request, want int) {
	i.Helper()
	equal(i.T, i.describe(r), i.do(r).Count, want)
}

// refuses makes a call that must fail.
func (i *instance) refuses(r app.Request, failure app.Failure, reason registry.Reason) {
	i.Helper()
	if reply := i.try(r); reply.Failure != failure || reply.Reason != reason {
		i.Errorf("%s gave %q %q, want %q %q", i.describe(r), reply.Failure, reply.Reason, failure, reason)
	}
}

func equal[T any](t *testing.T, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s:\n got %.600s\nwant %.600s", what, fmt.Sprintf("%+v", got), fmt.Sprintf("%+v", want))
	}
}
