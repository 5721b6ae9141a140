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
		case size > r.extent.Size:
			if err = n.resizeLocked(ctx, r.resizeOp(), format.Extent{Sequence: r.extent.Sequence, Size: size}, touchedNow()); err == nil {
				n.holeMadeLocked()
			}
		case shrink:
			// Even an unchanged size cuts, because a writer may have left bytes past it.
			err = n.cutLocked(ctx, r.resizeOp(), size, touchedNow(), func(*object.Op) {})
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

func touchedNow() format.Times { return format.Touched(time.Now()) }

// cutLocked completes and runs an operation that removes all bytes past a size, and then cuts the data objects.
func (n *node) cutLocked(ctx context.Context, op *object.Op, size int64, times format.Times, also func(*object.Op)) (err error) {
	r := n.stored
	result, err := n.fs.do(ctx, n.id, object.NewOp().ListKeys(object.Omap, "", 1))
	if err != nil {
		return err
	}
	op.IfKeyEquals(object.Attrs, format.KeyInode, r.raw).Reclaiming()
	if r.Cutting = len(result.Output(0).Pairs) > 0; r.Cutting {
		var done func(error)
		if done, err = n.fs.bookmark(n.bind(ctx), n.id); err != nil {
			return err
		}
		defer func() { done(err) }()
		r.raw = format.Encode(r.Inode)
		op.SetKey(object.Attrs, format.KeyInode, r.raw)
	} else {
		op.IfNoKeys(object.Omap)
	}
	also(op.Truncate(r.Layout.ObjectLength(0, size)))
	if err := n.resizeLocked(ctx, op, format.Extent{Sequence: r.extent.Sequence + 1, Size: size}, times); err != nil {
		return err
	}
	if n.uncounted = (uncounted{all: size > 0 && (n.uncounted.all || r.sparse())}); !r.Cutting {
		return nil
	}
	r.extent, r.times = n.stored.extent, n.stored.times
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
func (n *node) resizeLocked(ctx context.Context, op *object.Op, extent format.Extent, times format.Times) error {
	op.SetKey(object.Attrs, format.KeyExtent, extent.Encode()).SetKey(object.Attrs, format.KeyTimes, times.Encode())
	if _, err := n.fs.do(n.bind(ctx), n.id, op); err != nil {
		if !refused(err) {
			n.doubtLocked()
		}
		return err
	}
	n.stored.extent, n.stored.times = extent, times
	if n.dirtyLocked() {
		n.last = times.Changed.Time()
	}
	n.generation++
	return nil
}

// finishCut cuts a file's data objects to its size, and returns the inode once no cut is pending. Writers
// finish a cut before they use its truncate_seq, and mark objects with that, so a slow helper cuts nothing new.
func (f *FS) finishCut(ctx context.Context, id ID, r record) (record, error) {
	for r.Cutting {
		firstOfSet, _ := setOf(r.Layout, r.extent.Size)
		if err := f.forClaimedObjects(ctx, id, firstOfSet, r.cutOp); err != nil {
			return r, err
		}
		r.Cutting = false
		raw := format.Encode(r.Inode)
		_, err := f.do(ctx, id, object.NewOp().IfExists().IfKeyEquals(object.Attrs, format.KeyInode, r.raw).
			IfKeyEquals(object.Attrs, format.KeyExtent, r.extent.Encode()).SetKey(object.Attrs, format.KeyInode, raw).Reclaiming())
		if r.raw = raw; refused(err) {
			r, err = f.load(ctx, id)
		}
		if err != nil {
			return r, err
		}
	}
	return r, nil
}

func (r *record) cutOp(index int64) *object.Op {
	length := r.Layout.ObjectLength(index, r.extent.Size)
	if length == r.Layout.ObjectSize {
		return nil
	}
	op := object.NewOp().IfExists().IfKeyAtMost(object.Attrs, format.KeySequence, format.Number(r.extent.Sequence-1)).Reclaiming()
	if length == 0 {
		return op.Delete()
	}
	return op.Truncate(length).SetKey(object.Attrs, format.KeySequence, format.Number(r.extent.Sequence))
}

// recountLocked works out how far this FS's uncommitted writes still reach after another client's truncation.
// Those that it cut came before it. The rest came after it, and are marked so.
func (n *node) recountLocked(ctx context.Context, sequence uint64) error {
	var end int64
	var cut bool
	if n.gathering != nil {
		end = n.gathering.end()
	}
	for index, reach := range n.reach {
		op := object.NewOp().Stat()
		if index > 0 {
			op.IfExists().RaiseKey(object.Attrs, format.KeySequence, format.Number(sequence)).Reclaiming()
		}
		result, err := n.fs.start(ctx, n.id, index, op).Wait(ctx)
		if errors.Is(err, object.ErrNotFound) {
			cut = true
			continue
		}
		if err != nil {
			return err
		}
		cut = cut || result.Size < reach
		if left := min(reach, result.Size); left > 0 {
			end = max(end, n.stored.Layout.FileOffset(index, left-1)+1)
		}
	}
	if cut && n.unfenced {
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
