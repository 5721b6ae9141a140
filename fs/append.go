package fs

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"time"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
	"shoal/fs/internal/store"
)

// maxPending bounds an append whose bytes are kept in its intent, and so are written twice.
const maxPending = 64 << 10

// Append writes data at the end of the file and returns where. Appends from all clients get distinct places,
// and each is seen whole or not at all. That costs a round of writes in the first object, two past it, and three
// for more than 64 KiB there.
func (file *File) Append(ctx context.Context, data []byte) (int64, error) {
	n, err := file.lockToWrite(ctx)
	if err != nil {
		return 0, err
	}
	defer n.mu.Unlock()
	if err := n.flushLocked(ctx, false); err != nil || len(data) == 0 {
		return n.sizeLocked(), err
	}
	for {
		if err := file.rejoinLocked(ctx); err != nil {
			return 0, err
		}
		offset := n.stored.extent.Size
		if err := n.appendLocked(n.bind(ctx), data); !refused(err) {
			return offset, err
		}
		if err := n.awaitWritersLocked(ctx, true); err != nil {
			return 0, err
		}
	}
}

func (n *node) appendLocked(ctx context.Context, data []byte) (err error) {
	offset, length := n.stored.extent.Size, int64(len(data))
	if err := checkRange(offset, length); err != nil {
		return err
	}
	grown := format.Extent{Sequence: n.stored.extent.Sequence, Size: offset + length}
	switch place := n.stored.Layout.Locate(offset); {
	case place.Index == 0 && length <= min(place.Room, maxGather):
		err = n.resizeLocked(ctx, expectData(n.stored.resizeOp()).Write(place.Offset, data), grown, touchedNow())
	case length <= maxPending:
		err = n.appendByIntentLocked(ctx, format.Pending{Offset: offset, Data: data}, grown)
	default:
		return n.appendByReservationLocked(ctx, data, offset)
	}
	if err == nil {
		n.written = time.Now()
		n.estimateLocked(length)
		for _, part := range n.stored.partsOf(format.Pending{Offset: offset, Data: data}) {
			n.changedLocked(part.place.Index)
		}
	}
	return err
}

// appendByReservationLocked keeps others from the end of the file, writes there as anyone would, and lets go in the
// operation that raises the size. If the writer dies first, its bytes are cut off like any that were not committed.
func (n *node) appendByReservationLocked(ctx context.Context, data []byte, offset int64) error {
	m := n.markLocked()
	_, err := n.fs.do(ctx, n.id, m.addTo(n.stored.resizeOp().SetKey(object.Attrs, format.KeyPending, m.Reservation())))
	if refused(err) {
		return err
	}
	if err == nil {
		m.stored, n.reserved = true, true
		if err = n.writeLocked(ctx, data, offset); err == nil {
			err = n.flushLocked(ctx, true)
		}
	}
	if err != nil {
		n.reserved = true
		n.discardLocked()
		n.doubtLocked()
	}
	return err
}

// appendByIntentLocked stores the bytes in the head along with the size, so that anyone can finish the append.
func (n *node) appendByIntentLocked(ctx context.Context, pending format.Pending, grown format.Extent) error {
	before, r := n.stored, n.stored
	r.extent, r.pending = grown, format.Encode(pending)
	op := before.resizeOp().SetKey(object.Attrs, format.KeyPending, r.pending)
	for _, part := range r.partsOf(pending) {
		if part.place.Index > 0 {
			withClaim(op, format.GroupOf(part.place.Index))
		}
	}
	if err := n.resizeLocked(ctx, expectData(op), grown, touchedNow()); err != nil {
		return err
	}
	if err := n.fs.copyPending(ctx, n.id, r, pending); err != nil {
		// The node may know of the new size only once the bytes under it are in place.
		n.stored = before
		n.doubtLocked()
		return err
	}
	// Later operations on the head come after this one, and an intent that stays is erased by whoever meets it.
	n.fs.startErasePending(n.fs.life, n.id, r)
	return nil
}

// appendPart is the bytes of a pending append that are adjacent in one object.
type appendPart struct {
	place format.Place
	data  []byte
	// before and after bound the object's mark without this part and with it. Marks only rise, so a part is
	// written once however many clients help, and a slow one cannot undo a later write.
	before, after []byte
}

