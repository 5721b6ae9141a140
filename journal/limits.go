package journal

import (
	"fmt"
	"math"
)

// The limits on a transaction. Txn.Validate checks them.
const (
	MaxTxnBytes       = 128 << 20 // As written to the journal, overhead included.
	MaxNameBytes      = 4 << 10   // Each of Namespace and Name.
	MaxKeyBytes       = 16 << 10
	MaxValueBytes     = 1 << 20 // An object's info, attribute or omap value.
	MaxMetaValueBytes = 16 << 20
	MaxObjectBytes    = 4 << 30
)

// Validate reports, with ErrInvalid, why Submit would fail this transaction.
// A failed transaction stops the store, so check first what users control.
func (t *Txn) Validate() error {
	_, err := t.measure()
	return err
}

// footprint is an upper bound on the space that transactions take in a group.
type footprint struct {
	records, bulk int64
	payload       int64 // Of the bytes above, those that objects keep: data and values.
	index         int64 // A guess at what clones will add to the index, which their records do not tell.
}

// cloneIndexBytes is about what sharing one extent adds to the index. A clone is
// taken to have one for each block of its range, up to guessedExtents.
const cloneIndexBytes, guessedExtents = 256, 256

// weight is what counts against a group's size and the disk's room.
func (f footprint) weight() int64 { return f.total() + f.index }

func (f footprint) total() int64 { return f.records + f.bulk }

func (t *Txn) measure() (footprint, error) {
	const opOverhead = 96 // Kind, space, lengths, offsets and an object's fixed fields.
	size := footprint{records: 1}
	for i := range t.Ops {
		op := &t.Ops[i]
		if err := op.validate(); err != nil {
			return footprint{}, fmt.Errorf("step %d: %w", i, err)
		}
		// Escaping can double a name.
		size.records += int64(opOverhead + 2*(len(op.Object.Namespace)+len(op.Object.Name)) + len(op.Key) + len(op.End))
		switch op.Kind {
		case OpClone:
			size.index += cloneIndexBytes * guessedExtents
		case OpCloneRange:
			size.index += cloneIndexBytes * min(op.Length/blockBytes+1, guessedExtents)
		}
		length := int64(len(op.Data))
		if op.Kind == OpWrite || op.Kind == OpSetKey {
			size.payload += length + int64(len(op.Key))
		}
		if op.Kind == OpWrite {
			size.records += sumBytes * blockCount(length)
		}
		if op.Kind == OpWrite && isBulk(length) {
			size.bulk += roundUp(length, blockBytes)
		} else {
			size.records += length
		}
	}
	if size.total() > MaxTxnBytes {
		return footprint{}, invalid("transaction of %d bytes is over the limit of %d", size.total(), MaxTxnBytes)
	}
	return size, nil
}

func (op *Op) validate() error {
	has := op.Kind.fields()
	valueLimit := MaxValueBytes
	if op.Kind == OpPut {
		valueLimit = MaxMetaValueBytes
	}
	switch {
	case has == 0:
		return invalid("unknown kind %d", op.Kind)
	case has&hasObject != 0 && max(len(op.Object.Name), len(op.Object.Namespace)) > MaxNameBytes:
		return invalid("object name or namespace is longer than %d bytes", MaxNameBytes)
	case has&hasSpace != 0 && op.Space > Omap:
		return invalid("unknown key space %d", op.Space)
	case max(len(op.Key), len(op.End)) > MaxKeyBytes:
		return invalid("key is longer than %d bytes", MaxKeyBytes)
	case has&hasValue != 0 && len(op.Data) > valueLimit:
		return invalid("value of %d bytes is over the limit of %d", len(op.Data), valueLimit)
	case has&hasOffset != 0 && op.Offset < 0, has&hasLength != 0 && op.Kind != OpWrite && op.Length < 0:
		return invalid("negative offset or length")
	case op.Kind == OpWrite && op.Offset > MaxObjectBytes-int64(len(op.Data)),
		op.Kind == OpTruncate && op.Offset > MaxObjectBytes:
		return invalid("object %s would be larger than %d bytes", op.Object, int64(MaxObjectBytes))
	case op.Kind == OpCloneRange && op.Offset > math.MaxInt64-op.Length:
		return invalid("range of %d bytes at %d", op.Length, op.Offset)
	case has&hasSibling != 0 && op.Source() == op.Object:
		return invalid("object %s is cloned from itself", op.Object)
	case op.Kind == OpPromote && op.Object.Generation == 0:
		return invalid("object %s is already generation 0", op.Object)
	}
	return nil
}
