package journal

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"
)

const (
	segmentSuffix = ".segment"
	spareSuffix   = ".spare" // Holds nothing that is needed.

	maxIdleFiles = 256
)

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

// close needs all reads to have ended.
func (t *segmentTable) close() {
	for _, seg := range t.open {
		seg.file.Close()
	}
}
