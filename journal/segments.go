package journal

import (
	"sync"

	"github.com/cockroachdb/pebble/v2/vfs"
)

type segment struct {
	number int64
	size   int64 // On the disk.
	live   tally
	pins   int
	file   vfs.File // For reads; opened on demand, and closed only while unpinned.

	released bool  // Its death is durable.
	retryAt  int64 // The cleaner leaves it alone until this segment is written.
}

// segmentTable knows the segment files and who needs them. It does no I/O with
// its mutex held, so a hung disk does not block those who only ask.
type segmentTable struct {
	fs  vfs.FS
	dir string

	mu        sync.Mutex
	all       map[int64]*segment
	open      map[int64]*segment // Those with a file.
	empty     map[int64]*segment // Those with no live bytes.
	spares    []*segment
	applying  int64    // The segment of the last group applied.
	writing   position // Where the next group goes.
	largest   int64    // The most that a segment needed when they were last counted.
	liveBytes int64
	usedBytes int64
	sum       space
}

func newSegmentTable(fs vfs.FS, dir string) *segmentTable {
	return &segmentTable{fs: fs, dir: dir, all: map[int64]*segment{}, open: map[int64]*segment{}, empty: map[int64]*segment{}}
}

// grow notes that a segment exists and takes at least size bytes.
func (t *segmentTable) grow(number, size int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	seg := t.all[number]
	if seg == nil {
		seg = &segment{number: number}
		t.all[number], t.empty[number] = seg, seg
	}
	t.usedBytes += max(0, size-seg.size)
	seg.size = max(seg.size, size)
}

func (t *segmentTable) liveAfter(number int64, change tally) (tally, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	seg := t.all[number]
	if seg == nil {
		return tally{}, corrupt("segment %d holds live data and is missing", number)
	}
	live := seg.live.plus(change)
	if live.bytes < 0 {
		return tally{}, corrupt("more is freed in segment %d than was live", number)
	}
	return live, nil
}

func (t *segmentTable) sharedBytes(number int64) int64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	if seg := t.all[number]; seg != nil {
		return seg.live.shared
	}
	return 0
}

// noteApplied follows a commit to the index, so that any flush which starts
// after a segment is seen to be dead covers the change that killed it.
func (t *segmentTable) noteApplied(applying int64, liveChange map[int64]tally) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.applying != applying {
		t.applying = applying
		defer t.recountLocked()
	}
	for number, change := range liveChange {
		seg := t.all[number]
		t.liveBytes += change.bytes
		t.countLocked(seg, -1)
		seg.live = seg.live.plus(change)
		t.countLocked(seg, 1)
		if seg.live.bytes == 0 {
			t.empty[number] = seg
		} else {
			delete(t.empty, number)
		}
	}
}

// takeDead returns, once each, the segments that nothing can point into again.
func (t *segmentTable) takeDead() (dead []*segment) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for number, seg := range t.empty {
		if number < t.applying {
			dead = append(dead, seg)
			delete(t.empty, number)
		}
	}
	return dead
}

func (t *segmentTable) pin(number int64) (*segment, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	seg := t.all[number]
	if seg == nil {
		return nil, corrupt("segment %d holds live data and is missing", number)
	}
	seg.pins++
	return seg, nil
}

// pinSample pins some segments whose files must exist, others each time.
func (t *segmentTable) pinSample(count int) (sample []piece) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, seg := range t.all {
		if count--; count < 0 {
			break
		}
		if seg.live.bytes > 0 || seg.number >= t.applying {
			seg.pins++
			sample = append(sample, piece{source: seg})
		}
	}
	return sample
}

func (t *segmentTable) unpin(pieces []piece) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for i := range pieces {
		pieces[i].source.pins--
	}
}

// forget drops a dead segment from the table, unless it is pinned.
func (t *segmentTable) forget(seg *segment) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	if seg.pins > 0 {
		return false
	}
	t.countLocked(seg, -1)
	delete(t.all, seg.number)
	delete(t.open, seg.number)
	t.usedBytes -= seg.size
	return true
}

func (t *segmentTable) noteWriting(at position) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.writing = at
}

// tallies leaves out the segments that are empty.
func (t *segmentTable) tallies() map[int64]tally {
	t.mu.Lock()
	defer t.mu.Unlock()
	tallies := map[int64]tally{}
	for number, seg := range t.all {
		if seg.live.bytes > 0 {
			tallies[number] = seg.live
		}
	}
	return tallies
}
