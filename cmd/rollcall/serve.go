package main

import (
	"context"
	"errors"
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/rollcall/rollcall/cmd/internal/serve"
	"github.com/rollcall/rollcall/devredis"
)

func (a *app) serveCommand() *cobra.Command {
	settings := serve.NewSettings()
	cmd := &cobra.Command{
		Use: "serve", Short: "Serve forward auth, login, management and webhooks to apps in any language", Args: takes(0),
	}
	cmd.Long = cmd.Short + ".\n\n" + serve.Help
	cmd.Flags().AddFlagSet(settings.Flags)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		err := a.serve(cmd.Context(), settings)
		if _, ok := errors.AsType[*serve.SettingError](err); ok {
			return exitf(exitUsage, "%v", err)
		}
		return err
	}
	return cmd
}

func (a *app) serve(ctx context.Context, settings *serve.Settings) (err error) {
	env, err := settings.ReadFile(a.getenv, a.flags)
	if err != nil {
		return err
	}
	if passwordForm.MatchString(a.url) {
		return settings.Locate(exitf(exitUsage, "--redis has a password, which does not belong where ps or the settings show it; use $ROLLCALL_REDIS or $ROLLCALL_REDIS_FILE"))
	}
	if !a.flags.Changed("redis") {
		if a.url, err = env.RedisURL(); err != nil {
			return err
		}
	}
	if settings.Dev() {
		if a.url != "" { // a secret that is printed must not open real users' conversations
			return exitf(exitUsage, "--dev runs a stand-in for Redis, and a Redis is named too; unset $ROLLCALL_REDIS, or drop --dev")
		}
		standIn, err := devredis.Start(ctx)
		if err != nil {
			return err
		}
		defer standIn.Close()
		a.url = standIn.Options().Addr
		if env, err = settings.ForDevelopment(env, a.out); err != nil {
			return err
		}
	}
	if err := a.readOptions(); err != nil {
		return settings.Locate(err)
	}
	var logs slog.Handler = slog.NewTextHandler(a.console.w, nil)
	if a.json {
		logs = slog.NewJSONHandler(a.console.w, nil)
	}
	settings.Registry.Prefix, settings.Registry.OpTimeout, settings.Registry.Logger = a.prefix, a.timeout, slog.New(logs)
	server, err := serve.New(settings, env)
	if err != nil {
		return err
	}
	client, err := a.connect(ctx)
	if err != nil {
		return err
	}
	defer client.Close()
	return server.Run(ctx, client)
}
