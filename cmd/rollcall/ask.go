package main

import (
	"bufio"
	"context"
	"errors"
	"slices"
	"strings"
)

// ask returns nil for a yes. Any other answer gives an error that says undone.
func (a *app) ask(ctx context.Context, warning, question, undone string) error {
	a.console.write(printable(warning)+"\n"+question+" [y/N] ", 0)
	answer := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(a.stdin).ReadString('\n')
		answer <- line
	}()
	select {
	case <-ctx.Done():
		a.console.write("\n", 0)
		return exitf(exitInterrupted, "%s", undone)
	case line := <-answer:
		if line == "" {
			a.console.write("\n", 0)
			return exitf(exitUsage, "no answer, so %s; a script gives --yes", undone)
		}
		if !slices.Contains([]string{"y", "yes"}, strings.ToLower(strings.TrimSpace(line))) {
			return errors.New(undone)
		}
		return nil
	}
}
