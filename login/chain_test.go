package login_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"reflect"
	"strings"
	"sync"
	"testing"

	"github.com/rollcall/rollcall/identity"
	"github.com/rollcall/rollcall/login"
	"github.com/rollcall/rollcall/test/rigs/testenv"
)

var errBroken = errors.New("broken")

// hooks is a module whose methods, where not set, do nothing and succeed.
type hooks struct {
	login, commit, abort login.Func
	logout               func(identity.Identity) error
}

func runHook(ctx context.Context, f login.Func, a *login.Attempt) error {
	if f == nil {
		return nil
	}
	return f(ctx, a)
}

func (h hooks) Login(ctx context.Context, a *login.Attempt) error  { return runHook(ctx, h.login, a) }
func (h hooks) Commit(ctx context.Context, a *login.Attempt) error { return runHook(ctx, h.commit, a) }
func (h hooks) Abort(ctx context.Context, a *login.Attempt) error  { return runHook(ctx, h.abort, a) }

func (h hooks) Logout(_ context.Context, who identity.Identity) error {
	if h.logout == nil {
		return nil
	}
	return h.logout(who)
}

func step(flag login.Flag, m login.Module) login.Step { return login.Step{Module: m, Flag: flag} }

func answer(err error) login.Func { return func(context.Context, *login.Attempt) error { return err } }

func identify(userID string) login.Func {
	return func(_ context.Context, a *login.Attempt) error { return a.Identify(identity.Identity{UserID: userID}) }
}

// meddle changes all that a module can, and answers err.
func meddle(err error) login.Func {
	return func(_ context.Context, a *login.Attempt) error {
		a.Vouch("alice")
		a.Shared["left"] = true
		a.Subject.Data["token"] = "t"
		a.Subject.SingleLogin = true
		a.Subject.Principals = append(a.Subject.Principals, identity.Principal{Kind: "x", Name: "y"})
		return errors.Join(err, a.Identify(identity.Identity{UserID: "alice", Roles: []string{"admin"}}))
	}
}

func captureLog(t *testing.T) *testenv.Log {
	var log testenv.Log
	before := slog.Default()
	slog.SetDefault(log.Logger())
	t.Cleanup(func() { slog.SetDefault(before) })
	return &log
}

func TestAModuleThatDoesNotSucceedLeavesNothingBehind(t *testing.T) {
	check := login.Func(func(_ context.Context, a *login.Attempt) error {
		if len(a.Shared) > 0 {
			t.Errorf("shared state holds %v", a.Shared)
		}
		return nil
	})
	for what, m := range map[string]hooks{
		"fails":                  {login: meddle(errBroken)},
		"ignores":                {login: meddle(login.ErrIgnore)},
		"panics":                 {login: func(ctx context.Context, a *login.Attempt) error { panic(meddle(nil)(ctx, a)) }},
		"fails and then commits": {login: answer(errBroken), commit: meddle(nil)},
		"fails to commit":        {commit: meddle(errBroken)},
	} {
		optional, required := step(login.Optional, m), step(login.Required, identify("alice"))
		for _, chain := range []login.Chain{{optional, required, {Module: check}}, {required, optional, {Module: check}}} {
			who, err := chain.Login(t.Context())
			if err != nil || !reflect.DeepEqual(who, identity.Identity{UserID: "alice"}) {
				t.Errorf("%s: got %+v, %v", what, who, err)
			}
		}
	}
}

func TestSuccessWithoutAUserIsAFailure(t *testing.T) {
	for what, chain := range map[string]login.Chain{
		"empty":                  nil,
		"only an audit module":   {step(login.Optional, meddle(errBroken)), step(login.Optional, answer(nil))},
		"no identity-set":        {{Module: vouch("alice", nil)}},
		"only principals":        {{Module: login.Principals{}}},
		"nothing left to commit": {{Module: hooks{login: identify("alice"), commit: answer(login.ErrIgnore)}}},
	} {
		if _, err := chain.Login(t.Context()); !errors.Is(err, login.ErrNoUser) {
			t.Errorf("%s: %v", what, err)
		}
	}
}

func TestAFailedCommitAbortsEveryModuleAndStaysTheCause(t *testing.T) {
	for name, flag := range flags {
		aborted := 0
		abort := func(context.Context, *login.Attempt) error { aborted++; return errors.New("abort failed") }
		chain := login.Chain{
			step(login.Required, hooks{login: identify("alice"), abort: abort}),
			// Whatever its flag, its roles and data are in the identity by now.
			step(flag, hooks{login: meddle(nil), commit: answer(errBroken), abort: abort}),
			step(login.Optional, hooks{abort: abort}),
		}
		if who, err := chain.Login(t.Context()); !errors.Is(err, errBroken) || who.UserID != "" || aborted != 3 {
			t.Errorf("%s: got %v, %v after %d aborts", name, who, err, aborted)
		}
	}
}

