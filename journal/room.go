package journal

import (
	"fmt"
	"math"
	"math/bits"
)

const (
	// A disk has room for about this many segments, within the limits on their size.
	segmentsPerDisk = 128
	minSegmentBytes = 1 << 20
	maxSegmentBytes = 32 << 20

	// The margin is this share of the disk, within limits and at most twice that share of what is used.
	marginShare     = 32
	minReserveBytes = 8 << 20
	maxMarginBytes  = 128 << 20
	// A compaction may copy all of a small index, and this much and a sixteenth of a large one.
	compactionBytes = 48 << 20

	// fullTicks is how long a transaction waits for room that is not on its way.
	fullTicks = 3

	unlimited = math.MaxInt64 / 4
)

// measurement is what was last learnt by asking the file system and the index.
type measurement struct {
	known        bool // The file system can tell its size.
	total, free  int64
	ballast      int64
	index        int64
	indexGarbage int64 // What compacting the index would free, by Pebble's estimate.
	segments     int64 // What the segments took at the time.
}

// budget is the state of the disk's space at one moment.
//
//	| needed | garbage, dead, spare | slack | reserve: margin, a segment's copy, a compaction |
type budget struct {
	layout
	// slack is what can be written before the reserve is touched, within both
	// Options.Capacity and the file system. It may be negative.
	slack      int64
	reserve    int64
	margin     int64 // The part of the reserve that is for transactions.
	compaction int64 // The part that is for the index.
}

func (s *Store) budgetLocked() budget {
	m := s.measured
	b := budget{layout: s.segments.layout(), slack: unlimited, compaction: min(m.index, compactionBytes+m.index/16)}
	size := int64(unlimited)
	if m.known {
		size = m.total
	}
	if s.options.Capacity > 0 {
		size = min(size, s.options.Capacity)
	}
	b.margin = max(minReserveBytes, min(size/marginShare, maxMarginBytes, 2*b.used/marginShare))
	b.reserve = b.margin + b.largest + b.compaction
	if s.options.Capacity > 0 {
		b.slack = min(s.options.Capacity, unlimited) - b.used - m.index - b.reserve
	}
	if m.known {
		b.slack = min(b.slack, m.free+m.ballast-(b.used-m.segments)-b.reserve)
	}
	b.slack += b.tail
	return b
}

// copyRoom is how much the cleaner may write.
func (b budget) copyRoom() int64 { return b.slack + b.reserve - b.compaction - minReserveBytes/4 }

// worthSealing tells whether ending the newest segment early would let the cleaner win room.
func (b budget) worthSealing() bool {
	return b.newest.garbage >= max(256<<10, b.newest.needed/8) && b.newest.needed <= b.copyRoom()-b.tail
}

// measureDisk also fits the ballast and the size of segments to what it finds.
func (s *Store) measureDisk() {
	metrics := s.db.Metrics()
	garbage := metrics.Table.Garbage
	for range 2 {
		m := measurement{
			index: int64(metrics.DiskSpaceUsage()), segments: s.segments.layout().used, ballast: s.guard.ballast.bytes.Load(),
			indexGarbage: int64(garbage.PointDeletionsBytesEstimate + garbage.RangeDeletionsBytesEstimate),
		}
		if disk, err := s.fs.GetDiskUsage(s.dir); err == nil && disk.TotalBytes > 0 {
			m.known, m.total, m.free = true, int64(min(disk.TotalBytes, unlimited)), int64(min(disk.AvailBytes, unlimited))
		}
		s.mu.Lock()
		s.measured, s.unmeasured = m, 0
		b := s.budgetLocked()
		s.mu.Unlock()
		s.scale.Store(scaleFor(b.used + m.index + b.slack + b.reserve))
		want := b.reserve
		if s.options.Capacity > 0 {
			// No ENOSPC says when a capacity's reserve is being used. The ballast may be two steps over what is asked.
			want = max(0, min(want, s.options.Capacity-b.used-m.index-2*ballastStep))
		}
		var changed bool
		// A ballast that cannot grow is tried again next time.
		_ = s.guard.do(writes, func() (err error) { changed, err = s.guard.ballast.resize(want, m.free); return err })
		if !changed {
			return
		}
	}
}

// noteFull corrects the last measurement when the file system has refused a write.
func (s *Store) noteFull() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.measured.free, s.measured.ballast, s.measured.segments = 0, s.guard.ballast.bytes.Load(), s.segments.layout().used
	nudge(s.wake)
}

// scaleFor is the size of segment that suits a store which can grow to span.
// Groups, the queue and the index's memtables are kept in proportion to it.
func scaleFor(span int64) int64 {
	return 1 << (bits.Len64(uint64(min(max(span/segmentsPerDisk, minSegmentBytes), maxSegmentBytes))) - 1)
}

func (s *Store) segmentBytes() int64 {
	if s.options.SegmentBytes > 0 {
		return s.options.SegmentBytes
	}
	return s.scale.Load()
}

func (s *Store) hasRoomFor(bytes int64) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.budgetLocked().slack >= bytes
}

// reclaimingLocked tells whether more room is on its way.
func (s *Store) reclaimingLocked(b budget) bool {
	return !s.closing && (b.dead > 0 || b.spare > 0 || !s.starved && (b.garbage > 0 || b.worthSealing()))
}

// fitsLocked decides whether a transaction may be written now, as the last of a
// group of some size. The reserve is touched only if waiting would bring nothing,
// and then objects' data gets half of the margin. The rest is what lets a full
// disk peer, delete and clean.
func (s *Store) fitsLocked(b budget, sub *submission, groupSize int64) bool {
	if sub.txn == nil || sub.invalid != nil || s.failure != nil {
		return true
	}
	short := groupSize + s.unflushed.indexBytes/2 - b.slack
	if sub.size.payload < blockBytes {
		return short <= b.margin/4 || !s.reclaimingLocked(b)
	}
	return short <= 0 || short <= b.margin/2 && !s.reclaimingLocked(b)
}

// holdLocked deals with a first transaction that does not fit. It tells whether
// the front of the queue has changed; if not, the committer waits.
func (s *Store) holdLocked(b budget) bool {
	if !s.held {
		s.held = true
		nudge(s.wake)
		nudge(s.wakeCleaner)
	}
	if s.reclaimingLocked(b) {
		s.hopeless = 0
	}
	switch {
	case s.closing:
		s.queue[0].invalid = ErrClosed
		return true
	case s.hopeless > fullTicks:
		s.queue[0].invalid = fmt.Errorf("%w: no room for a write of %d bytes; delete data or add a disk", ErrFull, s.queue[0].size.total())
		return true
	}
	// Moves are right in any order with the clients' changes, so they may overtake.
	for i, sub := range s.queue {
		if sub.txn == nil {
			copy(s.queue[1:], s.queue[:i])
			s.queue[0] = sub
			return true
		}
	}
	return false
}
