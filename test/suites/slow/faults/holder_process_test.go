//go:build unix

package faults

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"log"
	"log/slog"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"github.com/rollcall/rollcall/registry"
	"github.com/rollcall/rollcall/test/rigs/assert"
	"github.com/rollcall/rollcall/test/rigs/cachetest"
	"github.com/rollcall/rollcall/test/rigs/redistest"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

const holderVariable = "ROLLCALL_FAULTS_HOLDER"

// holderMain is an instance with a cache. For each token on standard input it prints whether
// the answer came from memory, and the answer.
func holderMain(addrs string) {
	opts := &redis.UniversalOptions{Addrs: strings.Fields(addrs)}
	cachetest.NewLine(opts)
	reg, err := registry.New(redis.NewUniversalClient(opts),
		registry.Config{OpTimeout: testenv.Patience, CacheBytes: cachetest.Bytes, Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		log.Fatal(err)
	}
	probe := cachetest.Attach(reg)
	for tokens := bufio.NewScanner(os.Stdin); tokens.Scan(); {
		c, hit, err := probe.Read(context.Background(), registry.Token(tokens.Text()))
		fmt.Println(hit, answerOf(c, err))
	}
}

// holderProcess runs holderMain.
type holderProcess struct {
	*testenv.Process
	t       *testing.T
	stdin   io.Writer
	answers *bufio.Scanner
}

func startHolderProcess(t *testing.T, d redistest.Deployment) *holderProcess {
	t.Helper()
	cmd := exec.Command(os.Args[0])
	cmd.Env = append(os.Environ(), holderVariable+"="+strings.Join(d.Options().Addrs, " "))
	stdin, err := cmd.StdinPipe()
	assert.OK(t, err)
	stdout, err := cmd.StdoutPipe()
	assert.OK(t, err)
	return &holderProcess{testenv.Start(t, cmd), t, stdin, bufio.NewScanner(stdout)}
}

// ask does not wait for the process, which may be stopped.
func (p *holderProcess) ask(s session) {
	p.t.Helper()
	assert.OK(p.t, assert.ErrorOf(fmt.Fprintln(p.stdin, string(s.token))))
}

func (p *holderProcess) answer() (text string, hit bool) {
	p.t.Helper()
	if !p.answers.Scan() {
		p.t.Fatalf("the holder exited:\n%s", p.Output())
	}
	source, text, _ := strings.Cut(p.answers.Text(), " ")
	return text, source == "true"
}

func (p *holderProcess) hold(sessions ...session) {
	p.t.Helper()
	for _, s := range sessions {
		testenv.Eventually(p.t, "an answer from memory", func() bool {
			p.ask(s)
			_, hit := p.answer()
			return hit
		})
	}
}
