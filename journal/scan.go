package journal

import (
	"bytes"
	"errors"
	"fmt"
	"io"

	"github.com/cockroachdb/pebble/v2/vfs"
)

const scanWindowBytes = 1 << 20

// segmentScan reads the groups of a segment from front to back.
type segmentScan struct {
	file  vfs.File
	size  int64
	start header

	buffer       []byte
	window       []byte // The part of buffer that holds the file from windowOffset.
	windowOffset int64
}

// scanSegment opens a segment for writing too, if the store may write. The caller closes the file.
func (s *Store) scanSegment(number int64) (*segmentScan, error) {
	path := s.segments.path(number, segmentSuffix)
	if found, err := exists(s.fs, path); err != nil {
		return nil, err
	} else if !found {
		return nil, corrupt("segment %d is missing", number)
	}
	file, err := openSegmentFile(s.fs, path, !s.guard.readOnly)
	if err != nil {
		return nil, err
	}
	scan := &segmentScan{file: file}
	if err := scan.readStart(number, s.writer.storeID); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return scan, nil
}

func (c *segmentScan) readStart(number, storeID int64) error {
	info, err := c.file.Stat()
	if err != nil {
		return err
	}
	c.size = info.Size() / blockBytes * blockBytes
	block, err := c.read(0, blockBytes)
	if err != nil {
		return err
	}
	if c.start = decodeHeader(block); c.start.kind != kindStart || c.start.segment != number {
		return corrupt("the start of segment %d is unreadable", number)
	} else if c.start.synced != storeID {
		return corrupt("segment %d belongs to another store", number)
	}
	return nil
}

// read returns whole blocks that are valid until the next call, or nil if the
// file ends first.
func (c *segmentScan) read(offset, length int64) ([]byte, error) {
	if offset+length > c.size {
		return nil, nil
	}
	if offset < c.windowOffset || offset+length > c.windowOffset+int64(len(c.window)) {
		want := min(max(length, scanWindowBytes), c.size-offset)
		if want > int64(len(c.buffer)) {
			c.buffer = alignedBuffer(int(want))
		}
		c.window, c.windowOffset = c.buffer[:want], offset
		if err := readFull(c.file, c.window, offset); err != nil {
			return nil, fmt.Errorf("read the journal: %w", err)
		}
	}
	return c.window[offset-c.windowOffset:][:length], nil
}

// headerAt returns the zero header unless one was written for this very place.
func (c *segmentScan) headerAt(offset int64) (header, error) {
	block, err := c.read(offset, blockBytes)
	h := decodeHeader(block)
	if h.nonce != c.start.nonce || h.segment != c.start.segment || h.offset != offset {
		return header{}, err
	}
	return h, nil
}

// readGroup returns a group's records if they and all its data are sound.
func (c *segmentScan) readGroup(h header) (records []byte, sound bool, err error) {
	head, err := c.read(h.offset, h.bulkOffset()-h.offset)
	if head == nil || h.next().offset > c.size {
		return nil, false, err
	}
	if records = bytes.Clone(head[headerBytes:][:h.recordBytes]); checksum(records) != h.recordsSum {
		return nil, false, nil
	}
	sound = true
	err = decodeRecords(h, records, func(s *step) error {
		if !s.hasData() || !isBulk(s.length) {
			return nil
		}
		for from := int64(0); sound && from < s.length; from += scanWindowBytes {
			part := s.data.slice(from, min(from+scanWindowBytes, s.length))
			data, err := c.read(part.offset, roundUp(part.stored, blockBytes))
			if err != nil {
				return err
			}
			sound = sumsMatch(part.sums, data[:part.stored])
		}
		return nil
	})
	return records, sound && err == nil, err
}

// findWitness looks at every later block for a header that was written after
// the group due at a position had been synced.
func (c *segmentScan) findWitness(at position) (bool, error) {
	for offset := at.offset + blockBytes; offset < c.size; offset += blockBytes {
		if h, err := c.headerAt(offset); err != nil || h.synced >= at.sequence {
			return err == nil, err
		}
	}
	return false, nil
}

func readFull(file vfs.File, buffer []byte, offset int64) error {
	n, err := file.ReadAt(buffer, offset)
	if n == len(buffer) {
		return nil
	} else if err == nil || errors.Is(err, io.EOF) {
		return corrupt("the file ends before byte %d", offset+int64(len(buffer)))
	}
	return err
}
