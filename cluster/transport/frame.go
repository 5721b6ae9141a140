package transport

import (
	"encoding/binary"
	"fmt"
	"sync"

	"shoal/cluster/buffer"
	"shoal/cluster/codec"
)

// A frame, with numbers in big-endian order:
//
//	| kind uint16 | header length uint32 | payload length uint32 | header | payload |
const prefixBytes = 10

// maxKeptBatch is the most memory that a batch keeps for reuse.
const maxKeptBatch = 256 << 10

// batch is a run of frames to send. Prefixes and headers lie end to end; payloads are only referred to.
type batch struct {
	headers  []byte
	payloads []placedPayload
}

// placedPayload goes out after the first offset bytes of its batch's headers.
type placedPayload struct {
	offset int
	data   *buffer.Buffer
}

var batches = sync.Pool{New: func() any { return new(batch) }}

func checkSizes(header, payload int64) error {
	if header > MaxHeader {
		return fmt.Errorf("%w: a header of %d bytes exceeds the limit of %d", ErrTooLarge, header, MaxHeader)
	}
	if payload > MaxPayload {
		return fmt.Errorf("%w: a payload of %d bytes exceeds the limit of %d", ErrTooLarge, payload, MaxPayload)
	}
	return nil
}

// encodeFrame returns a batch of one frame.
func encodeFrame(kind uint16, header any, payload []*buffer.Buffer) (*batch, error) {
	var payloadBytes int64
	for _, part := range payload {
		payloadBytes += int64(part.Len())
	}
	b := batches.Get().(*batch)
	var prefix [prefixBytes]byte
	var err error
	b.headers, err = codec.Append(append(b.headers, prefix[:]...), header)
	headerBytes := int64(len(b.headers) - prefixBytes)
	if err == nil {
		err = checkSizes(headerBytes, payloadBytes)
	}
	if err != nil {
		b.recycle()
		return nil, err
	}
	binary.BigEndian.PutUint16(b.headers, kind)
	binary.BigEndian.PutUint32(b.headers[2:], uint32(headerBytes))
	binary.BigEndian.PutUint32(b.headers[6:], uint32(payloadBytes))
	for _, part := range payload {
		if part.Len() > 0 {
			b.payloads = append(b.payloads, placedPayload{len(b.headers), part.Retain()})
		}
	}
	return b, nil
}

func decodePrefix(prefix []byte) (kind uint16, headerBytes, payloadBytes int, err error) {
	header, payload := binary.BigEndian.Uint32(prefix[2:]), binary.BigEndian.Uint32(prefix[6:])
	return binary.BigEndian.Uint16(prefix), int(header), int(payload), checkSizes(int64(header), int64(payload))
}

func (b *batch) size() int {
	size := len(b.headers)
	for _, part := range b.payloads {
		size += part.data.Len()
	}
	return size
}

// absorb moves the frames of next to the end of b.
func (b *batch) absorb(next *batch) {
	for _, part := range next.payloads {
		b.payloads = append(b.payloads, placedPayload{len(b.headers) + part.offset, part.data})
	}
	b.headers = append(b.headers, next.headers...)
	next.recycle()
}

// discard releases the payloads that are left, and recycles b.
func (b *batch) discard() {
	for _, part := range b.payloads {
		part.data.Release()
	}
	b.recycle()
}

func (b *batch) recycle() {
	if cap(b.headers) > maxKeptBatch {
		return
	}
	clear(b.payloads)
	b.headers, b.payloads = b.headers[:0], b.payloads[:0]
	batches.Put(b)
}
