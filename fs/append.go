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
	switch place := n.bodyLocked().Locate(offset); {
	case place.Index == 0 && length <= min(place.Room, maxGather):
		err = n.resizeLocked(ctx, expectData(n.stored.resizeOp()).Write(place.Offset, data), grown, newStamp())
	case length <= maxPending:
		err = n.appendByIntentLocked(ctx, format.Pending{Offset: offset, Data: data}, grown)
	default:
		return n.appendByReservationLocked(ctx, data, offset)
	}
	if err == nil {
		n.written = time.Now()
		n.estimateLocked(length)
		for _, part := range n.bodyLocked().partsOf(grown.Sequence, format.Pending{Offset: offset, Data: data}) {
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
	b := n.bodyLocked()
	for _, part := range b.partsOf(grown.Sequence, pending) {
		if part.place.Index > 0 {
			withClaim(op, format.GroupOf(part.place.Index))
		}
	}
	if err := n.resizeLocked(ctx, expectData(op), grown, newStamp()); err != nil {
		return err
	}
	if err := b.copyPending(ctx, r, pending, &n.appended); err != nil {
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

func (b body) partsOf(sequence uint64, pending format.Pending) (parts []appendPart) {
	mark := func(offset int64) []byte { return format.Extent{Sequence: sequence, Size: offset}.Encode() }
	for offset, data := pending.Offset, pending.Data; len(data) > 0; {
		place := b.Locate(offset)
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
	if f.readOnly {
		return f.withoutUncopied(ctx, id, r, 0)
	}
	pending, b, err := f.pendingIn(ctx, id, &r)
	if err == nil {
		err = b.copyPending(ctx, r, pending, new(sample))
	}
	if err == nil {
		_, err = awaitHead(ctx, f.startErasePending(ctx, id, r))
		err = unlessOvertaken(err)
	}
	r.pending = nil
	return r, err
}

func (f *FS) pendingIn(ctx context.Context, id ID, r *record) (format.Pending, body, error) {
	pending, err := format.Decode[format.Pending](r.pending)
	if err != nil {
		return pending, body{}, err
	}
	if end := pending.Offset + int64(len(pending.Data)); pending.Offset < 0 || end <= pending.Offset || end > r.extent.Size {
		return pending, body{}, fmt.Errorf("%w: an append lies outside inode %x of pool %d", ErrCorrupt, id.number(), id.pool())
	}
	b, err := f.bodyOf(ctx, id, r)
	return pending, b, err
}

// withoutUncopied is settleAppend for one who only reads, in a snapshot or with zero in the present.
func (f *FS) withoutUncopied(ctx context.Context, id ID, r record, snapshot uint64) (record, error) {
	if !format.IsReservation(r.pending) {
		pending, b, err := f.pendingIn(ctx, id, &r)
		if err != nil {
			return r, err
		}
		b.at = snapshot
		copied, err := b.isCopied(ctx, b.partsOf(r.extent.Sequence, pending))
		if err != nil {
			return r, err
		}
		if !copied && pending.Offset+int64(len(pending.Data)) == r.extent.Size {
			r.extent.Size = pending.Offset
		}
	}
	r.pending = nil
	return r, nil
}

// isCopied asks about the last part only, since parts are copied in order.
func (b body) isCopied(ctx context.Context, parts []appendPart) (bool, error) {
	last := parts[len(parts)-1]
	result, err := b.start(ctx, last.place.Index, object.NewOp().GetKey(object.Attrs, format.KeyCopied)).Wait(ctx)
	if errors.Is(err, object.ErrNotFound) {
		return false, nil
	}
	return err == nil && bytes.Compare(result.Output(0).Value, last.after) >= 0, err
}

// sample is the version that an object had at a time when some append had not been copied into it.
type sample struct {
	index   int64
	version object.Version
}

// copyPending returns once the append that is pending in r has reached its objects, by whoever's hand. A data object
// may be cut off and made again without its mark, so only a version from before that is written. The copy starts with
// the sample in last, which may be from an earlier append, and leaves one there for the next.
func (b body) copyPending(ctx context.Context, r record, pending format.Pending, last *sample) error {
	sequence := format.Number(r.extent.Sequence)
	for parts := b.partsOf(r.extent.Sequence, pending); len(parts) > 0; {
		part, index := parts[0], parts[0].place.Index
		op := object.NewOp().IfKeyAtMost(object.Attrs, format.KeySequence, sequence).IfKeyAtMost(object.Attrs, format.KeyCopied, part.before)
		marks := len(op.Steps())
		if b.isHead(index) {
			op.IfExists()
		} else {
			if last.index != index {
				version, wanted, err := b.sampleForPending(ctx, r, index)
				if err != nil || !wanted {
					return err
				}
				*last = sample{index, version}
			}
			op.IfVersion(last.version)
		}
		if op.Write(part.place.Offset, part.data).SetKey(object.Attrs, format.KeyCopied, part.after); index > 0 {
			op.SetKey(object.Attrs, format.KeySequence, sequence)
		}
		// The append has been accepted, and until it is copied the file can be neither read nor truncated.
		result, err := awaitHead(ctx, b.start(ctx, index, op.Reclaiming()))
		if *last = (sample{}); err == nil {
			*last = sample{index, result.Version}
		} else if !refused(err) {
			return err
		}
		if err == nil || result.Failed < marks {
			parts = parts[1:]
		}
	}
	return nil
}

// sampleForPending returns the version of an object, which it makes if need be, and then whether the append is still
// pending. It may have been finished and cut off, and those bytes must not return.
func (b body) sampleForPending(ctx context.Context, r record, index int64) (object.Version, bool, error) {
	result, err := b.start(ctx, index, object.NewOp().Stat()).Wait(ctx)
	made := errors.Is(err, object.ErrNotFound)
	if made {
		result, err = b.start(ctx, index, object.NewOp().Create().Reclaiming()).Wait(ctx)
	}
	if err != nil {
		return object.Version{}, false, err
	}
	now, err := b.fs.load(ctx, b.id)
	if made && errors.Is(err, ErrStale) {
		b.unmake(ctx, index, result.Version)
	}
	return result.Version, now.extent.Sequence == r.extent.Sequence && bytes.Equal(now.pending, r.pending), err
}

// startErasePending also checks the truncate_seq, since the same bytes may be appended again after a truncation.
func (f *FS) startErasePending(ctx context.Context, id ID, r record) store.Call {
	return f.start(ctx, id, 0, r.currentOp().IfKeyEquals(object.Attrs, format.KeyPending, r.pending).
		DeleteKey(object.Attrs, format.KeyPending).Reclaiming())
}
