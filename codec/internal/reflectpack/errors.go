package reflectpack

import (
	"errors"
	"fmt"
	"runtime"
)

const (
	maxDepth = 100      // of arrays and maps in the encoding
	maxSteps = 1000     // of recursion through a Go value, pointers included
	maxSize  = 64 << 20 // of an encoding
)

var (
	errTooDeep  = fmt.Errorf("value is cyclic or nested more than %d deep", maxDepth)
	errTooLarge = errors.New("value is too large")
	errInexact  = errors.New("it cannot hold a number exactly")
	errTwice    = errors.New("found it twice")
)

// catchPanic, when deferred, turns a panic in a type's own method into an
// error. It repeats only the runtime's words, since others may hold the value.
func catchPanic(err *error) {
	switch p := recover().(type) {
	case nil:
	case runtime.Error:
		*err = fmt.Errorf("panic: %w", p)
	default:
		*err = fmt.Errorf("panic with a value of type %T", p)
	}
}

// pastLimit reports whether err is one that no other way of trying would mend.
func pastLimit(err error) bool { return errors.Is(err, errTooDeep) || errors.Is(err, errTooLarge) }

// inField says where err arose. Too deep a path would only hide the cause.
func inField(name string, err error) error {
	if errors.Is(err, errTooDeep) {
		return err
	}
	return fmt.Errorf("field %s: %w", name, err)
}
