// Package assert holds the checks that all tests share. It imports only the
// standard library, so the tests of any package can use it.
package assert

import (
	"errors"
	"testing"
)

// OK ends the test if any of the errors is not nil.
func OK(t testing.TB, errs ...error) {
	t.Helper()
	if err := errors.Join(errs...); err != nil {
		t.Fatalf("unexpected error: %.4000v", err)
	}
}

// Equal fails the test if got is not want. The test goes on.
func Equal[T comparable](t testing.TB, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

// Is fails the test unless err matches want, as by [errors.Is]. The test goes on.
func Is(t testing.TB, what string, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("%s: got %v, want %v", what, err, want)
	}
}

// ErrorOf keeps the error of a call that also returns a value.
func ErrorOf[T any](_ T, err error) error { return err }

// Check panics on an error. It is for handlers and goroutines, which may not end a test as [OK] does.
func Check(err error) {
	if err != nil {
		panic(err)
	}
}

// Must returns the value of a call, and panics on its error.
func Must[T any](v T, err error) T {
	Check(err)
	return v
}
