package login

import (
	"cmp"
	"errors"
	"fmt"
)

// Flag says how a module's answer counts. The zero value is [Required].
type Flag int

// The control flags of JAAS.
const (
	// Required must succeed. Later modules run even if it fails.
	Required Flag = iota
	// Requisite must succeed. If it fails, no later module runs.
	Requisite
	// Sufficient may fail. If it succeeds, and no required module has failed,
	// no later module runs.
	Sufficient
	// Optional may fail. Later modules run either way.
	Optional
)

var flagNames = []string{"required", "requisite", "sufficient", "optional"}

// String returns the flag as a config file spells it.
func (f Flag) String() string {
	if !f.valid() {
		return fmt.Sprintf("Flag(%d)", int(f))
	}
	return flagNames[f]
}

func (f Flag) valid() bool { return f >= Required && f <= Optional }

// verdict adds up the answers of one walk along a chain.
type verdict struct {
	required  error // the first error of a required or requisite module
	other     error // the first error of any other
	succeeded bool
}

// add counts one answer, and reports whether it ends a login or commit walk.
func (v *verdict) add(flag Flag, answer error) (stop bool) {
	switch {
	case errors.Is(answer, ErrIgnore):
		return false
	case answer == nil:
		v.succeeded = true
		return flag == Sufficient && v.required == nil
	case flag == Required || flag == Requisite:
		v.required = cmp.Or(v.required, answer)
		return flag == Requisite
	default:
		v.other = cmp.Or(v.other, answer)
		return false
	}
}

// result returns ifAllIgnored when no module had a say.
func (v *verdict) result(ifAllIgnored error) error {
	switch {
	case v.required != nil:
		return v.required
	case v.succeeded:
		return nil
	default:
		return cmp.Or(v.other, ifAllIgnored)
	}
}
