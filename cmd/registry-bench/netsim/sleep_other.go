//go:build !linux

package netsim

import "time"

// sleeper is as exact as Go's timers are on this system.
type sleeper struct{}

func (*sleeper) until(t time.Time) { time.Sleep(time.Until(t)) }

func (*sleeper) close() {}
