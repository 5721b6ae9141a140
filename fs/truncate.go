package fs

import (
	"context"
	"errors"
	"time"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
)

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
	for {
		if err := n.tryTruncateLocked(ctx, size); !refused(err) {
			return err
		}
		if err := n.reloadLocked(ctx); err != nil {
			return err
		}
	}
}

func (n *node) tryTruncateLocked(ctx context.Context, size int64) error {
	r := n.stored
	op := r.resizeOp()
	if size > r.extent.Size {
		return n.resizeLocked(ctx, op, format.Extent{Sequence: r.extent.Sequence, Size: size})
	}
	// Even an unchanged size cuts, because a writer that died may have left bytes past it.
	result, err := n.fs.do(ctx, n.id, object.NewOp().ListKeys(object.Omap, "", 1))
	if err != nil {
		return err
	}
	op.IfKeyEquals(object.Attrs, format.KeyInode, r.raw)
	if r.Cutting = len(result.Output(0).Pairs) > 0; r.Cutting {
		r.raw = format.Encode(r.Inode)
		op.SetKey(object.Attrs, format.KeyInode, r.raw)
	} else {
		op.IfNoKeys(object.Omap)
	}
	op.Truncate(r.Layout.ObjectLength(0, size))
	if err := n.resizeLocked(ctx, op, format.Extent{Sequence: r.extent.Sequence + 1, Size: size}); err != nil || !r.Cutting {
		return err
	}
	r.extent, r.times = n.stored.extent, n.stored.times
	if err := n.adoptLocked(ctx, r); err != nil {
		// Nothing may be written until the cut is finished, or finishing it would spare old bytes.
		return n.failLocked(err)
	}
	return nil
}

// resizeOp starts an operation on the head that depends on the size, and on no append being unfinished.
func (r *record) resizeOp() *object.Op {
	return object.NewOp().IfExists().IfKeyEquals(object.Attrs, format.KeyExtent, r.extent.Encode()).
		IfKeyAbsent(object.Attrs, format.KeyPending)
}

// resizeLocked completes and runs an operation on the head that changes the size.
func (n *node) resizeLocked(ctx context.Context, op *object.Op, extent format.Extent) error {
	now := time.Now()
	times := format.Touched(now)
	op.SetKey(object.Attrs, format.KeyExtent, extent.Encode()).SetKey(object.Attrs, format.KeyTimes, times.Encode())
	if _, err := n.fs.do(ctx, n.id, op); err != nil {
		return err
	}
	n.stored.extent, n.stored.times = extent, times
	if n.dirtyLocked() {
		n.last = now
	}
	n.generation++
	return nil
}

// finishCut cuts a file's data objects to its size, and returns the inode once no cut is pending. Writers
// finish a cut before they use its truncate_seq, and mark objects with that, so a slow helper cuts nothing new.
func (f *FS) finishCut(ctx context.Context, id ID, r record) (record, error) {
	for r.Cutting {
		firstOfSet := r.Layout.Locate(r.extent.Size).Index / r.Layout.StripeCount * r.Layout.StripeCount
		if err := f.forClaimedObjects(ctx, id, firstOfSet, r.cutOp); err != nil {
			return r, err
		}
		r.Cutting = false
		raw := format.Encode(r.Inode)
		_, err := f.do(ctx, id, object.NewOp().IfExists().IfKeyEquals(object.Attrs, format.KeyInode, r.raw).
			IfKeyEquals(object.Attrs, format.KeyExtent, r.extent.Encode()).SetKey(object.Attrs, format.KeyInode, raw))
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
	op := object.NewOp().IfExists().IfKeyAtMost(object.Attrs, format.KeySequence, format.Number(r.extent.Sequence-1))
	if length == 0 {
		return op.Delete()
	}
	return op.Truncate(length).SetKey(object.Attrs, format.KeySequence, format.Number(r.extent.Sequence))
}

// recountLocked works out how far this FS's uncommitted writes still reach after another client's truncation.
// Those that it cut came before it. The rest came after it, and are marked so.
func (n *node) recountLocked(ctx context.Context, sequence uint64) error {
	var end int64
	if n.gathering != nil {
		end = n.gathering.end()
	}
	for index, reach := range n.reach {
		op := object.NewOp().Stat()
		if index > 0 {
			op.IfExists().RaiseKey(object.Attrs, format.KeySequence, format.Number(sequence))
		}
		result, err := n.fs.start(ctx, n.id, index, op).Wait(ctx)
		if errors.Is(err, object.ErrNotFound) {
			continue
		}
		if err != nil {
			return err
		}
		if left := min(reach, result.Size); left > 0 {
			end = max(end, n.stored.Layout.FileOffset(index, left-1)+1)
		}
	}
	n.end = end
	return nil
}
