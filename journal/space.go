package journal

import "math"

// The policy on space. Amounts named Segments are multiples of a segment's size.
const (
	// Cleaning starts when garbage passes a fifth of what is needed, and this.
	cleanShare, cleanSegments = 5, 2
	// Writers are paced when garbage and dead segments pass a quarter, and this.
	paceShare, paceSegments = 4, 6
	// This much of dead segments is worth a flush when writers are about to be paced.
	flushSegments = 2
	spareSegments = 5
	// Room is tight when the slack is under this, and the largest segment.
	tightSegments = 4

	// framingBytes is what copying a segment may spend on marks and padding.
	// Calling that garbage would have the cleaner chase its own output for ever.
	framingBytes = 4 * blockBytes
	// Less garbage than this share of a segment is not worth the copying, and counts as none.
	thinShare = 32
	// A segment that could not be emptied is tried again after so many segments or ticks.
	retrySegments, retryTicks = 64, 600
)

// tally counts what points into a segment. Bytes with several holders are in bytes
// once, and in shared once for each of the others.
type tally struct{ bytes, extents, shared int64 }

func (t tally) plus(other tally) tally {
	return tally{t.bytes + other.bytes, t.extents + other.extents, t.shared + other.shared}
}

// needed is the room that a copy would take. One move serves all the extents that share.
func (t tally) needed() int64 {
	if t.shared > 0 {
		return t.bytes + int64(float64(moveOverheadBytes*t.extents)*float64(t.bytes)/float64(t.bytes+t.shared))
	}
	return t.bytes + moveOverheadBytes*t.extents
}

func (t tally) encode(b []byte) []byte {
	if b = appendNumbers(b, t.bytes, t.extents); t.shared > 0 {
		b = appendNumbers(b, t.shared)
	}
	return b
}

func decodeTally(value []byte) (tally, bool) {
	r := fieldReader{rest: value}
	t := tally{bytes: r.number(math.MaxInt64), extents: r.number(math.MaxInt64)}
	if len(r.rest) > 0 {
		t.shared = r.number(math.MaxInt64)
	}
	return t, !r.bad
}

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
	case seg.retryAt <= t.applying && seg.size-part.needed >= seg.size/thinShare:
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

func (t *segmentTable) recountLocked() {
	t.sum, t.largest = space{}, 0
	for _, seg := range t.all {
		t.countLocked(seg, 1)
		t.largest = max(t.largest, seg.live.needed())
	}
}

// recount follows the deletion of segments. With retry it ends every setAside.
func (t *segmentTable) recount(retry bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if retry {
		for _, seg := range t.all {
			seg.retryAt = 0
		}
	}
	t.recountLocked()
}

// layout is what the segment files hold at one moment.
type layout struct {
	space
	used, live int64
	spare      int64
	largest    int64 // The most that the cleaner may have to copy to free one segment.
	newest     space // Of the segment being written, whose garbage is not in the sum.
	tail       int64 // What is allocated to that segment and not yet written.
}

func (t *segmentTable) layout() layout {
	t.mu.Lock()
	defer t.mu.Unlock()
	l := layout{space: t.sum, used: t.usedBytes, live: t.liveBytes, largest: t.largest}
	for _, spare := range t.spares {
		l.spare += spare.size
	}
	if seg := t.all[t.writing.segment]; seg != nil {
		l.newest.needed, l.tail = seg.live.needed(), max(0, seg.size-t.writing.offset-blockBytes)
		l.newest.garbage = max(0, t.writing.offset-l.newest.needed-framingBytes)
		l.largest = max(l.largest, l.newest.needed)
	}
	return l
}

// release stops counting on a dead segment that only a reader keeps.
func (t *segmentTable) release(seg *segment) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.countLocked(seg, -1)
	seg.released = true
}

// dirtiest is the segment with the most garbage for the copying, among those
// whose copy fits in room, or nil.
func (t *segmentTable) dirtiest(room int64) (best *segment, part space) {
	t.mu.Lock()
	defer t.mu.Unlock()
	var bestGain float64
	for _, seg := range t.all {
		if p := t.spaceLocked(seg); p.needed <= room && float64(p.garbage) > bestGain*float64(p.needed) {
			best, part, bestGain = seg, p, float64(p.garbage)/float64(p.needed)
		}
	}
	return best, part
}

func (t *segmentTable) holdsData(seg *segment) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return seg.live.bytes > 0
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
type pressure struct {
	clean, flush, over bool
	tight              bool // The disk is nearly out of room, whatever its share of garbage.
	seal               bool // The newest segment holds garbage that is wanted back.
}

func (s *Store) pressureLocked() pressure {
	b, unit := s.budgetLocked(), s.segmentBytes()
	headroom := b.needed/paceShare + paceSegments*unit - b.garbage - b.dead
	tight := s.held || b.slack < tightSegments*unit+b.largest
	// Garbage gathers for as long as there is more slack than it, which makes it cheaper to clean.
	wanted := func(bytes int64) bool { return tight && bytes > 0 && (s.held || bytes > b.slack) }
	return pressure{
		clean: b.garbage > b.needed/cleanShare+cleanSegments*unit || wanted(b.garbage),
		flush: b.dead >= flushSegments*unit && headroom < flushSegments*unit || wanted(b.dead),
		over:  headroom < 0,
		tight: tight,
		seal:  wanted(b.newest.garbage) && b.worthSealing(),
	}
}

// reviewSpace follows every change in the use of space. Over the limit, writers
// spend the credit that the cleaner earns. They are not simply stopped, since a
// large removal can leave the store over its limit for as long as it takes to
// copy much of the disk. Debt is bounded too: writers that did not wait must not
// have those that do wait for longer than one segment's worth takes to earn.
func (s *Store) reviewSpace(earned int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	p, unit := s.pressureLocked(), s.segmentBytes()
	if s.credit = max(-unit, min(s.credit+earned, unit)); !p.over || s.starved {
		s.credit = 0
	}
	s.paced = p.over && !s.starved && s.credit <= 0
	s.offerRoomLocked()
	if p.flush {
		nudge(s.wake)
	}
	if !s.starved && (p.clean || p.seal) {
		nudge(s.wakeCleaner)
	}
	if s.held {
		s.queueChanged.Signal()
	}
}
