package main

import (
	"slices"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/rollcall/rollcall/cmd/internal/doctor"
	"github.com/rollcall/rollcall/cmd/rollcall/acl"
)

func (a *app) doctorCommand() *cobra.Command {
	var strict bool
	cmd := &cobra.Command{
		Use: "doctor", Short: "Check every node, and that logouts are being handled", Args: takes(0),
		Long: `Check every master, replica and sentinel, and that logouts are being handled.

It changes no setting and no conversation. The rights that it checks are those of
the URL's user, so give it the app's own URL.`,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if err := a.readOptions(); err != nil {
				return err
			}
			findings, err := doctor.Examine(cmd.Context(), doctor.Config{URL: a.url, Prefix: a.prefix, Timeout: a.timeout})
			if err != nil {
				return err
			}
			return a.printFindings(findings, strict)
		},
	}
	cmd.Flags().BoolVar(&strict, "strict", false, "exit with 4 also for a warning, or a check that could not be made")
	return cmd
}

func (a *app) printFindings(findings []doctor.Finding, strict bool) error {
	counts := map[doctor.Status]int{doctor.OK: 0, doctor.Warn: 0, doctor.Fail: 0, doctor.Unknown: 0}
	for _, f := range findings {
		counts[f.Status]++
	}
	if a.json {
		a.out.json(struct {
			Counts   map[doctor.Status]int `json:"counts"`
			Findings []doctor.Finding      `json:"findings"`
		}{counts, findings})
	} else {
		a.printReport(findings)
		a.out.linef("%d ok, %s, %d failed, %d not checked", counts[doctor.OK], plural(counts[doctor.Warn], "warning"), counts[doctor.Fail], counts[doctor.Unknown])
	}

	// Without the logouts, the question that matters most has no answer.
	blind := slices.ContainsFunc(findings, func(f doctor.Finding) bool { return f.Check == "logouts" && f.Status == doctor.Unknown })
	if counts[doctor.Fail] > 0 || blind || strict && counts[doctor.OK] < len(findings) {
		return exitf(exitUnhealthy, "%d of %d checks did not pass", len(findings)-counts[doctor.OK], len(findings))
	}
	return nil
}

// printReport gives each remedy once, however many nodes need it.
func (a *app) printReport(findings []doctor.Finding) {
	labels := map[doctor.Status]string{doctor.OK: "ok", doctor.Warn: "WARN", doctor.Fail: "FAIL", doctor.Unknown: "?"}
	var mends []string
	for i, f := range findings {
		if i == 0 || f.Node != findings[i-1].Node {
			if i > 0 {
				a.out.linef("")
			}
			if f.Node == "" {
				a.out.linef("deployment, prefix %s", stored(a.prefix))
			} else {
				a.out.linef("%s %s", f.Role, f.Node)
			}
		}
		if f.Mend != "" {
			if !slices.Contains(mends, f.Mend) {
				mends = append(mends, f.Mend)
			}
			f.Detail += " [" + strconv.Itoa(slices.Index(mends, f.Mend)+1) + "]"
		}
		a.out.linef("  %-4s  %-13s  %s", labels[f.Status], f.Check, f.Detail)
	}
	a.out.linef("")
	if len(mends) > 0 {
		a.out.linef("To mend")
		for i, mend := range mends {
			a.out.linef("  [%d] %s", i+1, mend)
		}
		a.out.linef("")
	}
}

func (a *app) aclCommand() *cobra.Command {
	var minimal, sentinel bool
	cmd := &cobra.Command{
		Use: "acl", Short: "Print the ACL rule that an app, and this command, need", Args: takes(0),
		Long: `Print the ACL rule that an app, and this command, need under the prefix.

Run this on every master and replica, and keep it in their ACL files:

  ACL SETUSER name on >password RULE`,
		RunE: func(*cobra.Command, []string) error {
			if err := a.readPrefix(); err != nil {
				return err
			}
			rule := acl.Rule(a.prefix)
			if sentinel {
				rule = acl.SentinelRule()
			} else if minimal {
				rule = acl.MinimalRule(a.prefix)
			}
			if a.json {
				a.out.json(rule)
			} else {
				a.out.linef("%s", acl.Line(rule...))
			}
			return nil
		},
	}
	cmd.Flags().BoolVar(&minimal, "minimal", false, "only what the promises need: no channels, INFO, SELECT or WAIT")
	cmd.Flags().BoolVar(&sentinel, "sentinel", false, "the rule for the user that logs in to the sentinels")
	return cmd
}
