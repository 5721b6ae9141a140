package fs

import (
	"cmp"
	"context"
	"fmt"
	"time"

	"shoal/cluster/buffer"
	"shoal/cluster/object"
	"shoal/fs/internal/format"
)

const (
	// maxGather bounds one write to an object.
	maxGather = 4 << 20
	minChunk  = 4 << 10
)

// write is adjacent bytes for one object, gathered from one or more calls.
type write struct {
	offset, length int64
	// place.Room is the most that may be gathered.
	place format.Place
	// chunks are full but for the last, which has spare bytes left. Their sizes are charged to the budget.
	chunks []*buffer.Buffer
	spare  int64
	// commit says that the write, which is to the head, also stores the file's size and times.
	commit bool
	// sequence is the truncate_seq that it was last sent with.
	sequence uint64

	// done is closed when result and err are set.
	done   chan struct{}
	result *object.Result
	err    error
}

func (w *write) end() int64 { return w.offset + w.length }

func (w *write) overlaps(offset, length int64) bool {
	return w != nil && offset < w.end() && w.offset < offset+length
}

func (f *FS) free(w *write) {
	for _, chunk := range w.chunks {
		f.memory.Release(int64(chunk.Len()))
		chunk.Release()
	}
	w.chunks = nil
}

func (file *File) lockToWrite(ctx context.Context) (*node, error) {
	n, err := file.lock(ctx)
	if err != nil {
		return nil, err
	}
	if err := file.prepareWriteLocked(ctx); err != nil {
		n.mu.Unlock()
		return nil, err
	}
	return n, nil
}

func (file *File) prepareWriteLocked(ctx context.Context) (err error) {
	if !file.writable {
		return fmt.Errorf("%w: the file is not open for writing", ErrInvalid)
	}
	n := file.node
	if file.failure == nil && (n.unstoredLocked() || len(n.locks.held) > 0) {
		err = n.confirmSessionLocked(ctx)
	}
	if err == nil && file.failure == nil {
		err = n.prepareWriteLocked(ctx)
	}
	if err == nil {
		err = file.rejoinLocked(ctx)
	}
	return cmp.Or(file.failure, err)
}

func (n *node) prepareWriteLocked(ctx context.Context) error {
	if err := n.joinSessionLocked(ctx); err != nil {
		return err
	}
	if n.doubt {
		if err := n.reloadLocked(ctx); err != nil {
			return err
		}
	}
	if m := n.mark.Load(); m != nil && m.wanted.Swap(false) {
		if err := n.awaitWritersLocked(ctx, false); err != nil {
			return err
		}
	}
	if err := n.claimPartsLocked(ctx); err != nil {
		return err
	}
	return n.dropCapabilityLocked(ctx)
}

func checkRange(offset, length int64) error {
	switch {
	case offset < 0 || length < 0:
		return ErrInvalid
	case offset > MaxFileSize-length:
		return ErrTooLarge
	}
	return nil
}

// WriteAt writes a copy of data. A failure to store it may be left for a later call to report.
func (file *File) WriteAt(ctx context.Context, data []byte, offset int64) error {
	if err := checkRange(offset, int64(len(data))); err != nil {
		return err
	}
	n, err := file.lockToWrite(ctx)
	if err != nil {
		return err
	}
	defer n.mu.Unlock()
	if offset > n.sizeLocked() && len(data) > 0 {
		if !n.vetted {
			if err := n.awaitWritersLocked(ctx, false); err != nil {
				return err
			}
			if err := file.rejoinLocked(ctx); err != nil {
				return err
			}
		}
		n.vetted = true
		n.holeMadeLocked()
	}
	if err := n.writeLocked(ctx, data, offset); err != nil || !n.dirtyLocked() || time.Since(n.first) < maxDirtyAge {
		return err
	}
	// The node of a busy file may never be free for tend to flush.
	return n.flushLocked(ctx, true)
}

func (n *node) writeLocked(ctx context.Context, data []byte, offset int64) error {
	n.generation++
	n.estimateLocked(int64(len(data)))
	for len(data) > 0 {
		// A full write is still here if the call that filled it was interrupted.
		if w := n.gathering; w != nil && (w.end() != offset || w.length == w.place.Room) {
			if err := n.submitLocked(ctx); err != nil {
				return err
			}
		}
		if n.gathering == nil || n.gathering.spare == 0 {
			if err := n.growLocked(ctx, offset, int64(len(data))); err != nil {
				return err
			}
		}
		w := n.gathering
		chunk := w.chunks[len(w.chunks)-1].Bytes()
		count := int64(copy(chunk[int64(len(chunk))-w.spare:], data))
		w.length, w.spare = w.length+count, w.spare-count
		data, offset = data[count:], offset+count
		n.end, n.next, n.last = max(n.end, offset), offset, time.Now()
		if n.written, n.revised = n.last, newRevision(); n.first.IsZero() {
			n.first = n.last
		}
		if w.length == w.place.Room {
			if err := n.submitLocked(ctx); err != nil {
				return err
			}
		}
	}
	return nil
}

// growLocked makes room to gather bytes at an offset. Chunks double, so that a small write takes little
// memory and nothing is copied twice; a stream gets each object's worth in one piece.
func (n *node) growLocked(ctx context.Context, offset, wanted int64) error {
	place := n.bodyLocked().Locate(offset)
	place.Room = min(place.Room, maxGather-place.Offset%maxGather)
	size := max(wanted, minChunk)
	if n.gathering != nil {
		size = max(size, n.gathering.length)
	} else if offset > 0 && offset == n.next && place.Offset%maxGather == 0 {
		size = place.Room
	}
	size = min(size, place.Room)
	if !n.fs.memory.TryAcquire(size) {
		// Waiting while holding memory could leave all writers waiting for each other.
		if err := n.drainLocked(ctx); err != nil {
			return err
		}
		if err := n.fs.memory.Acquire(ctx, size); err != nil {
			return err
		}
	}
	if n.gathering == nil {
		n.gathering = &write{offset: offset, place: place}
	}
	n.gathering.chunks, n.gathering.spare = append(n.gathering.chunks, buffer.Get(int(size))), size
	return nil
}
