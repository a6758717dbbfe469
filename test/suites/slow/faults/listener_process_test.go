//go:build unix

package faults

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/expiry"
	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

const listenerVariable = "ROLLCALL_FAULTS_LISTENER"

type listenerSettings struct {
	Addrs []string
	Lease time.Duration
}

// listenerMain is a listener whose handlers say that they have been entered,
// and then wait. A line on standard input, "succeed" or "fail", shuts the
// listener down and makes them return.
func listenerMain(encoded string) error {
	var settings listenerSettings
	if err := json.Unmarshal([]byte(encoded), &settings); err != nil {
		return err
	}
	reg, err := registry.New(redis.NewUniversalClient(&redis.UniversalOptions{Addrs: settings.Addrs}), registry.Config{OpTimeout: testenv.Patience})
	if err != nil {
		return err
	}
	running, shutDown := context.WithCancel(context.Background())
	var outcome error
	go func() {
		if line, _ := bufio.NewReader(os.Stdin).ReadString('\n'); line != "succeed\n" {
			outcome = errors.New("told to fail")
		}
		shutDown()
	}()
	l := expiry.Listener{Registry: reg, Lease: settings.Lease, Logout: func(ctx context.Context, e registry.Ended) error {
		fmt.Println("entered", e.ID)
		select {
		case <-ctx.Done():
			fmt.Println("cancelled", e.ID)
			<-running.Done()
		case <-running.Done():
		}
		return outcome
	}}
	return l.Run(running)
}

// listenerProcess runs listenerMain.
type listenerProcess struct {
	*testenv.Process
	t     *testing.T
	stdin io.Writer
}

func startListenerProcess(t *testing.T, d redistest.Deployment, lease time.Duration) *listenerProcess {
	t.Helper()
	settings, err := json.Marshal(listenerSettings{d.Options().Addrs, lease})
	assert.OK(t, err)
	cmd := exec.Command(os.Args[0])
	cmd.Env = append(os.Environ(), listenerVariable+"="+string(settings))
	stdin, err := cmd.StdinPipe()
	assert.OK(t, err)
	return &listenerProcess{testenv.Start(t, cmd), t, stdin}
}

// said returns the conversations of which the process has printed word.
func (p *listenerProcess) said(word string) (ids []registry.ID) {
	for line := range strings.Lines(p.Output()) {
		if id, ok := strings.CutPrefix(line, word+" "); ok && strings.HasSuffix(id, "\n") {
			ids = append(ids, registry.ID(strings.TrimSpace(id)))
		}
	}
	return ids
}

func (p *listenerProcess) await(word string, times int) {
	p.t.Helper()
	testenv.Eventually(p.t, "the listener to say "+word, func() bool {
		if p.Exited() {
			p.t.Fatalf("the listener exited:\n%s", p.Output())
		}
		return len(p.said(word)) >= times
	})
}

// finish returns once the listener has told Redis of the outcome, and exited.
func (p *listenerProcess) finish(outcome string) {
	p.t.Helper()
	assert.OK(p.t, assert.ErrorOf(fmt.Fprintln(p.stdin, outcome)))
	testenv.Eventually(p.t, "the listener to exit", p.Exited)
	if err := p.Wait(); err != nil {
		p.t.Fatalf("the listener: %v\n%s", err, p.Output())
	}
}
