package login

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"time"

	"github.com/rollcall/rollcall/identity"
)

const abortTimeout = 10 * time.Second

// run takes one login through its phases.
type run struct {
	steps   []stepRun
	attempt *Attempt // the work of the modules that have succeeded
}

// stepRun is what one step has done in this login.
type stepRun struct {
	Step
	ran      bool  // its Login was called
	answer   error // of its Login
	decisive bool  // its Login changed the identity or ended the walk
	state    any
}

func (s *stepRun) succeeded() bool { return s.ran && s.answer == nil }

func newRun(c Chain, creds []identity.Credential) *run {
	r := &run{steps: make([]stepRun, len(c)), attempt: &Attempt{Credentials: creds}}
	for i, step := range c {
		r.steps[i].Step = step
	}
	return r
}

// call runs one method of a module on a copy of the attempt, and returns that.
func (r *run) call(ctx context.Context, s *stepRun, method func(context.Context, *Attempt) error) (*Attempt, error) {
	a := r.attempt.fork()
	a.State, a.succeeded = s.state, s.succeeded()
	err := guard(func() error { return method(ctx, a) })
	s.state = a.State
	if err == nil && a.contradicts(r.attempt) {
		err = errTwoUsers
	}
	return a, err
}

func (r *run) login(ctx context.Context) (result error) {
	var v verdict
	var answers []error
	defer func() { logHidden(ctx, "login", answers, result) }()
	for i := range r.steps {
		if err := ctx.Err(); err != nil {
			return err
		}
		s := &r.steps[i]
		a, err := r.call(ctx, s, s.Module.Login)
		s.ran, s.answer = true, err
		answers = append(answers, err)
		stop := v.add(s.Flag, err)
		if err == nil {
			s.decisive = stop || a.vouchedName() != r.attempt.vouchedName() ||
				!reflect.DeepEqual(a.Identity(), r.attempt.Identity())
			r.attempt = a
		}
		if stop {
			break
		}
	}
	return v.result(ErrNoUser)
}

func (r *run) commit(ctx context.Context) (result error) {
	var v verdict
	var answers []error
	defer func() { logHidden(ctx, "commit", answers, result) }()
	for i := range r.steps {
		s := &r.steps[i]
		if !s.ran {
			break
		}
		a, err := r.call(ctx, s, s.Module.Commit)
		answers = append(answers, err)
		if err == nil && (s.succeeded() || errors.Is(s.answer, ErrIgnore)) {
			r.attempt = a
		}
		flag := s.Flag
		switch {
		case err == nil && !s.succeeded():
			// It authenticated nobody, so it can neither carry nor end the walk.
			continue
		case err != nil && s.decisive && flag != Requisite:
			// Later modules built on its Login, which cannot be taken back now.
			flag = Required
		}
		if v.add(flag, err) {
			break
		}
	}
	if err := v.result(ErrNoUser); err != nil {
		return err
	}
	switch {
	case r.attempt.user.UserID != "":
		return nil
	case r.attempt.vouchedName() != "":
		return fmt.Errorf("%w: a name was vouched for, but no identity-set module followed", ErrNoUser)
	default:
		return ErrNoUser
	}
}

// abort runs even if the caller has gone, which may be why the login failed.
func (r *run) abort(ctx context.Context) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), abortTimeout)
	defer cancel()
	answers := make([]error, len(r.steps))
	for i := range r.steps {
		s := &r.steps[i]
		_, answers[i] = r.call(ctx, s, s.Module.Abort)
	}
	logHidden(ctx, "abort", answers, nil)
}
