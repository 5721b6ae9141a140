package fs

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"slices"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
)

// The most that one file has in flight.
const (
	maxFlyingBytes  = 8 * maxGather
	maxFlyingWrites = 256
)

// flushLocked stores what was written, and then the size, so that the size never covers missing bytes.
func (n *node) flushLocked(ctx context.Context, times bool) error {
	if err := n.checkSessionLocked(); err != nil || !n.dirtyLocked() {
		return err
	}
	needsCommit := func() bool { return times || n.unfencedLocked() || n.end > n.stored.extent.Size }
	if w := n.gathering; w == nil || w.place.Index != 0 {
		if err := n.drainLocked(ctx); err != nil || !needsCommit() {
			return err
		}
		n.gathering = new(write)
	} else if err := n.settleLocked(ctx); err != nil {
		return err
	}
	// Bytes for the head travel with the commit, which makes a small file one operation.
	w := n.gathering
	w.commit = true
	if err := n.drainLocked(ctx); err != nil {
		// If it has to be sent again, that may be after later writes, which the size must not cover early.
		if w.commit = false; n.gathering == w && w.length == 0 {
			n.gathering = nil
		}
		return err
	}
	n.committedLocked(w.result.Output(0).Value)
	return nil
}

// committedLocked notes that the head has all that was written, and had an allocation then.
func (n *node) committedLocked(allocation []byte) {
	n.stored.extent.Size, n.stored.stamp, n.stored.allocation = n.sizeLocked(), n.stampLocked(), allocation
	for index := range n.reach {
		n.changedLocked(index)
	}
	n.overwrite.finish(true)
	n.uncommitted, n.fenced = uncommitted{}, n.unfenced
}

// flushQuietlyLocked is for those to whom another's loss of data is no obstacle. The writers hear of it.
func (n *node) flushQuietlyLocked(ctx context.Context) error {
	if err := n.flushLocked(ctx, true); interrupted(err) {
		return err
	}
	return nil
}

// drainLocked sends what is gathered and waits for all writes.
func (n *node) drainLocked(ctx context.Context) error {
	if err := n.submitLocked(ctx); err != nil {
		return err
	}
	return n.settleLocked(ctx)
}

// submitLocked sends what is gathered, once the pipeline has room for it.
func (n *node) submitLocked(ctx context.Context) error {
	w := n.gathering
	if w == nil {
		return nil
	}
	if err := n.makeRoomLocked(ctx, w); err != nil {
		return err
	}
	if err := n.announceLocked(ctx, w); err != nil {
		return err
	}
	n.gathering = nil
	n.sendLocked(w)
	return nil
}

func (n *node) flyingOverLocked(offset, length int64) bool {
	return slices.ContainsFunc(n.flying, func(w *write) bool { return w.overlaps(offset, length) })
}

func (n *node) makeRoomLocked(ctx context.Context, w *write) error {
	// Writes in flight never overlap, so that one can be sent again without undoing another.
	for _, flying := range n.flying {
		if flying.overlaps(w.offset, w.length) {
			if err := await(ctx, flying.done); err != nil {
				return err
			}
		}
	}
	for {
		n.reapLocked()
		length := w.length
		for _, flying := range n.flying {
			if closed(flying.done) && flying.err != nil {
				return n.settleLocked(ctx)
			}
			length += flying.length
		}
		if length <= maxFlyingBytes && len(n.flying) < maxFlyingWrites {
			return nil
		}
		if err := await(ctx, n.flying[0].done); err != nil {
			return err
		}
	}
}

// reapLocked takes note of the writes that have been stored.
func (n *node) reapLocked() {
	n.flying = slices.DeleteFunc(n.flying, func(w *write) bool {
		stored := closed(w.done) && w.err == nil
		if stored {
			n.landedLocked(w)
		}
		return stored
	})
}

// announceLocked records in the head, in one round, what must be known before a data object is written: that
// it may exist, and that it may have bytes past the size. A stream claims a group ahead.
func (n *node) announceLocked(ctx context.Context, w *write) error {
	if w.place.Index == 0 {
		return nil
	}
	group := format.GroupOf(w.place.Index)
	n.startClaimLocked(group)
	claim := n.claims[group]
	if w.length == maxGather {
		n.startClaimLocked(format.GroupOf(group.End))
	}
	for n.lacksMarkLocked(w) {
		err := n.storeMarkLocked(ctx)
		if refused(err) {
			if err = n.settleLocked(ctx); err == nil {
				err = n.reloadLocked(ctx)
			}
		}
		if err != nil {
			return n.failLocked(err)
		}
	}
	if claim == nil {
		return nil
	}
	delete(n.claims, group)
	if _, err := awaitHead(ctx, claim); err != nil {
		return n.failLocked(err)
	}
	putBounded(&n.claims, maxKnownClaims, group, nil)
	return nil
}

