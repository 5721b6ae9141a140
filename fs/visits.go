package fs

import (
	"context"
	"sync/atomic"
	"time"
)

// visits has, by a hash of each directory, the time until which a front end may have names in it cached. It
// counts from the start of the FS. Directories that share a place only cost others a batch.
type visits [4096]atomic.Int64

func (v *visits) of(dir ID) *atomic.Int64 { return &v[dir%ID(len(v))] }

// lookIn notes that a call may return names in a directory. Call done as it returns.
func (f *FS) lookIn(dir ID) (done func()) {
	note := func() { f.visits.of(dir).Store(int64(time.Since(f.started) + cacheLifetime)) }
	note()
	return note
}

func (f *FS) hasVisited(dir ID) bool {
	return int64(time.Since(f.started)) < f.visits.of(dir).Load()
}

// cachedElsewhereLocked reports whether another client may still reach a file in the directory by a name that it
// looked up before the lease. It would read the file, or write it in vain, while the unlink waited in a batch.
func (l *lease) cachedElsewhereLocked(ctx context.Context) bool {
	if !l.asked && time.Now().Before(l.cachedUntil) {
		l.asked = true
		ctx, cancel := context.WithTimeout(ctx, recallTimeout)
		defer cancel()
		c, number := &inquiry{visited: true, open: make(map[uint64]bool)}, l.dir.number()
		if err := l.fs.inquire(ctx, poolRoot(l.dir.pool()), c, []uint64{number}); err == nil && !c.open[number] {
			l.cachedUntil = time.Time{}
		}
	}
	return time.Now().Before(l.cachedUntil)
}
