// Package reserve keeps a monitor writing when its file system is full.
//
// A file holds some room back. A write that finds no room is given a little of it and tried again; giving all
// at once would only feed whatever filled the disk. When the file is spent, writes wait for room, so the
// stores above never see a failed write. A Reserve is safe for concurrent use.
package reserve

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

const (
	// The reserve is one share of the file system, within these bounds.
	shares, least, most = 64, 4 << 20, 32 << 20
	// step is how much is given back at a time.
	step = 128 << 10
	// retryEvery is how often a waiting write is tried.
	retryEvery = 200 * time.Millisecond
)

// Reserve is the room held back on one file system.
type Reserve struct {
	path    string
	life    context.Context
	logger  *slog.Logger
	waiting atomic.Int32
	// drawn says that room has been given back, and not yet taken again.
	drawn atomic.Bool

	// resizing is held while the file's size changes.
	resizing sync.Mutex
}

// Keep returns the reserve in a file, which it makes if there is room. Writes stop waiting when ctx ends.
func Keep(ctx context.Context, path string, logger *slog.Logger) *Reserve {
	r := &Reserve{path: path, life: ctx, logger: logger}
	r.Refill()
	return r
}

// Space returns the free and total bytes of the file system, or zeros if it does not say.
func (r *Reserve) Space() (free, total uint64) {
	var space syscall.Statfs_t
	if syscall.Statfs(filepath.Dir(r.path), &space) != nil {
		return 0, 0
	}
	return space.Bavail * uint64(space.Bsize), space.Blocks * uint64(space.Bsize)
}

// Size returns how much is held back on a file system of a size.
func Size(total uint64) uint64 { return min(max(total/shares, least), most) }

// Waiting reports whether the reserve is spent and a write waits for room.
func (r *Reserve) Waiting() bool { return r.waiting.Load() > 0 }

func (r *Reserve) held() int64 {
	info, err := os.Stat(r.path)
	if err != nil {
		return 0
	}
	return info.Size()
}

// Refill makes the reserve whole, if that leaves as much again free.
func (r *Reserve) Refill() {
	r.resizing.Lock()
	defer r.resizing.Unlock()
	free, total := r.Space()
	size, held := int64(Size(total)), r.held()
	if held >= size || int64(free) < 2*size-held {
		return
	}
	file, err := os.OpenFile(r.path, os.O_WRONLY|os.O_CREATE, 0o600)
	if err == nil {
		if err = syscall.Fallocate(int(file.Fd()), 0, 0, size); errors.Is(err, syscall.EOPNOTSUPP) {
			_, err = file.WriteAt(make([]byte, size-held), held)
		}
		err = errors.Join(err, file.Close())
	}
	if err != nil {
		r.logger.Debug("the reserve was not refilled", "error", err)
		return
	}
	r.drawn.Store(false)
}

// draw gives a step back, and reports whether there was one.
func (r *Reserve) draw() bool {
	r.resizing.Lock()
	defer r.resizing.Unlock()
	held := r.held()
	if held == 0 {
		return false
	}
	if !r.drawn.Swap(true) {
		r.logger.Warn("the monitor's disk is full, so it is using its reserve", "bytes", held)
	}
	file, err := os.OpenFile(r.path, os.O_WRONLY, 0)
	if err != nil {
		return false
	}
	defer file.Close()
	err = file.Truncate(max(held-step, 0))
	// A journalling file system hands freed blocks out only once their release is on the disk.
	_ = file.Sync()
	return err == nil
}

func isFull(err error) bool { return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) }

// Try repeats a write for as long as it finds no room and the reserve has some.
func (r *Reserve) Try(write func() error) error {
	for {
		if err := write(); !isFull(err) || !r.draw() {
			return err
		}
	}
}

// Insist is Try, and then waits for room.
func (r *Reserve) Insist(write func() error) error {
	err := r.Try(write)
	if !isFull(err) {
		return err
	}
	if r.waiting.Add(1) == 1 {
		r.logger.Error("the monitor's disk is full and its reserve is spent: it carries on once there is room", "dir", filepath.Dir(r.path))
	}
	defer r.waiting.Add(-1)
	for {
		time.Sleep(retryEvery)
		if err = write(); !isFull(err) || r.life.Err() != nil {
			return err
		}
	}
}

// MakeRoom frees what it can of a number of bytes, for a write that cannot be repeated.
func (r *Reserve) MakeRoom(bytes int) {
	// Counting the steps bounds the loss where freed room does not show as free, as on a disk that root has overfilled.
	for steps := bytes/step + 2; steps > 0; steps-- {
		if free, total := r.Space(); total == 0 || free >= uint64(bytes+step) || !r.draw() {
			return
		}
	}
}
