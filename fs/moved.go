package fs

import (
	"context"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"shoal/fs/internal/format"
)

const (
	// maxMoved bounds the inodes that are remembered to have moved. Past it, any may have.
	maxMoved = 4096
	// movedLifetime covers the names that were cached before a move, and those that were on their way.
	movedLifetime = 2 * cacheLifetime
)

// moved has the inodes from which other clients have just taken a name that a front end may have cached. An open
// file tells by its link count that its only name is gone, but not that it or a directory above it was renamed.
type moved struct {
	// last is when the last mark expires, and overflow when the last that did not fit does. Both count from the
	// start of the FS.
	last, overflow atomic.Int64

	mu    sync.Mutex
	until map[ID]time.Time
}

// announceMove tells the other clients that an inode which lives on has lost a name. It returns once they have
// heard, or their names have expired.
func (f *FS) announceMove(ctx context.Context, dir, id ID) {
	ctx, cancel := context.WithTimeout(ctx, cacheLifetime)
	defer cancel()
	if l, _ := f.lockLease(ctx, dir); l != nil {
		cached := l.cachedElsewhereLocked(ctx)
		if l.mu.Unlock(); !cached {
			return
		}
	}
	question := format.Encode(format.Question{Moved: id.number(), From: dir.number()})
	_, _ = f.store.Notify(ctx, dir.pool(), format.Register, question, cacheLifetime)
}

func (f *FS) noteMove(dir, id ID) {
	if !f.hasVisited(dir) {
		return
	}
	m, now := &f.moved, time.Now()
	until := now.Add(movedLifetime)
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.until) >= maxMoved && int64(now.Sub(f.started)) >= m.overflow.Load() {
		maps.DeleteFunc(m.until, func(_ ID, expires time.Time) bool { return expires.Before(now) })
	}
	if len(m.until) >= maxMoved {
		m.overflow.Store(int64(until.Sub(f.started)))
	} else {
		putBounded(&m.until, maxMoved, id, until)
	}
	m.last.Store(int64(until.Sub(f.started)))
}

// MayHaveMoved reports whether a path to an inode, as this FS gave it in the last second, may have been changed by
// another client. A front end that caches names should then look the path up again before it opens the file.
func (f *FS) MayHaveMoved(id ID) bool {
	m, now := &f.moved, time.Now()
	if elapsed := int64(now.Sub(f.started)); elapsed >= m.last.Load() || elapsed < m.overflow.Load() {
		return elapsed < m.overflow.Load()
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for range maxDepth {
		if id.number() == format.RootNumber {
			return false
		}
		at, known := f.hints.home(id)
		if !known || now.Before(m.until[id]) {
			break
		}
		id = at.dir
	}
	return true
}
