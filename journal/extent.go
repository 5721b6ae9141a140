package journal

import (
	"math"

	"github.com/cockroachdb/pebble/v2"
)

// extentBytes is the spacing of the object offsets that no stored extent
// crosses. It bounds the checksums that a small read or overwrite must handle.
const extentBytes = 256 << 10

// extent is a run of an object's bytes in a segment. Checksums cover the data as
// it was written, so an extent that has been trimmed still spans whole
// checksummed blocks and says which part of them is in use:
//
//	offset                            offset+stored
//	|  skip  |        length        |      |
type extent struct {
	segment, offset, stored int64
	skip, length            int64
	sums                    []byte
}

// slice is the part of e from one of its own bytes up to another.
func (e extent) slice(from, to int64) extent {
	first, last := (e.skip+from)/blockBytes, blockCount(e.skip+to)
	return extent{
		segment: e.segment,
		offset:  e.offset + first*blockBytes,
		stored:  min(e.stored, last*blockBytes) - first*blockBytes,
		skip:    e.skip + from - first*blockBytes,
		length:  to - from,
		sums:    e.sums[first*sumBytes : last*sumBytes],
	}
}

// runsInto tells whether e and next can be read and checked as one.
func (e extent) runsInto(next extent) bool {
	return e.segment == next.segment && e.offset+e.stored == next.offset &&
		e.stored%blockBytes == 0 && e.skip+e.length == e.stored && next.skip == 0
}

func (e extent) encode(b []byte) []byte {
	return append(appendNumbers(b, e.segment, e.offset, e.stored, e.skip, e.length), e.sums...)
}

func decodeExtent(value []byte) (extent, bool) {
	r := fieldReader{rest: value}
	e := extent{
		segment: r.number(math.MaxInt64), offset: r.number(math.MaxInt64), stored: r.number(2 * extentBytes),
		skip: r.number(blockBytes - 1), length: r.number(extentBytes),
	}
	e.sums = r.take(sumBytes * blockCount(e.stored))
	return e, !r.bad && e.length > 0 && e.skip+e.length <= e.stored
}

// visitExtents visits the whole of each extent that overlaps [from, to) of an
// object, with the offset at which it starts. Its sums last only for the visit.
func visitExtents(iter *pebble.Iterator, id, from, to int64, visit func(start int64, e extent)) error {
	if from >= to {
		return nil
	}
	iter.SetBounds(extentKey(id, from+1), extentKey(id, roundUp(to, extentBytes)+1))
	for iter.First(); iter.Valid(); iter.Next() {
		value, err := iter.ValueAndErr()
		if err != nil {
			return indexError(err)
		}
		e, ok := decodeExtent(value)
		if !ok {
			return corrupt("malformed extent %x", iter.Key())
		}
		end := int64(bigEndian.Uint64(iter.Key()[9:]))
		if end-e.length < to {
			visit(end-e.length, e)
		}
		if end >= to {
			break
		}
	}
	return indexError(iter.Error())
}
