package journal

import (
	"bytes"
	"cmp"
	"slices"
	"sync"

	"github.com/cockroachdb/pebble/v2"
)

const (
	// The limits on one batch of moves, which bound the cleaner's memory.
	batchBytes   = 2 << 20
	batchExtents = 4096 // Also the most owner keys that it looks at.
	// batchHolders bounds the objects that one batch of moves has to look at, each counted once for a shared extent.
	batchHolders = 4 * batchExtents

	// joinSeams is how many extents must touch the one before, within one stretch
	// of extentBytes, for the whole stretch to be worth copying.
	joinSeams = 8
)

// segmentWalk is a place among the owner keys of a segment. It goes by the index
// alone, so damage to the segment's headers and records does not matter.
type segmentWalk struct {
	segment    int64
	id, offset int64 // Where to go on.
	joinBytes  int64 // How much more may be taken from other segments.
	finished   bool
}

// fragment is an extent to be copied.
type fragment struct {
	extent
	id, start int64
	at        int64   // In the batch's buffer.
	sound     []Range // The parts that were read and passed their checksums.
}

// moveBatch is the live data that the cleaner has in hand.
type moveBatch struct {
	fragments  []fragment
	fromVictim tally
	buffer     []byte
	filled     int64
	full       bool

	// taken holds, in order, the fragments that have other holders, for whom they must not be copied again.
	taken    []source
	holders  int
	families map[int64]int // Their sizes.
}

// planner fills the batch with the next extents of a walk, from one view of the index.
func (b *moveBatch) planner(walk *segmentWalk) func(*pebble.Iterator) error {
	return func(iter *pebble.Iterator) error {
		*b = moveBatch{fragments: b.fragments[:0], buffer: b.buffer, families: map[int64]int{}}
		owners, err := listOwners(iter, walk)
		if err != nil {
			return err
		}
		for _, o := range owners {
			if o.id != walk.id || o.offset > walk.offset {
				walk.id, walk.offset = o.id, o.offset
			}
			if err := b.planStretch(iter, walk, o.offset+extentBytes); err != nil || b.full {
				return err
			}
		}
		walk.finished = len(owners) < batchExtents
		return nil
	}
}

// owner is a stretch of an object that has, or had, data in a segment.
type owner struct{ id, offset int64 }

func listOwners(iter *pebble.Iterator, walk *segmentWalk) (owners []owner, err error) {
	var damage error
	from, to := ownerKey(walk.segment, walk.id, walk.offset), numberKey(prefixOwner, walk.segment+1, 0)
	err = visitRange(iter, from, to, func(key, _ []byte) bool {
		var o owner
		o, damage = decodeOwnerKey(key)
		owners = append(owners, o)
		return damage == nil && len(owners) < batchExtents
	})
	if err != nil {
		return nil, err
	}
	return owners, damage
}

// planStretch advances the walk to end, or as far as the batch has room for.
func (b *moveBatch) planStretch(iter *pebble.Iterator, walk *segmentWalk, end int64) error {
	var inside, outside, seams int64
	var stretch []fragment
	err := visitExtents(iter, walk.id, walk.offset, end, func(start int64, e extent) {
		if e.segment == walk.segment {
			inside += e.length
		} else {
			outside += e.length
		}
		if last := len(stretch) - 1; last >= 0 && start == stretch[last].start+stretch[last].length {
			seams++
		}
		e.sums = bytes.Clone(e.sums)
		stretch = append(stretch, fragment{extent: e, id: walk.id, start: start})
	})
	if err != nil {
		return err
	}
	join := inside > 0 && seams >= joinSeams && outside <= walk.joinBytes
	for _, f := range stretch {
		if f.segment != walk.segment && !join {
			continue
		}
		if err := b.planExtent(iter, walk, f); err != nil || b.full {
			return err
		}
		walk.offset = f.start + f.length
	}
	walk.offset = end
	return nil
}

