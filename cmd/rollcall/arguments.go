package main

import (
	"errors"
	"regexp"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rollcall/rollcall/internal/record"
)

// A misplaced argument may be a token or a password, and cobra's own errors
// would quote it. Those here never do.

// group returns a command that only leads to others.
func group(name, short string, commands ...*cobra.Command) *cobra.Command {
	cmd := &cobra.Command{Use: name, Short: short, Args: cobra.ArbitraryArgs}
	cmd.AddCommand(commands...)
	cmd.RunE = func(_ *cobra.Command, args []string) error {
		var names []string
		for _, c := range commands {
			names = append(names, c.Name())
		}
		if len(args) == 0 && !cmd.HasParent() {
			return cmd.Help()
		}
		return exitf(exitUsage, "after %q comes one of: %s", cmd.CommandPath(), strings.Join(names, ", "))
	}
	return cmd
}

func helpCommand() *cobra.Command {
	return &cobra.Command{Use: "help [command]", Short: "Help about any command", RunE: func(cmd *cobra.Command, args []string) error {
		topic, _, err := cmd.Root().Find(args)
		if err != nil {
			topic = cmd.Root()
		}
		topic.InitDefaultHelpFlag()
		return topic.Help()
	}}
}

// takes checks that there are n arguments.
func takes(n int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) != n {
			return exitf(exitUsage, "%q takes %s, and got %d", cmd.CommandPath(), plural(n, "argument"), len(args))
		}
		return nil
	}
}

var flagName = regexp.MustCompile(`^[a-z-]{2,20}$`)

func flagError(_ *cobra.Command, err error) error {
	if e, ok := errors.AsType[*pflag.ValueRequiredError](err); ok {
		return exitf(exitUsage, "--%s needs a value", e.GetFlag().Name)
	}
	if e, ok := errors.AsType[*pflag.InvalidValueError](err); ok {
		want := map[string]string{"duration": "a duration, such as 5s", "int": "a whole number", "bool": "true or false"}
		return exitf(exitUsage, "--%s takes %s", e.GetFlag().Name, want[e.GetFlag().Value.Type()])
	}
	if e, ok := errors.AsType[*pflag.NotExistError](err); ok && flagName.MatchString(e.GetSpecifiedName()) {
		return exitf(exitUsage, "unknown flag --%s", e.GetSpecifiedName())
	}
	return exitf(exitUsage, "unknown flag; a flag's name follows two dashes, and an argument that starts with one follows \"--\"")
}

// conversationID reads an ID, or takes it from a token: whoever has found a
// leaked token wants to revoke it.
func (a *app) conversationID(arg string) (record.ID, error) {
	arg = strings.TrimSpace(arg)
	if id, ok := record.ParseID(arg); ok {
		return id, nil
	}
	if match := tokenForm.FindStringSubmatch(arg); match != nil {
		a.console.notef("that is a secret token, and your shell's history may keep it; its ID, which is enough, is %s", match[1])
		arg = match[1]
	}
	if id, ok := record.ParseID(arg); ok {
		return id, nil
	}
	return "", exitf(exitUsage, "that is not a conversation ID, which has %d characters; \"rollcall list conversations\" shows them", record.IDLength)
}

func (a *app) addQuotedFlag(cmd *cobra.Command) {
	cmd.Flags().BoolVar(&a.quoted, "quoted", false, `a user ID or a tag is in double quotes with escapes, as tables show an odd one`)
}

// name reads a user ID or a tag, as what says.
func (a *app) name(what, arg string) (string, error) {
	if a.quoted {
		var err error
		if arg, err = strconv.Unquote(arg); err != nil {
			return "", exitf(exitUsage, `with --quoted, write the %s as a table shows it, as in '"a\x00b"'`, what)
		}
	}
	switch {
	case arg == "":
		return "", exitf(exitUsage, "the %s is empty", what)
	case tokenForm.MatchString(arg):
		return "", exitf(exitUsage, "that is a token, not a %s; \"rollcall show conversation\" tells whose it is", what)
	}
	return arg, nil
}

func (a *app) userID(arg string) (string, error) { return a.name("user ID", arg) }

func (a *app) tag(arg string) (string, error) {
	tag, err := a.name("tag", arg)
	if len(tag) > record.MaxLabel {
		return "", exitf(exitUsage, "that tag has %d bytes, and none has more than %d", len(tag), record.MaxLabel)
	}
	return tag, err
}
