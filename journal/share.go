package journal

import (
	"hash/fnv"
	"math"

	"github.com/cockroachdb/pebble/v2"
)

// A clone copies its source's extents, so both point at the same bytes of a segment.
// Those bytes are live once, and a share counts the others that point at them. Bytes
// with no share have one holder.
//
// Only the head, snapshots and generations of one object share, and always at the
// same offset. They are its family, in which the cleaner finds every holder.

// share is a run of a segment's bytes that has more than one holder.
type share struct {
	Range
	others, family int64
}

// run is where an extent's own bytes lie in its segment.
func (e extent) run() Range { return Range{e.offset + e.skip, e.length} }

// familyOf numbers a family by its name. Two with one number only cost each other look-ups.
func familyOf(rowKey []byte) int64 {
	hash := fnv.New64a()
	hash.Write(rowKey[:len(rowKey)-siblingBytes])
	return int64(hash.Sum64()>>1 | 1)
}

func decodeShare(key, value []byte) (share, error) {
	r := fieldReader{rest: value}
	s := share{Range: Range{Length: r.number(math.MaxInt64)}, others: r.number(math.MaxInt64), family: r.number(math.MaxInt64)}
	if r.bad || len(key) != 1+8+8 || s.Length == 0 || s.others == 0 {
		return share{}, corrupt("malformed share %x", key)
	}
	s.Offset = int64(bigEndian.Uint64(key[9:])) - s.Length
	return s, nil
}

// listShares returns the whole of each share that overlaps a run of a segment.
func listShares(iter *pebble.Iterator, segment int64, run Range) (shares []share, err error) {
	var damage error
	err = visitRange(iter, shareKey(segment, run.Offset+1), numberKey(prefixShare, segment+1, 0), func(key, value []byte) bool {
		var s share
		if s, damage = decodeShare(key, value); damage == nil && s.Offset < run.end() {
			shares = append(shares, s)
		}
		return damage == nil && s.end() < run.end()
	})
	if err != nil {
		return nil, err
	}
	return shares, damage
}

// listFamily returns the ids of a family's objects that have ever shared.
func listFamily(iter *pebble.Iterator, family int64) (ids []int64, err error) {
	prefix := numberKey(prefixFamily, family, 0)
	err = visitRange(iter, prefix, prefixEnd(prefix), func(key, _ []byte) bool {
		if len(key) == 1+8+8 {
			ids = append(ids, int64(bigEndian.Uint64(key[9:])))
		}
		return true
	})
	return ids, err
}

// shares spares the look-up in a segment that has none.
func (a *applier) shares(segment int64, run Range) (shares []share) {
	if a.segments.sharedBytes(segment)+a.liveChange[segment].shared > 0 {
		a.view(func(iter *pebble.Iterator) (err error) {
			shares, err = listShares(iter, segment, run)
			return err
		})
	}
	return shares
}

func (a *applier) putShare(segment int64, s share) {
	switch {
	case s.Length <= 0:
	case s.others == 0:
		a.delete(shareKey(segment, s.end()))
	default:
		a.set(shareKey(segment, s.end()), appendNumbers(a.scratch[:0], s.Length, s.others, s.family))
	}
}

// recount changes the holders of the shared parts of an extent, and returns the other parts.
func (a *applier) recount(e extent, change int64) (unshared []Range) {
	run := e.run()
	at := run.Offset
	for _, s := range a.shares(e.segment, run) {
		from, to := max(s.Offset, run.Offset), min(s.end(), run.end())
		if at < from {
			unshared = append(unshared, Range{at, from - at})
		}
		a.putShare(e.segment, share{Range{s.Offset, from - s.Offset}, s.others, s.family})
		a.putShare(e.segment, share{Range{from, to - from}, s.others + change, s.family})
		a.putShare(e.segment, share{Range{to, s.end() - to}, s.others, s.family})
		at = to
	}
	if at < run.end() {
		unshared = append(unshared, Range{at, run.end() - at})
	}
	return unshared
}

// hold adds a holder to bytes that have one already.
func (a *applier) hold(e extent, family int64) {
	for _, run := range a.recount(e, 1) {
		a.putShare(e.segment, share{run, 1, family})
	}
	a.count(e.segment, tally{shared: e.length})
}

// release takes a holder away. Bytes that had no other are dead.
func (a *applier) release(e extent) {
	var freed int64
	for _, run := range a.recount(e, -1) {
		freed += run.Length
	}
	a.count(e.segment, tally{bytes: -freed, shared: freed - e.length})
}

