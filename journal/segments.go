package journal

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"sync"

	"github.com/cockroachdb/pebble/v2/vfs"
)

const (
	segmentSuffix = ".segment"
	spareSuffix   = ".spare" // Holds nothing that is needed.

	maxIdleFiles = 256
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

func (t *segmentTable) path(number int64, suffix string) string {
	return t.fs.PathJoin(t.dir, fmt.Sprintf("%012d%s", number, suffix))
}

// load lists the directory and returns the highest segment number. With tidy it deletes spares.
func (t *segmentTable) load(tidy bool) (last int64, err error) {
	names, err := t.fs.List(t.dir)
	if errors.Is(err, os.ErrNotExist) {
		return 0, corrupt("%s is missing", t.dir)
	} else if err != nil {
		return 0, err
	}
	for _, name := range names {
		path := t.fs.PathJoin(t.dir, name)
		digits, isSegment := strings.CutSuffix(name, segmentSuffix)
		if number, err := strconv.ParseInt(digits, 10, 64); isSegment && err == nil {
			info, err := t.fs.Stat(path)
			if err != nil {
				return 0, err
			}
			t.grow(number, info.Size())
			last = max(last, number)
		} else if tidy && strings.HasSuffix(name, spareSuffix) {
			if err := t.fs.Remove(path); err != nil {
				return 0, err
			}
		}
	}
	if !tidy {
		return last, nil
	}
	// A process that was killed may have left names that are not yet durable.
	return last, syncDir(t.fs, t.dir)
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

// reader returns the file of a pinned segment.
func (t *segmentTable) reader(seg *segment) (vfs.File, error) {
	t.mu.Lock()
	file := seg.file
	t.mu.Unlock()
	if file != nil {
		return file, nil
	}
	file, err := openSegmentFile(t.fs, t.path(seg.number, segmentSuffix), false)
	if err != nil {
		return nil, err
	}
	file, surplus := t.keepOpen(seg, file)
	if surplus != nil {
		surplus.Close()
	}
	return file, nil
}

func (t *segmentTable) keepOpen(seg *segment, file vfs.File) (kept, surplus vfs.File) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if seg.file != nil {
		return seg.file, file
	}
	seg.file, t.open[seg.number] = file, seg
	if len(t.open) > maxIdleFiles {
		for number, other := range t.open {
			if other.pins == 0 {
				surplus, other.file = other.file, nil
				delete(t.open, number)
				break
			}
		}
	}
	return file, surplus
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

// retire makes a forgotten segment's file a spare, or deletes it if it or the
// spares together would be too large. Neither needs a sync:
// should the old name come back, the index says that it is dead.
func (t *segmentTable) retire(seg *segment, maxBytes, maxSpareBytes int64) error {
	if seg.file != nil {
		seg.file.Close()
	}
	t.mu.Lock()
	spareBytes := seg.size
	for _, spare := range t.spares {
		spareBytes += spare.size
	}
	t.mu.Unlock()
	if seg.size > maxBytes || spareBytes > maxSpareBytes {
		return t.fs.Remove(t.path(seg.number, segmentSuffix))
	}
	if err := t.fs.Rename(t.path(seg.number, segmentSuffix), t.path(seg.number, spareSuffix)); err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.spares = append(t.spares, seg)
	t.usedBytes += seg.size
	return nil
}

// takeSpare returns nil if there is none.
func (t *segmentTable) takeSpare() *segment {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.spares) == 0 {
		return nil
	}
	spare := t.spares[len(t.spares)-1]
	t.spares = t.spares[:len(t.spares)-1]
	t.usedBytes -= spare.size
	return spare
}

func (t *segmentTable) deleteSpares() error {
	for spare := t.takeSpare(); spare != nil; spare = t.takeSpare() {
		if err := t.fs.Remove(t.path(spare.number, spareSuffix)); err != nil {
			return err
		}
	}
	return nil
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

// close needs all reads to have ended.
func (t *segmentTable) close() {
	for _, seg := range t.open {
		seg.file.Close()
	}
}
