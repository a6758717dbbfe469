package netsim

import (
	"os"
	"sync"
	"syscall"
	"time"
	"unsafe"
)

// sleeper waits on a timerfd, as Go's own timers on Linux can be a millisecond
// late. One goroutine at a time may sleep on it.
type sleeper struct {
	once sync.Once
	file *os.File // nil if it could not be opened, or was closed first
}

func (s *sleeper) open() {
	const monotonic = 1
	fd, _, errno := syscall.RawSyscall(syscall.SYS_TIMERFD_CREATE, monotonic, syscall.O_NONBLOCK|syscall.O_CLOEXEC, 0)
	if errno == 0 {
		s.file = os.NewFile(fd, "timerfd")
	}
}

// until returns at t, or sooner if s is closed meanwhile.
func (s *sleeper) until(t time.Time) {
	wait := time.Until(t)
	if wait <= 0 {
		return
	}
	if s.once.Do(s.open); s.file == nil {
		time.Sleep(wait)
		return
	}
	raw, err := s.file.SyscallConn()
	if err != nil {
		return
	}
	_ = raw.Control(func(fd uintptr) { // this and Read fail only once s is closed
		setting := struct{ interval, first syscall.Timespec }{first: syscall.NsecToTimespec(wait.Nanoseconds())}
		_, _, _ = syscall.RawSyscall6(syscall.SYS_TIMERFD_SETTIME, fd, 0, uintptr(unsafe.Pointer(&setting)), 0, 0, 0)
	})
	var expirations [8]byte
	_, _ = s.file.Read(expirations[:])
}

func (s *sleeper) close() {
	if s.once.Do(func() {}); s.file != nil {
		_ = s.file.Close()
	}
}
