package journal

import (
	"errors"
	"fmt"
	"sync"

	"github.com/cockroachdb/pebble/v2/vfs"
)

const (
	// A segment is preallocated once it has this much, so an idle store stays small.
	preallocateAfterBytes = 1 << 20

	// Syncing a block that was never written costs a commit of the file system's
	// own journal. So after a run of small groups, zeros are written ahead.
	smallGroupBytes = 128 << 10
	smallRunBytes   = 256 << 10
	zeroAheadBytes  = 1 << 20
)

var zeros = sync.OnceValue(func() []byte { return alignedBuffer(bounceBytes) })

// writer appends groups to the newest segment. One goroutine at a time uses it.
type writer struct {
	segments     *segmentTable
	segmentBytes func() int64
	hasRoomFor   func(bytes int64) bool
	storeID      int64

	position
	file         vfs.File
	nonce        uint64
	written      int64 // How much of the file has been written. After Open or reuse, all of it is taken to be.
	preallocated bool
	allocated    int64 // What preallocation has given the file.
	smallRun     int64 // Bytes of small groups since the last large one.
	mark         []byte
}

// append returns once the group is synced.
func (w *writer) append(g *group) error {
	// A reused file may be longer than a segment. Left empty, its end would be garbage from the start.
	if g.seal || w.offset >= max(w.segmentBytes(), w.allocated, w.written-w.written/16-blockBytes) {
		if err := w.roll(); err != nil {
			return fmt.Errorf("start a segment: %w", err)
		}
	}
	g.header.position, g.header.nonce, g.header.synced = w.position, w.nonce, w.sequence-1
	g.header.encode(g.head)
	next := g.header.next()
	header{kind: kindEnd, nonce: w.nonce, position: next, synced: g.header.synced}.encode(w.mark)
	g.vector = append(g.vector, w.mark)
	end := next.offset + blockBytes
	for ahead := w.zeroAhead(next.offset-w.offset, end); ahead > 0; ahead -= bounceBytes {
		g.vector = append(g.vector, zeros()[:min(ahead, bounceBytes)])
		end += min(ahead, bounceBytes)
	}
	if end > w.written {
		w.extend(end, g.clientBytes() > 0)
	}
	w.segments.noteWriting(next)
	if file, guarded := w.file.(*guardedFile); guarded {
		file.growth = g.grows()
		defer func() { file.growth = false }()
	}
	if err := writeSynced(w.file, w.offset, g.vector...); err != nil {
		return fmt.Errorf("write segment %d: %w", w.segment, err)
	}
	w.position = next
	return nil
}

// zeroAhead is how many zeros to write after a group. It is never more than the
// run of small groups so far, which bounds what bulk data can land on. None come out of the reserve.
func (w *writer) zeroAhead(length, end int64) int64 {
	if length > smallGroupBytes {
		w.smallRun = 0
		return 0
	}
	if w.smallRun += length; w.smallRun < smallRunBytes || end <= w.written || !w.hasRoomFor(zeroAheadBytes) {
		return 0
	}
	return min(w.smallRun, zeroAheadBytes, max(w.segmentBytes(), w.allocated)-end)
}

// extend preallocates for clients only: the cleaner may be shrinking an idle store.
func (w *writer) extend(end int64, forClient bool) {
	if size := w.segmentBytes(); forClient && !w.preallocated && end >= preallocateAfterBytes && end < size {
		w.preallocated = true
		// This is only for speed. It must not take a disk's last blocks, as even one that fails does.
		if w.hasRoomFor(4*size) && w.file.Preallocate(0, size) == nil {
			w.allocated = size
			w.segments.grow(w.segment, size)
		}
	}
	w.written = end
	w.segments.grow(w.segment, end)
}

// roll seals the old segment only when the new one is durable, so a seal with no
// segment after it proves that a file was lost.
func (w *writer) roll() error {
	old := *w
	if err := w.startSegment(w.segment+1, w.sequence); err != nil {
		return err
	}
	return errors.Join(old.writeMark(kindSeal), old.file.Close())
}

func (w *writer) writeMark(kind headerKind) error {
	header{kind: kind, nonce: w.nonce, position: w.position, synced: w.sequence - 1}.encode(w.mark)
	return writeSynced(w.file, w.offset, w.mark)
}

// startSegment names the file only when its start is durable, so a segment with
// a bad start is damage and never a torn write. It leaves the old file open.
func (w *writer) startSegment(number, sequence int64) error {
	fs := w.segments.fs
	spare := w.segments.takeSpare()
	if spare == nil {
		spare = &segment{number: number}
	}
	path := w.segments.path(spare.number, spareSuffix)
	file, err := openSegmentFile(fs, path, true)
	if err != nil {
		return err
	}
	nonce, first := randomNumber(), position{number, blockBytes, sequence}
	blocks := alignedBuffer(2 * blockBytes)
	header{kind: kindStart, nonce: nonce, position: position{number, 0, sequence}, synced: w.storeID}.encode(blocks)
	header{kind: kindEnd, nonce: nonce, position: first, synced: sequence - 1}.encode(blocks[blockBytes:])
	if err = writeSynced(file, 0, blocks); err == nil {
		err = fs.Rename(path, w.segments.path(number, segmentSuffix))
	}
	if err == nil {
		err = syncDir(fs, w.segments.dir)
	}
	if err != nil {
		return errors.Join(err, file.Close())
	}
	w.position, w.file, w.nonce = first, file, nonce
	w.written, w.preallocated, w.allocated = max(spare.size, 2*blockBytes), false, 0
	w.segments.grow(number, w.written)
	w.segments.noteWriting(first)
	return nil
}
