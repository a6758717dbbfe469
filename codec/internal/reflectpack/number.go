package reflectpack

import (
	"fmt"
	"math"
	"math/bits"
	"reflect"
	"strconv"

	"github.com/vmihailenco/msgpack/v5/msgpcode"
)

func outOfRange(v reflect.Value) error {
	return fmt.Errorf("found a number that %v cannot hold exactly", v.Type())
}

// integer reads an integer into any numeric type that holds it exactly.
func (d *decoder) integer(v reflect.Value, stored *node) error {
	unsigned := d.firstByte(stored) == msgpcode.Uint64
	n, err := d.at(stored.raw.from).DecodeInt64() // above MaxInt64 it wraps round
	if err != nil {
		return err
	}
	negative, huge := n < 0 && !unsigned, n < 0 && unsigned
	sign, magnitude := 1.0, uint64(n)
	if negative {
		sign, magnitude = -1, -magnitude
	}
	significant := bits.Len64(magnitude) - bits.TrailingZeros64(magnitude)
	switch {
	case v.CanInt() && !huge && !v.OverflowInt(n):
		v.SetInt(n)
	case v.CanUint() && !negative && !v.OverflowUint(magnitude):
		v.SetUint(magnitude)
	case v.CanFloat() && (significant <= 24 || v.Kind() == reflect.Float64 && significant <= 53):
		v.SetFloat(sign * float64(magnitude))
	default:
		return outOfRange(v)
	}
	return nil
}

func (d *decoder) float(v reflect.Value, stored *node) error {
	narrow := d.firstByte(stored) == msgpcode.Float
	f, err := d.at(stored.raw.from).DecodeFloat64()
	switch {
	case err != nil:
		return err
	case v.Kind() == reflect.Float64 && narrow:
		f = widen(float32(f))
	case v.Kind() == reflect.Float32 && float64(float32(f)) != f && widen(float32(f)) != f && !math.IsNaN(f):
		return outOfRange(v)
	}
	v.SetFloat(f)
	return nil
}

// widen returns the float64 that prints as f does, so that 0.1 stays 0.1.
func widen(f float32) float64 {
	wide, _ := strconv.ParseFloat(strconv.FormatFloat(float64(f), 'g', -1, 32), 64) // it reads what FormatFloat writes
	return wide
}
