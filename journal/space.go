package journal

// The policy on space. Amounts named Segments are multiples of SegmentBytes.
const (
	// Cleaning starts when garbage passes a fifth of what is needed, and this.
	cleanShare, cleanSegments = 5, 2
	// Writers are paced when garbage and dead segments pass a quarter, and this.
	paceShare, paceSegments = 4, 6
	// This much of dead segments is worth a flush when writers are about to be paced.
	flushSegments = 2
	spareSegments = 5

	// framingBytes is what copying a segment may spend on marks and padding.
	// Calling that garbage would have the cleaner chase its own output for ever.
	framingBytes = 4 * blockBytes
	// retrySegments are written before a segment that could not be emptied is tried again.
	retrySegments = 64
)

// tally counts what points into a segment.
type tally struct{ bytes, extents int64 }

func (t tally) plus(other tally) tally {
	return tally{t.bytes + other.bytes, t.extents + other.extents}
}

// needed is the room that a copy would take.
func (t tally) needed() int64 { return t.bytes + moveOverheadBytes*t.extents }

// space sums up the segments.
type space struct {
	needed  int64
	garbage int64 // What cleaning would free.
	dead    int64 // What a flush would free.
}

// spaceLocked is one segment's part of the sum. What neither the cleaner nor a
// flush can free is left out, so that no writer ever waits for it.
func (t *segmentTable) spaceLocked(seg *segment) space {
	part := space{needed: seg.live.needed()}
	switch {
	case seg.number >= t.applying || seg.released:
	case seg.live.bytes == 0:
		part.dead = seg.size
	case seg.retryAt <= t.applying:
		part.garbage = max(0, seg.size-part.needed-framingBytes)
	}
	return part
}

func (t *segmentTable) countLocked(seg *segment, times int64) {
	part := t.spaceLocked(seg)
	t.sum.needed += times * part.needed
	t.sum.garbage += times * part.garbage
	t.sum.dead += times * part.dead
}

func (t *segmentTable) space() space {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.sum
}

// release notes that a flush has covered the death of some segments.
func (t *segmentTable) release(dead []*segment) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, seg := range dead {
		t.countLocked(seg, -1)
		seg.released = true
	}
}

// dirtiest is the segment with the most garbage for the copying, or nil.
func (t *segmentTable) dirtiest() (best *segment, part space) {
	t.mu.Lock()
	defer t.mu.Unlock()
	var bestGain float64
	for _, seg := range t.all {
		if p := t.spaceLocked(seg); float64(p.garbage) > bestGain*float64(p.needed) {
			best, part, bestGain = seg, p, float64(p.garbage)/float64(p.needed)
		}
	}
	return best, part
}

// setAside keeps the cleaner off a segment for a while, unless it is empty. It
// returns the bytes that are still live there.
func (t *segmentTable) setAside(seg *segment) int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	if seg.live.bytes > 0 {
		t.countLocked(seg, -1)
		seg.retryAt = t.applying + retrySegments
		t.countLocked(seg, 1)
	}
	return seg.live.bytes
}

// pressure is what the state of the segments calls for. Whenever over is set, so
// is clean or flush: a writer waits only for work that is under way.
type pressure struct{ clean, flush, over bool }

func (s *Store) pressure() pressure {
	sum, unit := s.segments.space(), s.options.SegmentBytes
	headroom := sum.needed/paceShare + paceSegments*unit - sum.garbage - sum.dead
	return pressure{
		clean: sum.garbage > sum.needed/cleanShare+cleanSegments*unit,
		flush: sum.dead >= flushSegments*unit && headroom < flushSegments*unit,
		over:  headroom < 0,
	}
}

// reviewSpace follows every change in the use of space. Over the limit, writers
// spend the credit that the cleaner earns. They are not simply stopped, since a
// large removal can leave the store over its limit for as long as it takes to
// copy much of the disk.
func (s *Store) reviewSpace(earned int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	p := s.pressure()
	if s.credit = min(s.credit+earned, s.options.SegmentBytes); !p.over || s.starved {
		s.credit = 0
	}
	s.paced = p.over && !s.starved && s.credit <= 0
	s.offerRoomLocked()
	if p.flush {
		nudge(s.wake)
	}
	if !s.starved && p.clean {
		nudge(s.wakeCleaner)
	}
}

func nudge(wake chan<- struct{}) {
	select {
	case wake <- struct{}{}:
	default:
	}
}
