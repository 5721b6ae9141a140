package journal

import (
	"os"
	"sync"
	"sync/atomic"
	"syscall"

	"golang.org/x/sys/unix"
)

const (
	ballastFile = "ballast"
	// ballastStep is the unit in which the ballast follows the reserve. As much is
	// left free when it grows, for others on the file system.
	ballastStep = 1 << 20
)

// ballast is a file that holds the store's reserve, so that nothing else can
// take it. It has no contents, and a store works without it.
type ballast struct {
	mu    sync.Mutex
	path  string // Empty if there is to be none.
	bytes atomic.Int64
}

func (b *ballast) load(path string) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.path = path
	b.measureLocked()
}

// measureLocked goes by blocks too, because a copy of the file may be sparse.
func (b *ballast) measureLocked() {
	var bytes int64
	if info, err := os.Stat(b.path); err == nil {
		bytes = min(info.Size(), info.Sys().(*syscall.Stat_t).Blocks*512)
	}
	b.bytes.Store(bytes)
}

// release frees up to some bytes, and tells whether it freed any.
func (b *ballast) release(bytes, keep int64) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	left := max(keep, b.bytes.Load()-bytes)
	if left >= b.bytes.Load() || os.Truncate(b.path, left) != nil {
		return false
	}
	b.bytes.Store(left)
	return true
}

// resize goes toward a size as far as the free space allows, and tells whether anything changed.
func (b *ballast) resize(want, free int64) (changed bool, err error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.path == "" {
		return false, nil
	}
	b.measureLocked()
	have := b.bytes.Load()
	switch want = roundUp(want, ballastStep); {
	case want < have-ballastStep:
		err = os.Truncate(b.path, want)
	case want > have && free >= 2*ballastStep:
		err = b.growLocked(min(want, have+(free-ballastStep)/blockBytes*blockBytes))
	default:
		return false, nil
	}
	b.measureLocked()
	return true, err
}

func (b *ballast) growLocked(size int64) error {
	file, err := os.OpenFile(b.path, os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	if err = unix.Fallocate(int(file.Fd()), 0, 0, size); err == unix.EOPNOTSUPP { //nolint:errorlint // A bare errno.
		b.path = ""
	}
	return os.NewSyscallError("fallocate", err)
}