func (r *record) partsOf(pending format.Pending) (parts []appendPart) {
	mark := func(offset int64) []byte { return format.Extent{Sequence: r.extent.Sequence, Size: offset}.Encode() }
	for offset, data := pending.Offset, pending.Data; len(data) > 0; {
		place := r.Layout.Locate(offset)
		length := min(place.Room, int64(len(data)))
		parts = append(parts, appendPart{place, data[:length], mark(offset), mark(offset + length)})
		offset, data = offset+length, data[length:]
	}
	return parts
}

// settleAppend returns r without its pending append, which it finishes. A read-only FS cannot, so it leaves an
// unfinished one out of the size.
func (f *FS) settleAppend(ctx context.Context, id ID, r record) (record, error) {
	if format.IsReservation(r.pending) {
		// The size does not cover that append yet.
		r.pending = nil
		return r, nil
	}
	pending, err := format.Decode[format.Pending](r.pending)
	if err != nil {
		return r, err
	}
	end := pending.Offset + int64(len(pending.Data))
	if pending.Offset < 0 || end <= pending.Offset || end > r.extent.Size {
		return r, fmt.Errorf("%w: an append lies outside inode %x of pool %d", ErrCorrupt, id.number(), id.pool())
	}
	if f.readOnly {
		var copied bool
		if copied, err = f.isCopied(ctx, id, r.partsOf(pending)); !copied && end == r.extent.Size {
			r.extent.Size = pending.Offset
		}
	} else if err = f.copyPending(ctx, id, r, pending); err == nil {
		_, err = awaitHead(ctx, f.startErasePending(ctx, id, r))
		err = unlessOvertaken(err)
	}
	r.pending = nil
	return r, err
}

// isCopied asks about the last part only, since parts are copied in order.
func (f *FS) isCopied(ctx context.Context, id ID, parts []appendPart) (bool, error) {
	last := parts[len(parts)-1]
	result, err := f.start(ctx, id, last.place.Index, object.NewOp().GetKey(object.Attrs, format.KeyCopied)).Wait(ctx)
	if errors.Is(err, object.ErrNotFound) {
		return false, nil
	}
	return err == nil && bytes.Compare(result.Output(0).Value, last.after) >= 0, err
}

// copyPending returns once the append that is pending in r has reached its objects, by whoever's hand.
func (f *FS) copyPending(ctx context.Context, id ID, r record, pending format.Pending) error {
	sequence := format.Number(r.extent.Sequence)
	for parts := r.partsOf(pending); len(parts) > 0; {
		part := parts[0]
		op := object.NewOp().IfExists().
			IfKeyAtMost(object.Attrs, format.KeySequence, sequence).IfKeyAtMost(object.Attrs, format.KeyCopied, part.before).
			Write(part.place.Offset, part.data).SetKey(object.Attrs, format.KeyCopied, part.after)
		if part.place.Index > 0 {
			op.SetKey(object.Attrs, format.KeySequence, sequence)
		}
		// The append has been accepted, and until it is copied the file can be neither read nor truncated.
		switch _, err := f.start(ctx, id, part.place.Index, op.Reclaiming()).Wait(ctx); {
		case err == nil || refused(err):
			parts = parts[1:]
		case !errors.Is(err, object.ErrNotFound):
			return err
		default:
			if wanted, err := f.makeObjectForPending(ctx, id, r, part.place.Index); err != nil || !wanted {
				return err
			}
		}
	}
	return nil
}

// makeObjectForPending makes an empty object, and then reports whether the append is still pending. The
// object may have been absent because the append was finished and cut off, and those bytes must not return.
func (f *FS) makeObjectForPending(ctx context.Context, id ID, r record, index int64) (bool, error) {
	if index == 0 {
		return false, ErrStale
	}
	if _, err := f.start(ctx, id, index, object.NewOp().Create().Reclaiming()).Wait(ctx); err != nil {
		return false, err
	}
	now, err := f.load(ctx, id)
	if errors.Is(err, ErrStale) {
		_, deleteErr := awaitHead(ctx, f.start(ctx, id, index, deleteOp()))
		f.reportReclaim(deleteErr)
	}
	return now.extent.Sequence == r.extent.Sequence && bytes.Equal(now.pending, r.pending), err
}

// startErasePending also checks the truncate_seq, since the same bytes may be appended again after a truncation.
func (f *FS) startErasePending(ctx context.Context, id ID, r record) store.Call {
	return f.start(ctx, id, 0, r.currentOp().IfKeyEquals(object.Attrs, format.KeyPending, r.pending).
		DeleteKey(object.Attrs, format.KeyPending).Reclaiming())
}