func TestAFailedSufficientModuleCannotCutTheCommitShort(t *testing.T) {
	chain := login.Chain{
		step(login.Sufficient, hooks{login: answer(identity.ErrInvalidCredentials)}),
		step(login.Required, hooks{login: identify("alice"), commit: answer(errBroken)}),
	}
	if _, err := chain.Login(t.Context()); !errors.Is(err, errBroken) {
		t.Error(err)
	}
}

func TestAbortRunsWithTheModulesStateAfterTheCallerHasGone(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	var saw []string
	abort := func(ctx context.Context, a *login.Attempt) error {
		_, bounded := ctx.Deadline()
		saw = append(saw, fmt.Sprintln(a.State, a.Succeeded(), ctx.Err(), bounded))
		return nil
	}
	chain := login.Chain{
		{Module: hooks{abort: abort, login: func(_ context.Context, a *login.Attempt) error { a.State = "a"; return errBroken }}},
		{Module: hooks{abort: abort, login: func(_ context.Context, a *login.Attempt) error { a.State = "b"; cancel(); return nil }}},
		{Module: hooks{abort: abort}},
	}
	if _, err := chain.Login(ctx); !errors.Is(err, context.Canceled) {
		t.Error(err)
	}
	if got := strings.Join(saw, ""); got != "a false <nil> true\nb true <nil> true\n<nil> false <nil> true\n" {
		t.Errorf("aborts saw:\n%s", got)
	}
}

func TestAPanicIsThatModulesErrorAndShowsNoSecret(t *testing.T) {
	log := captureLog(t)
	explode := login.Func(func(context.Context, *login.Attempt) error { panic("bad password hunter2") })
	undone := 0
	last := login.Step{Module: hooks{
		login:  identify("alice"),
		abort:  func(context.Context, *login.Attempt) error { undone++; return nil },
		logout: func(identity.Identity) error { undone++; return nil },
	}}
	_, inLogin := login.Chain{{Module: hooks{login: explode, abort: explode}}, last}.Login(t.Context())
	_, inCommit := login.Chain{{Module: hooks{commit: explode}}, last}.Login(t.Context())
	inLogout := login.Chain{{Module: hooks{logout: func(who identity.Identity) error { return errors.New(who.Roles[0]) }}}, last}.
		Logout(t.Context(), identity.Identity{})
	all := fmt.Sprint(inLogin, inCommit, inLogout)
	if strings.Count(all, "panicked") != 3 || !strings.Contains(all, "index out of range") || undone != 3 {
		t.Errorf("got %s, with %d undone", all, undone)
	}
	if log.Count("chain_test.go") != 4 || strings.Contains(all+log.String(), "hunter2") {
		t.Errorf("want four stacks and no secret:\n%s\n%s", all, log)
	}
}

func TestAFaultThatTheFlagsOverruleIsLogged(t *testing.T) {
	log := captureLog(t)
	chain := login.Chain{
		step(login.Sufficient, answer(identity.ErrUnavailable)),
		step(login.Sufficient, answer(identity.ErrInvalidCredentials)),
		step(login.Required, answer(errBroken)),
	}
	if _, err := chain.Login(t.Context()); !errors.Is(err, errBroken) {
		t.Error(err)
	}
	if log.Count("login module failed") != 1 || !log.Contains("directory unavailable") {
		t.Errorf("want the outage alone:\n%s", log)
	}
}

func TestOneLogoutCannotHideDataFromTheNext(t *testing.T) {
	who := identity.Identity{UserID: "alice", Subject: identity.Subject{Data: map[string]string{"token": "t"}}}
	var saw string
	take := hooks{logout: func(who identity.Identity) error {
		saw += who.Subject.Data["token"]
		clear(who.Subject.Data)
		return nil
	}}
	if err := (login.Chain{{Module: take}, {Module: take}}).Logout(t.Context(), who); err != nil || saw != "tt" {
		t.Errorf("saw %q, %v", saw, err)
	}
}

func TestAMalformedChainNamesItsStep(t *testing.T) {
	for _, bad := range []login.Step{{}, step(7, answer(nil))} {
		chain := login.Chain{step(login.Sufficient, identify("alice")), bad}
		_, err := chain.Login(t.Context())
		if got := fmt.Sprint(err, chain.Logout(t.Context(), identity.Identity{})); strings.Count(got, "step 2") != 2 {
			t.Error(got)
		}
	}
}

func TestConcurrentLoginsShareNothing(t *testing.T) {
	chain := login.Chain{{Module: login.Principals{}}, {Module: login.Func(func(_ context.Context, a *login.Attempt) error {
		name, _ := identity.FindCredential[identity.Username](a.Credentials)
		a.Subject.Data[string(name)] = "x"
		return a.Identify(identity.Identity{UserID: string(name)})
	})}}
	var wg sync.WaitGroup
	for i := range 50 {
		wg.Go(func() {
			name := fmt.Sprint("user", i)
			who, err := chain.Login(t.Context(), identity.Username(name))
			if err != nil || who.UserID != name || len(who.Subject.Data) != 1 || len(who.Subject.Principals) != 1 {
				t.Errorf("%s: got %v, %v", name, who, err)
			}
		})
	}
	wg.Wait()
}
