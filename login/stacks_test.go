package login_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"testing"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/login"
)

func TestMain(m *testing.M) {
	slog.SetDefault(slog.New(slog.DiscardHandler))
	m.Run()
}

func readTable(t testing.TB, name string, wantRows int) (rows [][]string) {
	data, err := os.ReadFile("testdata/" + name)
	if err != nil {
		t.Fatal(err)
	}
	for line := range strings.Lines(string(data)) {
		rows = append(rows, strings.Split(strings.TrimRight(line, "\r\n"), "\t"))
	}
	if len(rows)-1 != wantRows {
		t.Fatalf("%s has %d rows, want %d", name, len(rows)-1, wantRows)
	}
	return rows[1:]
}

// scripted is the module that the table was recorded with.
type scripted struct {
	index         int
	login, logout error
	trace         *[]string
}

func (m scripted) note(call string) { *m.trace = append(*m.trace, fmt.Sprint(call, m.index)) }

func (m scripted) Login(_ context.Context, a *login.Attempt) error {
	m.note("L")
	return errors.Join(m.login, a.Identify(identity.Identity{UserID: "alice"}))
}

func (m scripted) Commit(_ context.Context, a *login.Attempt) error { return m.finish("C", a) }
func (m scripted) Abort(_ context.Context, a *login.Attempt) error  { return m.finish("A", a) }

func (m scripted) finish(call string, a *login.Attempt) error {
	m.note(call)
	if !a.Succeeded() {
		return login.ErrIgnore
	}
	return nil
}

func (m scripted) Logout(context.Context, identity.Identity) error {
	m.note("O")
	return m.logout
}

var flags = map[string]login.Flag{
	"required": login.Required, "requisite": login.Requisite, "sufficient": login.Sufficient, "optional": login.Optional,
}

type failure int

func (f failure) Error() string { return fmt.Sprint("fail:", int(f)) }

// stack builds a chain whose modules give the scripted answer at login or, with
// atLogout, at logout.
func stack(script string, atLogout bool, trace *[]string) (chain login.Chain) {
	for i, step := range strings.Split(script, ",") {
		flag, outcome, _ := strings.Cut(step, ":")
		m := scripted{index: i, trace: trace, login: map[string]error{"fail": failure(i), "ignore": login.ErrIgnore}[outcome]}
		if atLogout {
			m.login, m.logout = nil, m.login
		}
		chain = append(chain, login.Step{Module: m, Flag: flags[flag]})
	}
	return chain
}

func resultOf(err error) string {
	f, failed := errors.AsType[failure](err)
	switch {
	case err == nil:
		return "ok"
	case failed:
		return f.Error()
	case errors.Is(err, login.ErrNoUser) && !errors.Is(err, login.ErrIgnore):
		return "all-ignored"
	}
	return err.Error()
}

func TestTheChainAgreesWithOpenJDKOnEveryStack(t *testing.T) {
	for _, row := range readTable(t, "stacks.tsv", 1884) {
		var trace []string
		chain := stack(row[0], false, &trace)
		who, err := chain.Login(t.Context())
		if (who.UserID == "alice") != (err == nil) {
			t.Errorf("%s: got %v with %v", row[0], who, err)
		}
		got := []string{row[0], resultOf(err), strings.Join(trace, " "), "-"}
		if err == nil {
			trace = nil
			if err := chain.Logout(t.Context(), who); err != nil {
				t.Errorf("%s: logout: %v", row[0], err)
			}
			got[3] = strings.Join(trace, " ")
		}
		if fmt.Sprintf("%q", got) != fmt.Sprintf("%q", row) {
			t.Errorf("got  %q\nwant %q", got, row)
		}
	}
}

func TestLogoutReachesEveryModuleAndIsJudgedByTheFlags(t *testing.T) {
	for script, want := range map[string]string{
		"required:ignore,requisite:ignore,optional:ignore": "ok",
		"requisite:fail,required:fail,optional:ok":         "fail:0",
		"sufficient:ok,optional:fail,required:fail":        "fail:2",
		"sufficient:fail,optional:fail,required:ok":        "ok",
		"required:ignore,optional:fail,sufficient:fail":    "fail:1",
	} {
		var trace []string
		got := resultOf(stack(script, true, &trace).Logout(t.Context(), identity.Identity{UserID: "alice"}))
		if got != want || strings.Join(trace, " ") != "O0 O1 O2" {
			t.Errorf("%s: got %s after %q, want %s", script, got, trace, want)
		}
	}
}