// planExtent adds the parts of an extent that the batch does not have from another holder.
func (b *moveBatch) planExtent(iter *pebble.Iterator, walk *segmentWalk, f fragment) error {
	shares, err := listShares(iter, f.segment, f.run())
	if err != nil {
		return err
	}
	if len(shares) > 0 && b.families[shares[0].family] == 0 {
		ids, err := listFamily(iter, shares[0].family)
		if err != nil {
			return err
		}
		b.families[shares[0].family] = len(ids)
	}
	for run := f.run(); run.Length > 0; {
		index, _ := slices.BinarySearchFunc(b.taken, run.Offset, func(s source, offset int64) int {
			return cmp.Or(cmp.Compare(s.segment, f.segment), cmp.Compare(s.end()-1, offset))
		})
		length, next := run.Length, run.end()
		if index < len(b.taken) && b.taken[index].segment == f.segment && b.taken[index].Offset < run.end() {
			length, next = b.taken[index].Offset-run.Offset, b.taken[index].end()
		}
		if from := run.Offset - f.run().Offset; length > 0 {
			if !b.add(f.id, f.start+from, f.slice(from, from+length)) {
				return nil
			}
			if f.segment == walk.segment {
				b.fromVictim = b.fromVictim.plus(tally{bytes: length, extents: 1})
			} else {
				walk.joinBytes -= length
			}
			if len(shares) > 0 {
				b.taken = slices.Insert(b.taken, index, source{segment: f.segment, Range: Range{run.Offset, length}})
				b.holders += b.families[shares[0].family]
			}
		}
		run = Range{next, run.end() - next}
	}
	return nil
}

// add lays neighbours side by side in the buffer, and aligns what else is long
// enough for direct I/O.
func (b *moveBatch) add(id, start int64, e extent) bool {
	at, last := b.filled, len(b.fragments)-1
	follows := last >= 0 && b.fragments[last].id == id && b.fragments[last].start+b.fragments[last].length == start
	if !follows && isBulk(e.length) {
		at = roundUp(at, blockBytes)
	}
	if b.full = b.full || len(b.fragments) == batchExtents || b.holders >= batchHolders || at+e.length > batchBytes; b.full {
		return false
	}
	b.fragments, b.filled = append(b.fragments, fragment{extent: e, id: id, start: start, at: at}), at+e.length
	return true
}

// read fills the buffer. It goes on past errors, and returns one of them.
func (b *moveBatch) read(segments *segmentTable) error {
	if b.buffer == nil {
		b.buffer = alignedBuffer(batchBytes)
	}
	var running sync.WaitGroup
	var errs [readers]error
	for i := range readers {
		share := b.fragments[i*len(b.fragments)/readers : (i+1)*len(b.fragments)/readers]
		running.Go(func() {
			for j := range share {
				if err := share[j].read(segments, b.buffer[share[j].at:][:share[j].length]); err != nil {
					errs[i] = err
				}
			}
		})
	}
	running.Wait()
	for _, err := range errs {
		if err != nil {
			return err
		}
	}
	return nil
}

// read finds the sound parts of a fragment. The rest is never copied, so it keeps
// its place and its checksum, and comes back if the fault was a passing one.
func (f *fragment) read(segments *segmentTable, dst []byte) error {
	// This fails, harmlessly, if the segment has died since the plan was made.
	source, err := segments.pin(f.segment)
	if err != nil {
		return err
	}
	defer segments.unpin([]piece{{source: source}})
	file, err := segments.reader(source)
	if err != nil {
		return err
	}
	if err = readExtent(file, f.extent, dst); err == nil {
		f.sound = []Range{{0, f.length}}
		return nil
	}
	for from := int64(0); from < f.length; {
		to := min(f.length, roundUp(f.skip+from+1, blockBytes)-f.skip)
		if readExtent(file, f.slice(from, to), dst[from:to]) == nil {
			f.sound = append(f.sound, Range{from, to - from})
		}
		from = to
	}
	return err
}

// moves joins the sound parts into runs. The ragged end of a run is a move of its
// own, which is packed into the record where it would otherwise be padded.
func (b *moveBatch) moves() (moves []move) {
	var run move
	var from, to int64 // The run's data is buffer[from:to].
	finishRun := func() {
		whole := (to - from) / blockBytes * blockBytes
		run.data = b.buffer[from:to]
		for _, part := range [...]move{run.slice(0, whole), run.slice(whole, to-from)} {
			if len(part.data) > 0 {
				moves = append(moves, part)
			}
		}
	}
	for _, f := range b.fragments {
		for _, r := range f.sound {
			if f.id != run.id || f.start+r.Offset != run.offset+to-from || f.at+r.Offset != to {
				finishRun()
				run, from = move{id: f.id, offset: f.start + r.Offset}, f.at+r.Offset
			}
			run.sources = append(run.sources, source{f.start + r.Offset, f.segment, Range{f.run().Offset + r.Offset, r.Length}})
			to = f.at + r.end()
		}
	}
	finishRun()
	return moves
}
