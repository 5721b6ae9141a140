package journal

// A segment is a run of 4 KiB blocks:
//
//	| start | group | group | ... | end or seal | stale bytes |
//
//	group:  | header, records, padding | bulk data, each piece padded to a block |
//
// Start, group, end and seal all open with the same header, big-endian:
//
//	0       4      8       16        24       32         40       48        52     56           60    64
//	| magic | kind | nonce | segment | offset | sequence | synced | records | bulk | records CRC | CRC |
//
// Every group is written together with an end mark, which the next group
// overwrites, so the clean end of the journal is something that can be seen.
// A header counts only where its nonce, segment and offset say that it is: this
// is what keeps stale blocks and users' data from replaying.

const (
	headerBytes = 64
	headerMagic = "SHJ1"
)

type headerKind uint32

const (
	kindStart headerKind = 1 // The first block. In place of synced it holds the store's id.
	kindGroup headerKind = 2
	kindEnd   headerKind = 3 // Nothing follows yet.
	kindSeal  headerKind = 4 // The journal goes on in the next segment, which exists.
)

// position is where a group is or will be, and the sequence that it has there.
type position struct{ segment, offset, sequence int64 }

type header struct {
	kind  headerKind
	nonce uint64
	position
	synced      int64 // The last sequence that was synced before this header was written.
	recordBytes int64
	bulkBytes   int64
	recordsSum  uint32
}

func (h header) bulkOffset() int64 { return h.offset + roundUp(headerBytes+h.recordBytes, blockBytes) }

// next is the position after the group.
func (h header) next() position {
	return position{h.segment, h.bulkOffset() + h.bulkBytes, h.sequence + 1}
}

func (h header) encode(block []byte) {
	b := append(block[:0], headerMagic...)
	b = bigEndian.AppendUint32(b, uint32(h.kind))
	b = bigEndian.AppendUint64(b, h.nonce)
	for _, field := range [...]int64{h.segment, h.offset, h.sequence, h.synced} {
		b = bigEndian.AppendUint64(b, uint64(field))
	}
	b = bigEndian.AppendUint32(b, uint32(h.recordBytes))
	b = bigEndian.AppendUint32(b, uint32(h.bulkBytes))
	b = bigEndian.AppendUint32(b, h.recordsSum)
	bigEndian.PutUint32(block[len(b):], checksum(b))
}

// decodeHeader returns the zero header unless the block opens with a sound one.
func decodeHeader(block []byte) header {
	if len(block) < headerBytes || string(block[:4]) != headerMagic || bigEndian.Uint32(block[60:]) != checksum(block[:60]) {
		return header{}
	}
	wide := func(at int) int64 { return int64(bigEndian.Uint64(block[at:])) }
	h := header{
		kind:        headerKind(bigEndian.Uint32(block[4:])),
		nonce:       bigEndian.Uint64(block[8:]),
		position:    position{segment: wide(16), offset: wide(24), sequence: wide(32)},
		synced:      wide(40),
		recordBytes: int64(bigEndian.Uint32(block[48:])),
		bulkBytes:   int64(bigEndian.Uint32(block[52:])),
		recordsSum:  bigEndian.Uint32(block[56:]),
	}
	if h.kind < kindStart || h.kind > kindSeal || h.bulkBytes%blockBytes != 0 || h.recordBytes+h.bulkBytes > MaxTxnBytes {
		return header{}
	}
	return h
}
