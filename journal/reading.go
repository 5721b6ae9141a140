package journal

import (
	"bytes"
	"fmt"
	"math"
	"sync"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sync/errgroup"
)

// readers is how many reads a fragmented Reading keeps in flight.
const readers = 8

// Reading is what some ranges of an object held when Pin was called.
type Reading struct {
	store  *Store
	object Object
	length int64

	mu     sync.RWMutex // Keeps Close from unpinning under Into.
	pieces []piece
	closed bool
}

type piece struct {
	extent
	source *segment // Pinned once for this piece.
	at     int64    // Where it goes in the destination.
}

// Pin freezes the contents of ranges, which may overlap and come in any order.
// It reads only the index. An absent object is all holes. The Reading must be
// closed, since it keeps segments from being reused.
func (s *Store) Pin(o Object, ranges []Range) (*Reading, error) {
	reading := &Reading{store: s, object: o}
	for _, r := range ranges {
		if r.Offset < 0 || r.Length < 0 || r.Length > math.MaxInt64-max(r.Offset, reading.length) {
			return nil, invalid("range of %d bytes at %d", r.Length, r.Offset)
		}
		reading.length += r.Length
	}
	s.pinning.RLock()
	defer s.pinning.RUnlock()
	err := reading.locate(ranges)
	if err != nil {
		return nil, err
	}
	for i := range reading.pieces {
		p := &reading.pieces[i]
		if p.source, err = s.segments.pin(p.segment); err != nil {
			s.segments.unpin(reading.pieces[:i])
			return nil, err
		}
	}
	return reading, nil
}

func (r *Reading) locate(ranges []Range) error {
	var at int64
	cached, err := r.store.cachedRow(r.object, withExtents)
	if err != nil || cached.id == 0 {
		return err
	}
	if cached.hasExtents {
		for _, wanted := range ranges {
			for _, e := range cached.extents {
				if from, to := max(e.start, wanted.Offset), min(e.start+e.length, wanted.end()); from < to {
					r.add(at+from-wanted.Offset, e.slice(from-e.start, to-e.start))
				}
			}
			at += wanted.Length
		}
		return nil
	}
	return r.store.viewObject(r.object, func(iter *pebble.Iterator, object row) error {
		for _, wanted := range ranges {
			if err := visitParts(iter, object, wanted, func(start int64, e extent) { r.add(at+start-wanted.Offset, e) }); err != nil {
				return err
			}
			at += wanted.Length
		}
		return nil
	})
}

// add joins the extents of one write back into one disk read.
func (r *Reading) add(at int64, e extent) {
	if len(r.pieces) > 0 {
		if last := &r.pieces[len(r.pieces)-1]; last.at+last.length == at && last.runsInto(e) {
			last.stored += e.stored
			last.length += e.length
			last.sums = append(last.sums, e.sums...)
			return
		}
	}
	e.sums = bytes.Clone(e.sums)
	r.pieces = append(r.pieces, piece{extent: e, at: at})
}

// Into fills the front of dst with the ranges, one after another. Holes and
// bytes past the end of the object are zeros. A block that fails its checksum,
// is cut short or cannot be read is ErrCorrupt and does not stop the store. After
// any error dst holds nothing from the disk. No cache stands in for the disk
// where the file system allows direct I/O.
// There is no copy when dst, the ranges and the writes were 4 KiB-aligned.
func (r *Reading) Into(dst []byte) error {
	if int64(len(dst)) < r.length {
		return invalid("buffer of %d bytes for a read of %d", len(dst), r.length)
	}
	r.mu.RLock()
	defer r.mu.RUnlock()
	if r.closed {
		return invalid("the reading is closed")
	}
	if err := r.store.beginRead(); err != nil {
		return err
	}
	defer r.store.reads.Done()
	var filled int64
	for _, p := range r.pieces {
		clear(dst[filled:p.at])
		filled = p.at + p.length
	}
	clear(dst[filled:r.length])
	if err := r.readAll(dst); err != nil {
		clear(dst[:r.length])
		return fmt.Errorf("read %s: %w", r.object, err)
	}
	return nil
}

// Close releases the segments. It may be called more than once.
func (r *Reading) Close() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.store.segments.unpin(r.pieces)
	r.pieces, r.closed = nil, true
}

func (r *Reading) readAll(dst []byte) error {
	if len(r.pieces) < readers {
		return r.readPieces(r.pieces, dst)
	}
	var running errgroup.Group
	for i := range readers {
		share := r.pieces[i*len(r.pieces)/readers : (i+1)*len(r.pieces)/readers]
		running.Go(func() error { return r.readPieces(share, dst) })
	}
	return running.Wait()
}

func (r *Reading) readPieces(pieces []piece, dst []byte) error {
	for _, p := range pieces {
		file, err := r.store.segments.reader(p.source)
		if err == nil {
			err = readExtent(file, p.extent, dst[p.at:][:p.length])
		}
		if err != nil {
			return r.store.readFailed(fmt.Errorf("segment %d: %w", p.segment, err))
		}
	}
	return nil
}

// readExtent reads whole blocks straight into dst where memory and disk line up.
func readExtent(file vfs.File, e extent, dst []byte) error {
	head := min((blockBytes-e.skip)%blockBytes, e.length)
	tail := head + (e.length-head)/blockBytes*blockBytes
	// A short read with ragged ends is cheaper as one copy than as three reads.
	worthwhile := tail-head == e.length || e.stored > bounceBytes
	if !worthwhile || e.offset%blockBytes != 0 || misalignment(dst[head:]) != 0 {
		return readCopying(file, e, 0, e.length, dst)
	}
	middle := e.slice(head, tail)
	if err := readFull(file, dst[head:tail], middle.offset); err != nil {
		return err
	}
	if err := middle.verify(dst[head:tail]); err != nil {
		return err
	}
	if err := readCopying(file, e, 0, head, dst); err != nil {
		return err
	}
	return readCopying(file, e, tail, e.length, dst)
}

// readCopying fills dst[from:to] through an aligned buffer.
func readCopying(file vfs.File, e extent, from, to int64, dst []byte) error {
	if from == to {
		return nil
	}
	buffer := bounces.Get().(*bounce)
	defer bounces.Put(buffer)
	for from < to {
		part := e.slice(from, min(to, from+bounceBytes-(e.skip+from)%blockBytes))
		lead := part.offset % blockBytes
		if err := readFull(file, buffer[:roundUp(lead+part.stored, blockBytes)], part.offset-lead); err != nil {
			return err
		}
		stored := buffer[lead:][:part.stored]
		if err := part.verify(stored); err != nil {
			return err
		}
		from += int64(copy(dst[from:], stored[part.skip:][:part.length]))
	}
	return nil
}

func (e extent) verify(stored []byte) error {
	if !sumsMatch(e.sums, stored) {
		return corrupt("bad checksum in the %d bytes at %d", e.stored, e.offset)
	}
	return nil
}