// claim is what an owner key says of an object: one of its stretches has data in a segment.
type claim struct{ segment, stretch int64 }

func claimOf(start int64, e extent) claim { return claim{e.segment, start / extentBytes} }

// disown deletes the owner keys of extents that a punch has removed, but for those that its neighbours need. Other owner
// keys go with their segment, which their dead bytes bring closer. Shared data can have any number of holders in turn
// while its segment stays full. The iterator shows the row as it was before the punch.
func (a *applier) disown(iter *pebble.Iterator, r *row, punched Range, left []claim) error {
	settled := map[claim]bool{}
	keep := func(start int64, e extent) { settled[claimOf(start, e)] = true }
	if err := visitExtents(iter, r.id, punched.Offset/extentBytes*extentBytes, punched.Offset, keep); err != nil {
		return err
	}
	if err := visitExtents(iter, r.id, punched.end(), min(r.size, roundUp(punched.end(), extentBytes)), keep); err != nil {
		return err
	}
	for _, c := range left {
		if !settled[c] {
			settled[c] = true
			a.delete(ownerKey(c.segment, r.id, c.stretch*extentBytes))
		}
	}
	return nil
}

func (a *applier) join(r *row, family int64) {
	if r.family == 0 {
		r.family = family
		a.set(familyKey(family, r.id), nil)
	}
}

// cloneRange makes a range of one row point where another's does.
func (a *applier) cloneRange(to, from *row, within Range, family int64) {
	a.punch(to, within.Offset, within.Length)
	to.size = max(to.size, min(within.end(), from.size))
	a.view(func(iter *pebble.Iterator) error {
		return visitParts(iter, *from, within, func(start int64, e extent) {
			a.join(to, family)
			a.join(from, family)
			a.hold(e, family)
			a.place(to.id, start, e)
		})
	})
}

func (a *applier) applyClone(s *step, to *row) {
	from := a.row(siblingRowKey(s.rowKey, s.sibling))
	defer to.forgetExtents()
	switch s.kind {
	case OpClone:
		a.remove(to)
		to.id, to.info = a.newID(), from.info
		a.cloneRange(to, from, Range{0, from.size}, familyOf(s.rowKey))
		a.cloneKeys(to, from, Attrs)
		a.cloneKeys(to, from, Omap)
	case OpCloneRange:
		a.cloneRange(to, from, Range{s.offset, s.length}, familyOf(s.rowKey))
	case OpCloneInfo:
		a.punch(to, from.size, to.size)
		to.size, to.info = from.size, from.info
	case OpCloneKeys:
		a.clearKeys(to, s.space)
		a.cloneKeys(to, from, s.space)
	case OpCloneKey:
		value, found, err := from.key(a.get, s.space, s.key)
		a.check(err)
		a.changeKey(to, s.space, s.key, value, found)
	}
}

// Shared returns the ranges in which two objects point at the same data, in order,
// with neighbours joined. The cleaner does not change them, except around damage.
func (s *Store) Shared(a, b Object) (shared []Range, err error) {
	err = s.view(func(iter *pebble.Iterator) error {
		var runs [2][]source
		for i, r := range [...]Object{a, b} {
			iter.SetBounds(nil, nil)
			found, err := seekRow(iter, r)
			if err == nil && found.family != 0 {
				err = visitExtents(iter, found.id, 0, found.size, func(start int64, e extent) {
					runs[i] = append(runs[i], source{start, e.segment, e.run()})
				})
			}
			if err != nil {
				return err
			}
		}
		for ours, theirs := runs[0], runs[1]; len(ours) > 0 && len(theirs) > 0; {
			shared = appendJoined(shared, ours[0].common(theirs[0]))
			if ours[0].start+ours[0].Length > theirs[0].start+theirs[0].Length {
				ours, theirs = theirs, ours
			}
			ours = ours[1:]
		}
		return nil
	})
	return shared, err
}

// appendJoined adds a range that follows the others, unless it is empty.
func appendJoined(ranges []Range, next Range) []Range {
	switch last := len(ranges) - 1; {
	case next.Length <= 0:
	case last >= 0 && ranges[last].end() == next.Offset:
		ranges[last].Length += next.Length
	default:
		ranges = append(ranges, next)
	}
	return ranges
}
