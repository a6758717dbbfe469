package main

import (
	"cmp"
	"context"
	"io"
	"log/slog"
	"runtime/debug"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rollcall/rollcall/cmd/internal/doctor"
	"github.com/rollcall/rollcall/internal/record"
	"github.com/rollcall/rollcall/internal/store"
	"github.com/rollcall/rollcall/redisurl"
)

// app is one run of the program.
type app struct {
	getenv  func(string) string
	stdin   io.Reader
	out     *output
	console *console

	flags       *pflag.FlagSet
	url, prefix string
	timeout     time.Duration
	replicas    int
	json        bool
	quoted      bool
	cause       record.Cause
	client      redis.UniversalClient // within withStore

	// unreadable counts the records that the answer lacks.
	unreadable atomic.Int64
}

func (a *app) rootCommand() *cobra.Command {
	root := group("rollcall", "See who is logged in, revoke logins, and check Redis",
		a.listCommand(), a.showCommand(), a.historyCommand(), a.revokeCommand(), a.countCommand(), a.statsCommand(), a.watchCommand(), a.doctorCommand(), a.aclCommand(),
		a.removeCommand(), a.serveCommand())
	root.Long = root.Short + ".\n\n" + redisurl.Help + `

Exit codes:
  0 done        2 bad usage   4 doctor found a fault
  1 failed      3 not found   5 some records could not be read`
	root.Example = `  export ROLLCALL_REDIS=redis://localhost:6379
  rollcall doctor
  rollcall list conversations --user alice
  rollcall revoke user alice`
	root.Version = "unknown"
	if info, ok := debug.ReadBuildInfo(); ok {
		root.Version = cmp.Or(info.Main.Version, root.Version)
	}
	root.SilenceErrors, root.SilenceUsage = true, true
	root.SetFlagErrorFunc(flagError)
	root.SetHelpCommand(helpCommand())

	// The environment is read later, so that no help text shows its password.
	flags := root.PersistentFlags()
	a.flags = flags
	flags.StringVar(&a.url, "redis", "", "`URL` of Redis (default $ROLLCALL_REDIS)")
	flags.StringVar(&a.prefix, "prefix", "", "the app's Config.Prefix (default $ROLLCALL_PREFIX, or else rollcall)")
	flags.DurationVar(&a.timeout, "timeout", 5*time.Second, "how long to wait for each answer from Redis")
	flags.BoolVar(&a.json, "json", false, "print JSON")
	flags.BoolVarP(&a.console.quiet, "quiet", "q", false, "show no progress")
	return root
}

// readPrefix settles and checks the options that need no Redis.
func (a *app) readPrefix() error {
	if a.flags.Changed("prefix") && a.prefix == "" {
		return exitf(exitUsage, "--prefix is empty")
	}
	a.prefix = cmp.Or(a.prefix, a.getenv("ROLLCALL_PREFIX"), record.DefaultPrefix)
	switch {
	case !record.ValidPrefix(a.prefix):
		return exitf(exitUsage, "a prefix has no brace, space or control character")
	case scrub(a.prefix) != a.prefix:
		return exitf(exitUsage, "that prefix looks like a token, or a URL with a password")
	}
	return nil
}

func (a *app) readOptions() error {
	if a.flags.Changed("redis") && a.url == "" { // a script's unset variable must not lead to another server
		return exitf(exitUsage, "--redis is empty")
	}
	a.url = cmp.Or(a.url, a.getenv("ROLLCALL_REDIS"))
	switch {
	case a.url == "": // a default could revoke everyone on the wrong server
		return exitf(exitUsage, "name the Redis with --redis or $ROLLCALL_REDIS, as in redis://localhost:6379")
	case a.timeout < time.Millisecond || a.timeout > time.Hour:
		return exitf(exitUsage, "--timeout must be from 1ms to 1h")
	case a.replicas < 0:
		return exitf(exitUsage, "--wait-replicas must not be negative")
	}
	client, err := redisurl.Open(a.url)
	if err != nil {
		return exitf(exitUsage, "%v", err)
	}
	_ = client.Close()
	return a.readPrefix()
}

// withStore connects, and gives f the store. It works below the registry, which
// would need the app's codec and keys.
func (a *app) withStore(ctx context.Context, f func(context.Context, *store.Store) error) error {
	if err := a.readOptions(); err != nil {
		return err
	}
	client, err := a.connect(ctx)
	if err != nil {
		return err
	}
	defer client.Close()
	a.client = client
	s, err := store.New(client, store.Config{
		Prefix: a.prefix, OpTimeout: a.timeout, Replicas: a.replicas, Logger: slog.New(skipHandler{slog.DiscardHandler, a}),
	})
	if err != nil {
		return err
	}
	return f(ctx, s)
}

func (a *app) connect(ctx context.Context) (redis.UniversalClient, error) {
	ctx, cancel := context.WithTimeout(ctx, a.timeout)
	defer cancel()
	return redisurl.Connect(ctx, a.url)
}

// skip notes a record that cannot be read, and that the answer is incomplete.
func (a *app) skip(err any) {
	const shown = 10
	if a.unreadable.Add(1) <= shown {
		a.console.notef("%v", err)
	}
}

// skipHandler hears of the damaged records that a user's list leaves out, which
// the store only logs.
type skipHandler struct {
	slog.Handler
	app *app
}

func (skipHandler) Enabled(_ context.Context, level slog.Level) bool { return level >= slog.LevelWarn }

func (h skipHandler) Handle(_ context.Context, r slog.Record) error {
	r.Attrs(func(attr slog.Attr) bool {
		if err, ok := attr.Value.Any().(error); ok && record.Unreadable(err) {
			h.app.skip(err)
		}
		return true
	})
	return nil
}

// notFound is the error for something missing, unless the whole prefix is.
func notFound(ctx context.Context, s *store.Store, format string, args ...any) error {
	if err := doctor.CheckPrefix(ctx, s); err != nil {
		return err
	}
	return exitf(exitNotFound, format, args...)
}
