package main

import (
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/term"
)

// console is standard error: notes, questions and progress.
type console struct {
	w               io.Writer
	terminal, quiet bool
	interval        time.Duration

	mu    sync.Mutex
	shown int // the length of the progress on the terminal's current line
}

func newConsole(w io.Writer) *console {
	c := &console{w: w, interval: 3 * time.Second}
	if f, ok := w.(*os.File); ok && term.IsTerminal(int(f.Fd())) {
		c.terminal, c.interval = true, 250*time.Millisecond
	}
	return c
}

func (c *console) notef(format string, args ...any) {
	text := strings.ReplaceAll(fmt.Sprintf(format, args...), "rollcall: ", "")
	c.write("rollcall: "+printable(scrub(text))+"\n", 0)
}

// write puts text in the place of any progress.
func (c *console) write(text string, shown int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.shown > 0 {
		text = "\r" + strings.Repeat(" ", c.shown) + "\r" + text
	}
	c.shown = shown
	fmt.Fprint(c.w, text)
}

// progress shows count, once the work has taken a while, until stop is called.
// It goes on while count stands still, as it does among other programs' keys.
func (c *console) progress(what string) (count *atomic.Int64, stop func()) {
	count = new(atomic.Int64)
	if c.quiet {
		return count, func() {}
	}
	start, done := time.Now(), make(chan struct{})
	var wg sync.WaitGroup
	wg.Go(func() {
		ticker := time.NewTicker(c.interval)
		defer ticker.Stop()
		for {
			select {
			case <-done:
				c.write("", 0)
				return
			case <-ticker.C:
			}
			if line := fmt.Sprintf("%s: %d after %s", what, count.Load(), span(time.Since(start))); c.terminal {
				c.write(line, len(line))
			} else {
				c.notef("%s", line)
			}
		}
	})
	return count, func() { close(done); wg.Wait() }
}
