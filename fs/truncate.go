package fs

import (
	"bytes"
	"context"
	"errors"
	"math"
	"time"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
)

// Truncate is SetAttr for the size alone, but fails if the File has lost its locks or data with a session. Emptying
// the file makes any other loss of data moot, so the File can then be written again.
func (file *File) Truncate(ctx context.Context, size int64) (attr Attr, err error) {
	if file.snapshot != nil {
		return attr, ErrReadOnly
	}
	err = file.node.fs.inSession(ctx, func(ctx context.Context) error {
		n, err := file.lock(ctx)
		if err != nil {
			return err
		}
		defer n.mu.Unlock()
		if err = n.flushQuietlyLocked(ctx); fenced(file.failure) {
			return file.failure
		}
		if err == nil && !n.stored.fresh() {
			err = n.reloadLocked(ctx)
		}
		if err == nil {
			err = n.truncateLocked(ctx, size)
		}
		if attr = n.attrLocked(); err == nil && size == 0 {
			file.failure = nil
		}
		return err
	})
	return attr, err
}

// Grow makes the file at least so long. What it adds is a hole: no space is set aside.
func (file *File) Grow(ctx context.Context, size int64) error {
	if err := checkRange(size, 0); err != nil {
		return err
	}
	return file.change(ctx, func(ctx context.Context, n *node) error {
		if err := n.reloadLocked(ctx); err != nil {
			return err
		}
		return n.resizeToLocked(ctx, size, false)
	})
}

// change runs work on the flushed node of a file that is open for writing. It must be safe to run again.
func (file *File) change(ctx context.Context, work func(context.Context, *node) error) error {
	return file.node.fs.inSession(ctx, func(ctx context.Context) error {
		n, err := file.lockToWrite(ctx)
		if err != nil {
			return err
		}
		defer n.mu.Unlock()
		if err := n.flushLocked(ctx, true); err != nil {
			return err
		}
		return work(n.bind(ctx), n)
	})
}

// truncateLocked sets the size of a flushed file.
func (n *node) truncateLocked(ctx context.Context, size int64) error {
	switch n.stored.Type() {
	case format.TypeRegular:
	case format.TypeDirectory:
		return ErrIsDirectory
	default:
		return ErrInvalid
	}
	if err := checkRange(size, 0); err != nil {
		return err
	}
	if err := n.claimPartsLocked(ctx); err != nil {
		return err
	}
	return n.resizeToLocked(ctx, size, true)
}

// resizeToLocked gives a flushed file a size, or with shrink unset, at least that.
func (n *node) resizeToLocked(ctx context.Context, size int64, shrink bool) error {
	for {
		if size > n.stored.extent.Size {
			if err := n.awaitWritersLocked(ctx, false); err != nil {
				return err
			}
		}
		var err error
		switch r := n.stored; {
		case r.Whole != 0:
			return ErrJoined
		case size > r.extent.Size:
			if err = n.resizeLocked(ctx, r.resizeOp(), format.Extent{Sequence: r.extent.Sequence, Size: size}, newStamp()); err == nil {
				n.holeMadeLocked()
			}
		case shrink:
			// Even an unchanged size cuts, because a writer may have left bytes past it.
			err = n.cutLocked(ctx, r.resizeOp(), size, newStamp(), 0, func(*object.Op) {})
		}
		if err == nil {
			n.countLocked(ctx)
		}
		if !refused(err) {
			return err
		}
		if err := n.awaitWritersLocked(ctx, true); err != nil {
			return err
		}
	}
}

