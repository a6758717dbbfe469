// Command rollcall lets whoever is on call see who is logged in, revoke logins,
// follow logouts and check Redis. It needs the Redis URL and the key prefix, and
// nothing else of the app. docs/cli.md is its manual.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/redis/go-redis/v9/logging"

	"github.com/rollcall/rollcall/cmd/internal/doctor"
)

// The exit codes.
const (
	exitFailed      = 1
	exitUsage       = 2
	exitNotFound    = 3
	exitUnhealthy   = 4
	exitIncomplete  = 5
	exitInterrupted = 130
)

// exitError is an error with an exit code of its own.
type exitError struct {
	code int
	text string
}

func (e *exitError) Error() string { return e.text }

func exitf(code int, format string, args ...any) error {
	return &exitError{code, fmt.Sprintf(format, args...)}
}

func main() {
	logging.Disable() // go-redis would repeat each failure on stderr
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop) // a second signal ends it at once
	os.Exit(run(ctx, os.Args[1:], os.Getenv, os.Stdin, os.Stdout, os.Stderr))
}

// run is the whole program, and returns its exit code.
func run(ctx context.Context, args []string, getenv func(string) string, stdin io.Reader, stdout, stderr io.Writer) int {
	a := &app{getenv: getenv, stdin: stdin, out: &output{w: stdout}, console: newConsole(stderr)}
	root := a.rootCommand()
	root.SetArgs(append([]string{}, args...)) // nil would mean os.Args
	root.SetOut(stdout)
	root.SetErr(stderr)
	cmd, err := root.ExecuteContextC(ctx)
	if err == nil {
		err = a.out.err
	}
	if n := a.unreadable.Load(); err == nil && n > 0 {
		err = exitf(exitIncomplete, "left out %s that could not be read", plural(n, "record"))
	}

	code := exitFailed
	if e, ok := errors.AsType[*exitError](err); ok {
		code = e.code
	} else if _, ok := errors.AsType[*doctor.UnusedError](err); ok {
		code, err = exitNotFound, fmt.Errorf("%w; check --prefix and --redis", err)
	} else if ctx.Err() != nil && err != nil {
		code, err = exitInterrupted, errors.New("interrupted")
	}
	if err == nil {
		return 0
	}
	a.console.notef("%v", err)
	if code == exitUsage {
		fmt.Fprintf(stderr, "See \"%s --help\".\n", cmd.CommandPath())
	}
	return code
}
