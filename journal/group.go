package journal

import "slices"

const (
	// A group takes transactions up to these limits, and always at least one.
	groupBytes = 9 << 20
	groupTxns  = 1024

	groupBufferBytes = 256 << 10
)

type submission struct {
	txn     *Txn // Nil for the cleaner's, which has moves or other steps.
	moves   []move
	steps   []byte
	seal    bool // The cleaner wants a new segment begun.
	done    func(error)
	size    footprint
	invalid error
}

// group is the transactions that share a write and a sync, laid out for the disk.
// Each committer reuses one.
type group struct {
	submissions []submission
	seal        bool
	header      header
	head        []byte   // Room for the header, then the records, padded.
	vector      [][]byte // The head, then the bulk data.

	buffer   []byte
	borrowed []*bounce
	room     []byte // What is left of the last borrowed buffer.
}

func (g *group) records() []byte { return g.head[headerBytes:][:g.header.recordBytes] }

// clientBytes is about how much of the journal the group takes for others than the cleaner.
func (g *group) clientBytes() (bytes int64) {
	for _, sub := range g.submissions {
		if sub.txn != nil {
			bytes += sub.size.total()
		}
	}
	return roundUp(bytes, blockBytes)
}

// grows tells whether the group holds a transaction that may use only a part of the reserve.
func (g *group) grows() bool {
	return slices.ContainsFunc(g.submissions, func(sub submission) bool { return sub.size.payload >= blockBytes })
}

// encode fills in all but the fields of the header that depend on its place.
func (g *group) encode() {
	bound := int64(headerBytes)
	for _, sub := range g.submissions {
		bound += sub.size.records
	}
	if g.buffer == nil {
		g.buffer = alignedBuffer(groupBufferBytes)
	}
	head := g.buffer[:headerBytes]
	if bound > groupBufferBytes {
		head = alignedBuffer(int(roundUp(bound, blockBytes)))[:headerBytes]
	}
	g.header = header{kind: kindGroup}
	g.vector = append(g.vector, nil)
	for _, sub := range g.submissions {
		if sub.txn == nil {
			head, g.seal = appendMoves(append(head, sub.steps...), sub.moves), g.seal || sub.seal
			for _, m := range sub.moves {
				if isBulk(int64(len(m.data))) {
					g.addBulk(m.data)
				}
			}
			continue
		}
		head = appendRecord(head, sub.txn)
		for i := range sub.txn.Ops {
			if op := &sub.txn.Ops[i]; op.Kind == OpWrite && isBulk(int64(len(op.Data))) {
				g.addBulk(op.Data)
			}
		}
	}
	g.header.recordBytes = int64(len(head) - headerBytes)
	g.header.recordsSum = checksum(head[headerBytes:])
	g.head = head[:roundUp(int64(len(head)), blockBytes)]
	clear(g.head[len(head):])
	g.vector[0] = g.head
}

// addBulk copies only what direct I/O cannot take from where it is.
func (g *group) addBulk(data []byte) {
	g.header.bulkBytes += roundUp(int64(len(data)), blockBytes)
	if misalignment(data) == 0 {
		whole := len(data) / blockBytes * blockBytes
		g.vector, data = append(g.vector, data[:whole]), data[whole:]
	}
	for len(data) > 0 {
		if len(g.room) == 0 {
			buffer := bounces.Get().(*bounce)
			g.borrowed, g.room = append(g.borrowed, buffer), buffer[:]
		}
		copied := copy(g.room, data)
		padded := roundUp(int64(copied), blockBytes)
		clear(g.room[copied:padded])
		g.vector, g.room, data = append(g.vector, g.room[:padded]), g.room[padded:], data[copied:]
	}
}

// reset lets go of the callers' memory.
func (g *group) reset() {
	for _, buffer := range g.borrowed {
		bounces.Put(buffer)
	}
	clear(g.submissions)
	clear(g.vector)
	clear(g.borrowed)
	*g = group{submissions: g.submissions[:0], vector: g.vector[:0], borrowed: g.borrowed[:0], buffer: g.buffer}
}