func (n *node) startClaimLocked(group format.Group) {
	if _, known := n.claims[group]; !known {
		op := withClaim(object.NewOp().IfExists(), group)
		putBounded(&n.claims, maxKnownClaims, group, n.fs.start(n.bind(n.fs.life), n.id, 0, op))
	}
}

func (n *node) sendLocked(w *write) {
	f := n.fs
	n.end, w.sequence = max(n.end, w.end()), n.stored.extent.Sequence
	if w.place.Index > 0 && w.offset < n.stored.extent.Size && n.overwrite == nil {
		n.overwrite = n.beginOverwriteLocked()
	}
	call := n.bodyLocked().start(n.bind(f.life), w.place.Index, n.opLocked(w))
	w.done = make(chan struct{})
	n.flying = append(n.flying, w)
	f.spawn(func() {
		defer close(w.done)
		if w.result, w.err = awaitHead(f.life, call); !refused(w.err) {
			f.free(w)
		}
	})
}

// opLocked builds a write's operation, which is refused if the object has seen a later truncation.
func (n *node) opLocked(w *write) *object.Op {
	sequence := n.stored.extent.Sequence
	op := object.NewOp()
	if w.place.Index == 0 {
		if w.commit {
			// Another client may have made the file sparse.
			op.GetKey(object.Attrs, format.KeyAllocation)
		}
		if n.stored.ifCurrent(op); w.length == 0 {
			// The bytes that a bare commit covers have taken their room already.
			op.Reclaiming()
		} else if expectData(op); !w.commit && w.end() > n.stored.extent.Size {
			n.markLocked().addTo(op)
		}
		if !w.commit {
			withRevision(op, newRevision())
		}
	} else {
		mark := format.Number(sequence)
		if op.GetKey(object.Attrs, format.KeyWriter); n.bodyLocked().isHead(w.place.Index) {
			op.IfExists()
		}
		op.IfKeyAtMost(object.Attrs, format.KeySequence, mark).RaiseKey(object.Attrs, format.KeySequence, mark).
			SetKey(object.Attrs, format.KeyWriter, format.Number(n.fs.store.ID()))
	}
	var done int64
	for _, chunk := range w.chunks {
		part := chunk.Slice(0, int(min(int64(chunk.Len()), w.length-done)))
		op.WriteBuffer(w.place.Offset+done, part)
		done += int64(part.Len())
		part.Release()
	}
	if w.commit {
		op.RaiseKey(object.Attrs, format.KeyExtent, format.Extent{Sequence: sequence, Size: n.end}.Encode())
		n.stampLocked().addTo(op).DeleteKey(object.Attrs, format.KeyNew)
		if n.reserved {
			op.DeleteKey(object.Attrs, format.KeyPending)
		}
	}
	return op
}

func (n *node) landedLocked(w *write) {
	if n.reach == nil {
		n.reach = make(map[int64]int64)
	}
	if w.length == 0 {
		return
	}
	n.reach[w.place.Index] = max(n.reach[w.place.Index], w.place.Offset+w.length)
	// An object that this FS has written before is one that any later cut had to meet. Any other may have been made,
	// by this write or by that of another client, where a cut had passed.
	if w.place.Index != 0 && !bytes.Equal(w.result.Output(0).Value, format.Number(n.fs.store.ID())) {
		n.unfenced++
	}
}

// unfencedLocked reports whether a write may have missed a truncation or a deletion that only the head can show.
func (n *node) unfencedLocked() bool { return n.unfenced > n.fenced }

// settleLocked waits for the writes in flight. Those that a truncation overtook are sent again after it.
func (n *node) settleLocked(ctx context.Context) error {
	for len(n.flying) > 0 {
		for _, w := range n.flying {
			if err := await(ctx, w.done); err != nil {
				return err
			}
		}
		var again []*write
		var failure error
		for _, w := range n.flying {
			switch {
			case w.err == nil:
				n.landedLocked(w)
			case refused(w.err):
				again = append(again, w)
			default:
				failure = cmp.Or(failure, w.err)
			}
		}
		if failure != nil {
			n.salvageLocked(ctx, failure)
			return n.failLocked(failure)
		}
		if n.flying = again; len(again) == 0 {
			break
		}
		if err := n.reloadLocked(ctx); err != nil {
			return n.failLocked(err)
		}
		if n.stored.extent.Sequence == again[0].sequence {
			return n.failLocked(errors.Join(ErrCorrupt, errors.New("an object has a later truncate_seq than its file")))
		}
		// What was an overwrite may now lie past the size.
		if slices.ContainsFunc(again, n.lacksMarkLocked) {
			if err := n.storeMarkLocked(ctx); refused(err) {
				continue
			} else if err != nil {
				return n.failLocked(err)
			}
		}
		n.flying = nil
		for _, w := range again {
			n.sendLocked(w)
		}
	}
	return nil
}
