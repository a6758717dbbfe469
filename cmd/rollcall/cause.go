package main

import (
	"cmp"
	"os"
	"os/user"
	"strconv"

	"github.com/spf13/pflag"

	"github.com/rollcall/rollcall/internal/record"
)

func (a *app) addCauseFlags(flags *pflag.FlagSet) {
	flags.StringVar(&a.cause.Note, "note", "", "why, for the logout and the history; up to 1,024 bytes of `TEXT`")
	flags.StringVar(&a.cause.By, "by", "", "your `NAME`, where the account that runs this is shared")
}

// readCause completes what the flags say with the account and the host that run the command.
func (a *app) readCause() error {
	if len(a.cause.Note) > record.MaxNote || len(a.cause.By) > record.MaxLabel {
		return exitf(exitUsage, "--note may have %d bytes, and --by %d", record.MaxNote, record.MaxLabel)
	}
	account := "uid " + strconv.Itoa(os.Getuid())
	if current, err := user.Current(); err == nil {
		account = current.Username
	}
	host, _ := os.Hostname()
	operator := clip(cmp.Or(a.getenv("SUDO_USER"), account), 256) + "@" + host
	if a.cause.By != "" {
		operator = a.cause.By + " (" + operator + ")"
	}
	a.cause = record.Cause{By: "operator:" + operator, Note: a.cause.Note}.WithoutTokens()
	return nil
}

type causeView struct {
	By   string `json:"by,omitempty"`
	Note string `json:"note,omitempty"`
}
