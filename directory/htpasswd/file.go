package htpasswd

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"sync/atomic"
	"time"

	"github.com/rollcall/rollcall/identity"
)

const (
	maxFileSize = 32 << 20
	maxReported = 10 // bad lines in one error

	// htpasswd and many editors empty or move a file and then write it again. A
	// change is believed once it has stood for settleTime.
	settleTime  = 50 * time.Millisecond
	settleTries = 20
)

// file is the parsed form of a file that may change. It compares contents, since
// size and modification time can stay the same when a password changes.
type file[T any] struct {
	path    string
	parse   func(data []byte) (T, []error)
	logger  *slog.Logger
	changed func() // called once for each new version
	cached  atomic.Pointer[version[T]]
}

type version[T any] struct {
	data   []byte
	parsed T
}

func openFile[T any](path string, parse func([]byte) (T, []error), logger *slog.Logger, changed func()) (*file[T], error) {
	data, err := readFile(path)
	if err != nil {
		return nil, fmt.Errorf("htpasswd: %w", err)
	}
	parsed, bad := parse(data)
	if len(bad) > 0 {
		return nil, fmt.Errorf("htpasswd: %s: %w", path, summary(bad))
	}
	f := &file[T]{path: path, parse: parse, logger: logger, changed: changed}
	f.cached.Store(&version[T]{data, parsed})
	return f, nil
}

// last returns what was read last, without looking at the file.
func (f *file[T]) last() T { return f.cached.Load().parsed }

// current returns what the file holds now.
func (f *file[T]) current(ctx context.Context) (T, error) {
	old := f.cached.Load()
	data, err := readFile(f.path)
	if err == nil && bytes.Equal(data, old.data) {
		return old.parsed, nil
	}
	if data, err = f.settle(ctx, data); err != nil {
		var none T
		return none, fmt.Errorf("%w: htpasswd: %w", identity.ErrUnavailable, err)
	}
	parsed, bad := f.parse(data)
	if !bytes.Equal(data, old.data) && f.cached.CompareAndSwap(old, &version[T]{data, parsed}) {
		if len(bad) > 0 {
			f.logger.ErrorContext(ctx, "htpasswd: skipping bad lines", "file", f.path, "error", summary(bad))
		}
		f.changed()
	}
	return parsed, nil
}

// settle reads the file until two readings agree. An empty or missing file is
// what a rewrite looks like halfway, so that has to stand for longer.
func (f *file[T]) settle(ctx context.Context, previous []byte) ([]byte, error) {
	for try := range settleTries {
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(settleTime):
		}
		data, err := readFile(f.path)
		if bytes.Equal(data, previous) && (len(data) > 0 || try >= settleTries/4) {
			return data, err
		}
		previous = data
	}
	return nil, fmt.Errorf("%s keeps changing", f.path)
}

func readFile(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()
	var data bytes.Buffer
	if info, err := f.Stat(); err == nil {
		data.Grow(int(min(info.Size(), maxFileSize)) + bytes.MinRead)
	}
	if _, err := data.ReadFrom(io.LimitReader(f, maxFileSize+1)); err != nil {
		return nil, err
	}
	if data.Len() > maxFileSize {
		return nil, fmt.Errorf("%s is larger than the limit of 32 MiB", path)
	}
	return data.Bytes(), nil
}

func summary(bad []error) error {
	if more := len(bad) - maxReported; more > 0 {
		bad = append(bad[:maxReported:maxReported], fmt.Errorf("and %d more", more))
	}
	return errors.Join(bad...)
}
