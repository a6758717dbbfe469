// Registry-bench runs several Rollcall instances against one Redis, checks every
// answer and every logout, and prints how fast they were.
//
// With no flags it needs nothing installed. See "registry-bench -h".
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	code := run(ctx, os.Args[1:], os.Stdout, os.Stderr)
	stop()
	os.Exit(code)
}

const (
	exitFailed      = 1
	exitUsage       = 2
	exitInterrupted = 130
)

func run(ctx context.Context, args []string, stdout, stderr io.Writer) int {
	opts, err := parseFlags(args, stderr)
	if errors.Is(err, flag.ErrHelp) {
		return 0
	} else if err != nil {
		fmt.Fprintf(stderr, "registry-bench: %v\nSee registry-bench -h.\n", err)
		return exitUsage
	}

	rep, err := bench(ctx, opts, stderr)
	if err == nil {
		err = rep.print(stdout, opts.json)
	}
	switch {
	case ctx.Err() != nil:
		fmt.Fprintln(stderr, "registry-bench: interrupted")
		return exitInterrupted
	case err != nil:
		fmt.Fprintln(stderr, "registry-bench:", err)
		return exitFailed
	case !rep.passed():
		return exitFailed
	}
	return 0
}

func bench(ctx context.Context, opts options, progress io.Writer) (_ *report, err error) {
	f, err := openFleet(ctx, opts, progress)
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, f.close()) }()

	rep := &report{Redis: f.name, Embedded: opts.redis == "", Instances: opts.instances, Groups: opts.groups, Users: opts.users, Callers: opts.callers}
	rep.AddedRTT = milliseconds(opts.rtt)
	switch {
	case opts.scale:
		err = runScale(ctx, f, rep)
	case opts.flood > 0:
		err = f.besideFlood(ctx, rep, func() error { return runFlow(ctx, f, rep) })
	default:
		err = runFlow(ctx, f, rep)
	}
	if err != nil {
		return nil, err
	}
	f.stopListeners() // so that a duplicate under way is counted
	f.ledger.summarise(rep)
	return rep, nil
}