// cutLocked completes and runs an operation that removes all bytes past a size, and then cuts the data objects. With
// restoring set, the bytes before the size become those of that snapshot.
func (n *node) cutLocked(ctx context.Context, op *object.Op, size int64, s stamp, restoring uint64, also func(*object.Op)) (err error) {
	r := n.stored
	result, err := n.fs.do(ctx, n.id, object.NewOp().ListKeys(object.Omap, "", 1))
	if err != nil {
		return err
	}
	op.IfKeyEquals(object.Attrs, format.KeyInode, r.raw).Reclaiming()
	if r.Cutting, r.Restoring = restoring != 0 || len(result.Output(0).Pairs) > 0, restoring; r.Cutting {
		var done func(error)
		if done, err = n.fs.bookmark(n.bind(ctx), n.id); err != nil {
			return err
		}
		defer func() { done(err) }()
	} else {
		op.IfNoKeys(object.Omap)
	}
	if restoring != 0 {
		op.RollbackData(restoring)
	} else {
		op.Truncate(n.bodyLocked().ObjectLength(0, size))
	}
	if also(op); r.Cutting {
		r.raw = format.Encode(r.Inode)
		op.SetKey(object.Attrs, format.KeyInode, r.raw)
	}
	if err := n.resizeLocked(ctx, op, format.Extent{Sequence: r.extent.Sequence + 1, Size: size}, s); err != nil {
		return err
	}
	if n.uncounted = (uncounted{all: size > 0 && (n.uncounted.all || r.sparse() || restoring != 0)}); !r.Cutting {
		return nil
	}
	r.extent, r.stamp = n.stored.extent, n.stored.stamp
	if err = n.adoptLocked(ctx, r); err != nil {
		// Nothing may be written until the cut is finished, or finishing it would spare old bytes.
		n.doubtLocked()
	}
	return err
}

func (n *node) doubtLocked() { n.doubt, n.stored.read = true, time.Time{} }

// ifCurrent makes an operation on the head depend on there having been no truncation since r.
func (r *record) ifCurrent(op *object.Op) *object.Op {
	return op.IfExists().IfKeyAtMost(object.Attrs, format.KeyExtent, format.Extent{Sequence: r.extent.Sequence, Size: math.MaxInt64}.Encode())
}

func (r *record) currentOp() *object.Op { return r.ifCurrent(object.NewOp()) }

// resizeOp starts an operation on the head that depends on the size, and on no append being unfinished.
func (r *record) resizeOp() *object.Op {
	return object.NewOp().IfExists().IfKeyEquals(object.Attrs, format.KeyExtent, r.extent.Encode()).
		IfKeyAbsent(object.Attrs, format.KeyPending)
}

// resizeLocked completes and runs an operation on the head that changes the size. A node with locks does that
// in their session.
func (n *node) resizeLocked(ctx context.Context, op *object.Op, extent format.Extent, s stamp) error {
	if _, err := n.changeHeadLocked(ctx, s.addTo(op.SetKey(object.Attrs, format.KeyExtent, extent.Encode()))); err != nil {
		if !refused(err) {
			n.doubtLocked()
		}
		return err
	}
	n.stored.extent = extent
	n.stampedLocked(s)
	return nil
}

// recountLocked works out how far this FS's uncommitted writes still reach after another client's truncation.
// Those that it cut came before it. The rest came after it, and are marked so.
func (n *node) recountLocked(ctx context.Context, r *record) error {
	b := n.fs.bodyWith(n.id, r, n.runs)
	var end int64
	var cut bool
	if n.gathering != nil {
		end = n.gathering.end()
	}
	for index, reach := range n.reach {
		op := object.NewOp().Stat()
		if index > 0 {
			op.IfExists().RaiseKey(object.Attrs, format.KeySequence, format.Number(r.extent.Sequence)).Reclaiming()
		}
		result, err := b.start(ctx, index, op).Wait(ctx)
		if errors.Is(err, object.ErrNotFound) {
			cut = true
			continue
		}
		if err != nil {
			return err
		}
		cut = cut || result.Size < reach
		if left := min(reach, result.Size); left > 0 {
			end = max(end, b.FileOffset(index, left-1)+1)
		}
	}
	if cut && n.unfencedLocked() {
		if err := n.checkNotSweptLocked(ctx); err != nil {
			return err
		}
	}
	n.end = end
	return nil
}

// checkNotSweptLocked is for writes that made new objects and have been cut. If they came after a truncation that
// they could not notice, they lay past the size with no mark, and a later cut may have taken them for a dead writer's.
func (n *node) checkNotSweptLocked(ctx context.Context) error {
	result, err := n.fs.do(ctx, n.id, object.NewOp().GetKey(object.Attrs, format.KeySwept))
	if err == nil && bytes.Compare(result.Output(0).Value, format.Number(n.stored.extent.Sequence+1)) > 0 {
		return n.failLocked(errSwept)
	}
	return err
}
