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

	// One stored byte can stand for a Go value of any size, so a decoding may
	// allocate only this much for elements and pointers.
	baseBudget    = 16 << 20
	budgetPerByte = 64
)

var (
	errTooDeep  = fmt.Errorf("value is cyclic or nested more than %d deep", maxDepth)
	errTooLarge = errors.New("value is too large")
)

// pastLimit reports whether err is one that no other way of trying would mend.
func pastLimit(err error) bool { return errors.Is(err, errTooDeep) || errors.Is(err, errTooLarge) }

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
