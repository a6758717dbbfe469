package testenv

import (
	"flag"
	"strconv"
)

// Overlap lets n parallel tests run at once, however few the cores. It is for the
// TestMain of a package whose tests mostly wait. The -parallel flag overrides it.
func Overlap(n int) {
	if err := flag.Set("test.parallel", strconv.Itoa(n)); err != nil {
		panic(err)
	}
}
