package journal

import (
	"bytes"
	"math"
)

// A record is one transaction: its steps, then a zero byte. A step is its kind
// and then those of these fields that the kind has. Numbers are uvarints and
// byte strings have a length in front.
//
//	| kind | object | sibling | space | offset | length | key | end | value | sums, data |
//
// The object is its index key, or empty for the same object as the step before.
// A sibling is the snap and generation of a clone's source, in 16 bytes.
// A write has a CRC32C for each block of its data. Data shorter than a block
// follows in place; the rest is in the group's bulk area, in the order of the
// steps. The cleaner's records hold its own steps instead; see move.go and
// dissolve.go.

type fieldSet uint8

const (
	hasObject fieldSet = 1 << iota
	hasSpace
	hasOffset
	hasLength
	hasKey
	hasEnd
	hasValue
	hasSibling
)

var kindFields = [...]fieldSet{
	OpSetInfo:     hasObject | hasValue,
	OpWrite:       hasObject | hasOffset | hasLength,
	OpZero:        hasObject | hasOffset | hasLength,
	OpTruncate:    hasObject | hasOffset,
	OpRemove:      hasObject,
	OpSetKey:      hasObject | hasSpace | hasKey | hasValue,
	OpDeleteKey:   hasObject | hasSpace | hasKey,
	OpClearKeys:   hasObject | hasSpace,
	OpPromote:     hasObject,
	OpPut:         hasKey | hasValue,
	OpDelete:      hasKey,
	OpDeleteRange: hasKey | hasEnd,
	OpClone:       hasObject | hasSibling,
	OpCloneRange:  hasObject | hasSibling | hasOffset | hasLength,
	OpCloneKey:    hasObject | hasSibling | hasSpace | hasKey,
	OpCloneKeys:   hasObject | hasSibling | hasSpace,
	OpCloneInfo:   hasObject | hasSibling,
}

// fields is empty for an unknown kind.
func (k OpKind) fields() fieldSet {
	if int(k) >= len(kindFields) {
		return 0
	}
	return kindFields[k]
}

func isBulk(length int64) bool { return length >= blockBytes }

// appendRecord encodes a transaction that has been validated.
func appendRecord(b []byte, txn *Txn) []byte {
	var previous *Object
	var scratch [128]byte
	for i := range txn.Ops {
		op := &txn.Ops[i]
		b = append(b, byte(op.Kind))
		if op.Kind.fields()&hasObject != 0 {
			key := scratch[:0]
			if previous == nil || *previous != op.Object {
				key = appendRowKey(key, op.Object)
			}
			b, previous = appendBytes(b, key), &op.Object
		}
		b = appendArguments(b, op)
	}
	return append(b, 0)
}

func appendArguments(b []byte, op *Op) []byte {
	has := op.Kind.fields()
	if has&hasSibling != 0 {
		b = bigEndian.AppendUint64(bigEndian.AppendUint64(b, op.Snap), op.Generation)
	}
	if has&hasSpace != 0 {
		b = appendNumbers(b, int64(op.Space))
	}
	if has&hasOffset != 0 {
		b = appendNumbers(b, op.Offset)
	}
	if op.Kind == OpWrite {
		b = appendData(b, op.Data)
	} else if has&hasLength != 0 {
		b = appendNumbers(b, op.Length)
	}
	if has&hasKey != 0 {
		b = appendBytes(b, op.Key)
	}
	if has&hasEnd != 0 {
		b = appendBytes(b, op.End)
	}
	if has&hasValue != 0 {
		b = appendBytes(b, op.Data)
	}
	return b
}

func appendData(b, data []byte) []byte {
	if b = appendSums(appendNumbers(b, int64(len(data))), data); !isBulk(int64(len(data))) {
		b = append(b, data...)
	}
	return b
}

// step is a decoded Op. Its slices point into the records.
type step struct {
	kind            OpKind
	rowKey, sibling []byte
	space           Space
	offset, length  int64
	key, end, value []byte
	data            extent // Where a write's data is.
	id              int64  // Of a move's object, or of a layer.
	sources         []source
	seen            position // How far the index had got when an old move's data was looked up.
}

func (s *step) hasData() bool { return s.kind == OpWrite || s.kind == opMove || s.kind == opOldMove }

// decodeRecords visits each step of a group. It allocates nothing that a stored
// length could make large. Both live writes and replay are applied through it,
// so the two cannot differ.
func decodeRecords(h header, records []byte, visit func(*step) error) error {
	r := fieldReader{rest: records}
	bulk := h.bulkOffset()
	var s step
	for len(r.rest) > 0 {
		s = step{kind: OpKind(r.take(1)[0]), rowKey: s.rowKey}
		if s.kind == 0 {
			s.rowKey = nil
			continue
		}
		s.decodeFields(&r)
		if s.hasData() && !r.bad {
			s.data = extent{segment: h.segment, offset: bulk, stored: s.length, length: s.length}
			s.data.sums = r.take(sumBytes * blockCount(s.length))
			if isBulk(s.length) {
				bulk += roundUp(s.length, blockBytes)
			} else {
				s.data.offset = h.offset + headerBytes + int64(len(records)-len(r.rest))
				r.take(s.length)
			}
		}
		if r.bad || len(r.rest) == 0 || bulk > h.next().offset {
			return corrupt("group %d in segment %d has a malformed record", h.sequence, h.segment)
		}
		if err := visit(&s); err != nil {
			return err
		}
	}
	return nil
}

func (s *step) decodeFields(r *fieldReader) {
	switch s.kind {
	case opMove:
		s.decodeMove(r)
	case opOldMove:
		s.decodeOldMove(r)
	case opDissolve:
		s.decodeDissolve(r)
	default:
		s.decodeOp(r)
	}
}

func (s *step) decodeOp(r *fieldReader) {
	has := s.kind.fields()
	if has&hasObject != 0 {
		if key := r.bytes(maxRowKeyBytes); len(key) > 0 {
			s.rowKey = key
		}
		r.bad = r.bad || len(s.rowKey) < minRowKeyBytes || s.rowKey[0] != prefixRow
	}
	if has&hasSibling != 0 {
		s.sibling = r.take(siblingBytes)
		r.bad = r.bad || bytes.HasSuffix(s.rowKey, s.sibling)
	}
	if has&hasSpace != 0 {
		s.space = Space(r.number(int64(Omap)))
	}
	if has&hasOffset != 0 {
		s.offset = r.number(math.MaxInt64)
	}
	if has&hasLength != 0 {
		s.length = r.number(math.MaxInt64)
	}
	if has&hasKey != 0 {
		s.key = r.bytes(MaxKeyBytes)
	}
	if has&hasEnd != 0 {
		s.end = r.bytes(MaxKeyBytes)
	}
	if has&hasValue != 0 {
		s.value = r.bytes(MaxMetaValueBytes)
	}
	r.bad = r.bad || has == 0 ||
		(s.kind == OpWrite || s.kind == OpTruncate) && s.offset > MaxObjectBytes-s.length ||
		s.kind == OpCloneRange && s.offset > math.MaxInt64-s.length ||
		s.kind == OpPromote && bytes.Equal(s.rowKey, currentRowKey(s.rowKey))
}
