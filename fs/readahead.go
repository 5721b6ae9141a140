package fs

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"shoal/cluster/buffer"
	"shoal/cluster/object"
	"shoal/fs/internal/store"
)

// How far a File reads ahead: four times what it has read in sequence, within these bounds.
const (
	minWindow = 128 << 10
	maxWindow = 16 << 20
	// maxDisorder is how far a read may lag and still be part of a stream, as those of several threads do.
	maxDisorder = 8 << 20
)

// fetch is one read of an object, for the file's bytes [offset, end).
type fetch struct {
	fs          *FS
	offset, end int64
	call        store.Call
	// done is closed when a fetch made ahead has its outcome. Others have one user, who waits for the call.
	done       chan struct{}
	references atomic.Int32
	// charge is what the fetch holds of the budget.
	charge int64
	// taken counts the bytes that reads have been given, under the lock of the readAhead.
	taken int64

	data    []byte
	payload *buffer.Buffer
	err     error
}

func (c *fetch) wait(ctx context.Context) error {
	if c.done == nil {
		c.receive(ctx)
	} else if err := await(ctx, c.done); err != nil {
		return err
	}
	return c.err
}

func (c *fetch) release() {
	if c.references.Add(-1) > 0 {
		return
	}
	c.payload.Release()
	if c.charge > 0 {
		c.fs.memory.Release(c.charge)
		c.fs.aheadMemory.Release(c.charge)
	}
}

// readAhead follows the reads of one File, and fetches early what they are heading for.
type readAhead struct {
	fs *FS

	mu  sync.Mutex
	off bool
	// next is where the last read ended, and streak how many bytes in sequence led up to it.
	next, streak int64
	used         time.Time
	// window is fetches in order, made in one generation of the file.
	window     []*fetch
	generation uint64
}

// charge takes memory for reading ahead, if there is some to spare.
func (a *readAhead) charge(size int64) bool {
	if !a.fs.aheadMemory.TryAcquire(size) {
		return false
	}
	if !a.fs.memory.TryAcquire(size) {
		a.fs.aheadMemory.Release(size)
		return false
	}
	return true
}

// seed starts the window with the first bytes of the head, which lie in payload.
func (a *readAhead) seed(v view, payload *buffer.Buffer, data []byte) {
	length := min(int64(len(data)), v.Layout.StripeUnit, v.size)
	if length == 0 || !a.charge(int64(len(data))) {
		return
	}
	c := &fetch{fs: a.fs, end: length, done: make(chan struct{}), charge: int64(len(data)), data: data, payload: payload.Retain()}
	c.references.Store(1)
	close(c.done)
	a.window, a.generation, a.used = []*fetch{c}, v.generation, time.Now()
}

// plan returns the pieces of [from, to), from the window where it has them, and moves the window on.
func (a *readAhead) plan(ctx context.Context, v view, from, to int64) []piece {
	a.mu.Lock()
	defer a.mu.Unlock()
	sequential := a.followLocked(v, from, to)
	var pieces []piece
	fetchUpTo := func(end int64) {
		for from < end {
			c := a.start(ctx, v, from, fetchLength(v, from, end))
			pieces, from = append(pieces, piece{c, from, c.end}), c.end
		}
	}
	for _, c := range a.window {
		if from < c.end && c.offset < to && from < to {
			fetchUpTo(c.offset)
			c.references.Add(1)
			end := min(to, c.end)
			pieces, c.taken, from = append(pieces, piece{c, from, end}), c.taken+end-from, end
		}
	}
	fetchUpTo(to)
	if sequential && !a.off && !v.writing {
		a.extendLocked(v, a.next)
	}
	return pieces
}

// followLocked notes a read, drops what the stream has left behind, and reports whether the read is part of one.
func (a *readAhead) followLocked(v view, from, to int64) (sequential bool) {
	near := false
	if last := len(a.window) - 1; last >= 0 {
		near = from < a.window[last].end && from+maxDisorder >= a.next
		if a.generation != v.generation || !near && from != a.next {
			a.dropLocked()
			a.streak, near = 0, false
		}
	}
	sequential = a.streak > 0 && (from == a.next || near && a.streak >= maxFetch)
	if sequential {
		a.next, a.streak = max(a.next, to), a.streak+to-from
	} else {
		a.next, a.streak = to, to-from
	}
	a.generation, a.used = v.generation, time.Now()
	a.window = slices.DeleteFunc(a.window, func(c *fetch) bool {
		passed := c.end <= from && (c.taken >= c.end-c.offset || c.end+maxDisorder <= from)
		if passed {
			c.release()
		}
		return passed
	})
	return sequential
}

// fetchLength returns how much of [from, to) one fetch can take.
func fetchLength(v view, from, to int64) int64 {
	return min(to-from, v.Locate(from).Room, maxFetch-from%maxFetch)
}

func (a *readAhead) start(ctx context.Context, v view, offset, length int64) *fetch {
	place := v.Locate(offset)
	c := &fetch{fs: a.fs, offset: offset, end: offset + length}
	c.call = v.start(ctx, place.Index, object.NewOp().Read(place.Offset, length))
	c.references.Store(1)
	return c
}

func (a *readAhead) extendLocked(v view, position int64) {
	reach := min(max(4*a.streak, minWindow), maxWindow)
	from := position
	if len(a.window) > 0 {
		from = max(from, a.window[len(a.window)-1].end)
	}
	for from < min(position+reach, v.size) {
		length := fetchLength(v, from, min(from+reach, v.size))
		if !a.charge(length) {
			return
		}
		c := a.start(a.fs.life, v, from, length)
		c.charge, c.done = length, make(chan struct{})
		c.references.Add(1)
		a.fs.spawn(func() {
			c.receive(a.fs.life)
			close(c.done)
			c.release()
		})
		a.window, from = append(a.window, c), c.end
	}
}

func (a *readAhead) dropLocked() {
	for _, c := range a.window {
		c.release()
	}
	a.window = nil
}

func (a *readAhead) drop() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.dropLocked()
}

// dropIfIdle never waits: a File that is planning a read is not idle.
func (a *readAhead) dropIfIdle() {
	if !a.mu.TryLock() {
		return
	}
	defer a.mu.Unlock()
	if time.Since(a.used) >= cacheLifetime {
		a.dropLocked()
		a.streak = 0
	}
}

func (a *readAhead) close() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.off = true
	a.dropLocked()
}
