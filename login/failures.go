package login

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"runtime/debug"

	"github.com/rollcall/rollcall/identity"
)

// panicError is a module's panic, as its answer.
type panicError struct{ cause, stack string }

func (p *panicError) Error() string { return "login: module panicked: " + p.cause }

// guard turns a panic into an error. Only the runtime's own messages are
// quoted, because any other value might hold a credential.
func guard(call func() error) (err error) {
	defer func() {
		switch v := recover().(type) {
		case nil:
		case runtime.Error:
			err = &panicError{v.Error(), string(debug.Stack())}
		default:
			err = &panicError{fmt.Sprintf("a value of type %T", v), string(debug.Stack())}
		}
	}()
	return call()
}

// logHidden logs what the caller cannot learn from result: the stack of a panic,
// and faults that the flags overruled, such as an outage behind a sufficient
// module. Ordinary refusals are not logged.
func logHidden(ctx context.Context, phase string, answers []error, result error) {
	for i, err := range answers {
		if p, ok := errors.AsType[*panicError](err); ok {
			slog.ErrorContext(ctx, "login module panicked", "phase", phase, "step", i+1, "cause", p.cause, "stack", p.stack)
		} else if isFault(err) && !errors.Is(result, err) {
			slog.WarnContext(ctx, "login module failed", "phase", phase, "step", i+1, "error", err)
		}
	}
}

func isFault(err error) bool {
	return err != nil && !errors.Is(err, ErrIgnore) &&
		!errors.Is(err, identity.ErrInvalidCredentials) && !errors.Is(err, identity.ErrDisabled)
}
