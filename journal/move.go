package journal

import (
	"cmp"
	"math"
	"slices"

	"github.com/cockroachdb/pebble/v2"
)

// The cleaner's steps are stored on disk, and no Txn may hold them. Each source is a
// segment, an offset in it and a length. opOldMove is only replayed, from format 1.
//
//	opMove:     | kind | object id | offset | count | sources | length | sums, data |
//	opOldMove:  | kind | object id | seen segment | seen offset | offset | length | sums, data |
const (
	opOldMove OpKind = 128
	opMove    OpKind = 129
)

// source is where some bytes of an object lie. A place in a segment is written only once,
// so whoever still points there wants just those bytes, whatever has happened meanwhile.
type source struct {
	start, segment int64
	Range
}

// common is the range of the object, if any, in which two sources are the same bytes.
func (s source) common(other source) Range {
	if s.segment != other.segment || s.Offset-s.start != other.Offset-other.start {
		return Range{}
	}
	from := max(s.start, other.start)
	return Range{from, min(s.start+s.Length, other.start+other.Length) - from}
}

// move is a copy of some bytes of an object, which its sources cover in order.
// It names the object by id, which Promote keeps and Remove ends.
type move struct {
	id, offset int64
	sources    []source
	data       []byte
}

// slice is the part of m from one of its own bytes up to another.
func (m move) slice(from, to int64) move {
	part := move{id: m.id, offset: m.offset + from, data: m.data[from:to]}
	for _, s := range m.sources {
		if start, end := max(s.start, part.offset), min(s.start+s.Length, m.offset+to); start < end {
			part.sources = append(part.sources, source{start, s.segment, Range{s.Offset + start - s.start, end - start}})
		}
	}
	return part
}

// moveOverheadBytes is about the most that a record spends on one short move.
const moveOverheadBytes = 32

func measureMoves(moves []move) footprint {
	const numberBytes = 10
	size := footprint{records: 2}
	for _, m := range moves {
		length := int64(len(m.data))
		size.records += 1 + numberBytes*int64(4+3*len(m.sources)) + sumBytes*blockCount(length)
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
		b = appendNumbers(append(b, byte(opMove)), m.id, m.offset, int64(len(m.sources)))
		for _, s := range m.sources {
			b = appendNumbers(b, s.segment, s.Offset, s.Length)
		}
		b = appendData(b, m.data)
	}
	return append(b, 0)
}

func (s *step) decodeMove(r *fieldReader) {
	s.id, s.offset = r.number(math.MaxInt64), r.number(MaxObjectBytes)
	end := s.offset
	for count := r.number(int64(len(r.rest))); count > 0 && !r.bad; count-- {
		from := source{end, r.number(math.MaxInt64), Range{r.number(math.MaxInt64 / 2), r.number(MaxObjectBytes - end)}}
		s.sources, end = append(s.sources, from), end+from.Length
	}
	s.length = r.number(MaxObjectBytes - s.offset)
	r.bad = r.bad || s.offset+s.length != end
}

func (s *step) decodeOldMove(r *fieldReader) {
	s.id = r.number(math.MaxInt64)
	s.seen = position{segment: r.number(math.MaxInt64), offset: r.number(math.MaxInt64)}
	s.offset = r.number(MaxObjectBytes)
	s.length = r.number(MaxObjectBytes - s.offset)
}

// move points at the copy all that still points at its sources, in the object and in those
// that share with it. This needs no lock, and replay decides alike.
func (a *applier) move(s *step) {
	holders, family := []int64{s.id}, int64(0)
	for _, from := range s.sources {
		if shares := a.shares(from.segment, from.Range); len(shares) > 0 {
			family = shares[0].family
			a.view(func(iter *pebble.Iterator) (err error) {
				holders, err = listFamily(iter, family)
				return err
			})
			break
		}
	}
	if family != 0 {
		// The move itself is the copy's first holder, for as long as it takes.
		a.count(s.data.segment, tally{bytes: s.length})
		defer a.release(s.data)
	}
	for _, id := range holders {
		a.repoint(s, id, family, func(start int64, e extent, unchanged []Range) []Range {
			first, _ := slices.BinarySearchFunc(s.sources, start, func(from source, start int64) int {
				return cmp.Compare(from.start+from.Length-1, start)
			})
			for _, from := range s.sources[first:] {
				if from.start >= start+e.length {
					break
				}
				unchanged = appendJoined(unchanged, from.common(source{start, e.segment, e.run()}))
			}
			return unchanged
		})
	}
}

// oldMove takes for unchanged what was written before the cleaner looked, which holds where nothing is cloned.
func (a *applier) oldMove(s *step) {
	a.repoint(s, s.id, 0, func(start int64, e extent, unchanged []Range) []Range {
		if e.segment < s.seen.segment || e.segment == s.seen.segment && e.offset < s.seen.offset {
			from := max(start, s.offset)
			return appendJoined(unchanged, Range{from, min(start+e.length, s.offset+s.length) - from})
		}
		return unchanged
	})
}

// repoint maps to a move's data the ranges of one object that choose picks from its extents.
func (a *applier) repoint(s *step, id, family int64, choose func(start int64, e extent, chosen []Range) []Range) {
	var chosen []Range
	end := s.offset + s.length
	a.view(func(iter *pebble.Iterator) error {
		return visitExtents(iter, id, s.offset, end, func(start int64, e extent) { chosen = choose(start, e, chosen) })
	})
	for _, r := range chosen {
		copied := s.data.slice(r.Offset-s.offset, r.end()-s.offset)
		a.punch(&row{id: id, size: end}, r.Offset, r.Length)
		if a.place(id, r.Offset, copied); family != 0 {
			a.hold(copied, family)
		} else {
			a.count(copied.segment, tally{bytes: r.Length})
		}
	}
}
