package journal

import (
	"math"

	"github.com/cockroachdb/pebble/v2"
)

// opMove is the cleaner's step. It is stored on disk, and no Txn may hold it.
//
//	| kind | object id | seen segment | seen offset | offset | length | sums, data |
const opMove OpKind = 128

// move is a copy of some bytes of an object, as they were when the index had got
// as far as seen. It names the object by id, which Promote keeps and Remove ends.
type move struct {
	id, offset int64
	seen       position
	data       []byte
}

// moveOverheadBytes is about the most that a record spends on one short move.
const moveOverheadBytes = 32

func measureMoves(moves []move) footprint {
	const fieldBytes = 1 + 5*10 // The kind and five uvarints.
	size := footprint{records: 2}
	for _, m := range moves {
		length := int64(len(m.data))
		size.records += fieldBytes + sumBytes*blockCount(length)
		if isBulk(length) {
			size.bulk += roundUp(length, blockBytes)
		} else {
			size.records += length
		}
	}
	return size
}

func appendMoves(b []byte, moves []move) []byte {
	for _, m := range moves {
		b = appendData(appendNumbers(append(b, byte(opMove)), m.id, m.seen.segment, m.seen.offset, m.offset), m.data)
	}
	return append(b, 0)
}

func (s *step) decodeMove(r *fieldReader) {
	s.id = r.number(math.MaxInt64)
	s.seen = position{segment: r.number(math.MaxInt64), offset: r.number(math.MaxInt64)}
	s.offset = r.number(MaxObjectBytes)
	s.length = r.number(MaxObjectBytes - s.offset)
}

func (e extent) writtenBefore(p position) bool {
	return e.segment < p.segment || e.segment == p.segment && e.offset < p.offset
}

// move points at the copy only those bytes that still lie where they were written
// before the cleaner looked. Whatever a client has done to the others since has
// left a hole or a later extent. This needs no lock, and replay decides alike.
// It relies on no step ever mapping old data to a new place in an object.
func (a *applier) move(s *step) {
	var unchanged []Range
	end := s.offset + s.length
	a.check(withIterator(a.batch, func(iter *pebble.Iterator) error {
		return visitExtents(iter, s.id, s.offset, end, func(start int64, e extent) {
			if !e.writtenBefore(s.seen) {
				return
			}
			from, to := max(start, s.offset), min(start+e.length, end)
			if last := len(unchanged) - 1; last >= 0 && unchanged[last].end() == from {
				unchanged[last].Length += to - from
			} else {
				unchanged = append(unchanged, Range{from, to - from})
			}
		})
	}))
	for _, r := range unchanged {
		a.write(&row{id: s.id, size: end}, r.Offset, s.data.slice(r.Offset-s.offset, r.end()-s.offset))
	}
}
