package journal

import (
	"encoding/binary"
	"hash/crc32"
	"sync"
	"unsafe"
)

const (
	blockBytes  = 4096 // The unit of I/O, of alignment and of checksums.
	sumBytes    = 4
	bounceBytes = 256 << 10
)

var (
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
	bigEndian  = binary.BigEndian

	// bounces hold data whose own memory is not aligned for direct I/O. The
	// extra block lets bounceBytes of data start anywhere in a disk block.
	bounces = sync.Pool{New: func() any { return (*bounce)(alignedBuffer(len(bounce{}))) }}
)

type bounce [bounceBytes + blockBytes]byte

func checksum(data []byte) uint32 { return crc32.Checksum(data, castagnoli) }

func roundUp(n, unit int64) int64 { return (n + unit - 1) / unit * unit }

func blockCount(length int64) int64 { return (length + blockBytes - 1) / blockBytes }

func misalignment(buffer []byte) int {
	return int(uintptr(unsafe.Pointer(unsafe.SliceData(buffer))) % blockBytes)
}

func alignedBuffer(length int) []byte {
	buffer := make([]byte, length+blockBytes)
	start := (blockBytes - misalignment(buffer)) % blockBytes
	return buffer[start : start+length : start+length]
}

// appendSums appends a checksum for each block of data; the last may be short.
func appendSums(sums, data []byte) []byte {
	for ; len(data) > 0; data = data[min(len(data), blockBytes):] {
		sums = bigEndian.AppendUint32(sums, checksum(data[:min(len(data), blockBytes)]))
	}
	return sums
}

func sumsMatch(sums, data []byte) bool {
	for ; len(data) > 0; data, sums = data[min(len(data), blockBytes):], sums[sumBytes:] {
		if bigEndian.Uint32(sums) != checksum(data[:min(len(data), blockBytes)]) {
			return false
		}
	}
	return true
}

// fieldReader takes fields off the front of stored bytes. After a field that is
// cut short or over its limit, bad is set and every later field is zero.
type fieldReader struct {
	rest []byte
	bad  bool
}

func (r *fieldReader) number(limit int64) int64 {
	value, width := binary.Uvarint(r.rest)
	if r.bad || width <= 0 || value > uint64(limit) {
		r.bad = true
		return 0
	}
	r.rest = r.rest[width:]
	return int64(value)
}

func (r *fieldReader) take(length int64) []byte {
	if r.bad || length > int64(len(r.rest)) {
		r.bad = true
		return nil
	}
	field := r.rest[:length:length]
	r.rest = r.rest[length:]
	return field
}

func (r *fieldReader) bytes(limit int64) []byte { return r.take(r.number(limit)) }

func appendNumbers(buffer []byte, numbers ...int64) []byte {
	for _, number := range numbers {
		buffer = binary.AppendUvarint(buffer, uint64(number))
	}
	return buffer
}

func appendBytes(buffer, field []byte) []byte {
	return append(appendNumbers(buffer, int64(len(field))), field...)
}
