package offline

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"slices"

	"shoal/cluster/codec"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/pglog"
	"shoal/pg/internal/spans"
)

// An export is a run of frames, with numbers big-endian:
//
//	| SHOALPGX | version uint32 | summary | results | entry... | missing... | (object | data... | key...)... | end |
//
//	frame:  | kind uint8 | length uint32 | CRC32C | body | CRC32C |
//
// Each checksum covers all of the export before it but the checksums, so frames cannot be dropped or
// swapped, and a length is checked before it is believed. The body of a data frame is an offset (uint64)
// and bytes. The others are MessagePack.
const (
	exportMagic   = "SHOALPGX"
	exportVersion = 1

	maxFrameBytes = 16 << 20
	chunkBytes    = 1 << 20
	// maxSharedRanges bounds what an object shares with one other. The rest is exported as data.
	maxSharedRanges = 1 << 16
)

type frameKind uint8

const (
	kindSummary frameKind = 1 + iota // summary
	kindResults                      // pglog.Results
	kindEntry                        // pglog.Entry
	kindMissing                      // pglog.Missing
	kindObject                       // objectHead
	kindData
	kindKey // keyValue
	kindEnd
)

type summary struct {
	Cluster string       `msgpack:"cluster"`
	OSD     osdmap.OSDID `msgpack:"osd"`
	Epoch   osdmap.Epoch `msgpack:"epoch"`
	// Format is that of the records within.
	Format int          `msgpack:"format"`
	Record pglog.Record `msgpack:"record"`
}

type objectHead struct {
	ID       pglog.ID       `msgpack:"id"`
	Version  object.Version `msgpack:"version"`
	Size     int64          `msgpack:"size"`
	Modified int64          `msgpack:"modified"`
	// Lost holds the bytes that are only zeros in place of what could not be read.
	Lost  spans.Set   `msgpack:"lost"`
	Snaps *disk.Snaps `msgpack:"snaps"`
	// Length is set on a shard, whose Size is that of the whole object.
	Length *int64 `msgpack:"length"`
	// Shares names the bytes that have no data frames, because an earlier object of the same name has them.
	Shares []share `msgpack:"shares"`
	// Undo is set if this is not the object, but what a shard keeps in order to roll one of its entries back.
	Undo *pglog.Replaced `msgpack:"undo"`
}

type share struct {
	Snap   uint64    `msgpack:"snap"`
	Ranges spans.Set `msgpack:"ranges"`
}

func (h *objectHead) length() int64 {
	if h.Length != nil {
		return *h.Length
	}
	return h.Size
}

// after reports whether the head is in order. What can undo an object's entries follows it, oldest first.
func (h *objectHead) after(last *objectHead) bool {
	if order := h.ID.Compare(last.ID); order != 0 || h.Undo == nil {
		return order > 0
	}
	return last.Undo == nil || last.Undo.Counter < h.Undo.Counter
}

type keyValue struct {
	Space object.Space `msgpack:"s"`
	Key   []byte       `msgpack:"k"`
	Value []byte       `msgpack:"v"`
}

// ErrBadExport means that a file is no export, or a damaged or incomplete one.
var ErrBadExport = errors.New("the export is unusable")

func badExport(format string, args ...any) {
	failf("%w: %s", ErrBadExport, fmt.Sprintf(format, args...))
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// frameWriter and frameReader fail by a disk.Fault.
type frameWriter struct {
	out *bufio.Writer
	sum uint32
}

func newFrameWriter(out io.Writer) *frameWriter {
	w := &frameWriter{out: bufio.NewWriterSize(out, 256<<10)}
	w.write(binary.BigEndian.AppendUint32([]byte(exportMagic), exportVersion))
	return w
}

func (w *frameWriter) write(data []byte) {
	w.sum = crc32.Update(w.sum, castagnoli, data)
	disk.Must(w.out.Write(data))
}

func (w *frameWriter) frame(kind frameKind, parts ...[]byte) {
	length := 0
	for _, part := range parts {
		length += len(part)
	}
	if length > maxFrameBytes {
		failf("a record of %d bytes is over an export's limit of %d", length, maxFrameBytes)
	}
	w.write(binary.BigEndian.AppendUint32([]byte{byte(kind)}, uint32(length)))
	disk.Check(binary.Write(w.out, binary.BigEndian, w.sum))
	for _, part := range parts {
		w.write(part)
	}
	disk.Check(binary.Write(w.out, binary.BigEndian, w.sum))
}

func (w *frameWriter) record(kind frameKind, record any) { w.frame(kind, disk.Encode(record)) }

// frameReader holds one frame, which has passed its checksums.
type frameReader struct {
	kind frameKind
	body []byte

	in     *bufio.Reader
	sum    uint32
	offset int64
}

func newFrameReader(in io.Reader) *frameReader {
	r := &frameReader{in: bufio.NewReader(in)}
	if start, err := r.in.Peek(len(exportMagic)); string(start) != exportMagic && (err == nil || errors.Is(err, io.EOF)) {
		badExport("it was not made by `shoal store export`")
	}
	if version := binary.BigEndian.Uint32(r.read(make([]byte, len(exportMagic)+4))[len(exportMagic):]); version > exportVersion {
		badExport("it has format %d, and this program reads up to %d: use a newer Shoal", version, exportVersion)
	}
	r.next()
	return r
}

func (r *frameReader) read(into []byte) []byte {
	n, err := io.ReadFull(r.in, into)
	if r.offset += int64(n); errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		badExport("it is cut short at byte %d", r.offset)
	}
	disk.Check(err)
	r.sum = crc32.Update(r.sum, castagnoli, into)
	return into
}

func (r *frameReader) verify() {
	want := r.sum
	if binary.BigEndian.Uint32(r.read(make([]byte, 4))) != want {
		badExport("it has a bad checksum at byte %d", r.offset-4)
	}
	r.sum = want
}

func (r *frameReader) next() {
	head := r.read(make([]byte, 5))
	r.verify()
	length := binary.BigEndian.Uint32(head[1:])
	if length > maxFrameBytes {
		badExport("a frame of %d bytes is over the limit of %d", length, maxFrameBytes)
	}
	r.kind, r.body = frameKind(head[0]), r.read(slices.Grow(r.body[:0], int(length))[:length])
	r.verify()
}

// take decodes the frame in hand and moves on, if it is of a kind.
func (r *frameReader) take(kind frameKind, record any) bool {
	if r.kind != kind {
		return false
	}
	if err := codec.Unmarshal(r.body, record); err != nil {
		badExport("the frame that ends at byte %d is unreadable: %v", r.offset, err)
	}
	r.next()
	return true
}

func (r *frameReader) finish() {
	if r.kind != kindEnd {
		badExport("the frame that ends at byte %d is out of place", r.offset)
	}
	if _, err := r.in.Peek(1); err == nil {
		badExport("something follows its end at byte %d", r.offset)
	}
}
