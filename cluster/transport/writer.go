package transport

import (
	"cmp"
	"runtime"

	"shoal/cluster/buffer"
)

// recordBytes is the most that one TLS record holds.
const recordBytes = 16 << 10

// writeAll sends batches until the connection fails, and then closes the socket.
func (c *Conn) writeAll() {
	defer c.link.socket.Close()
	for range c.wake {
		// Whatever else is ready to run may have more for the same system call.
		runtime.Gosched()
		c.mutex.Lock()
		next, closed := c.pending, c.cause != nil
		c.pending = nil
		c.mutex.Unlock()
		if next != nil {
			if !closed {
				c.writeBatch(next)
			}
			next.discard()
		}
		if closed {
			return
		}
	}
}

func (c *Conn) writeBatch(b *batch) {
	if len(b.payloads) == 0 && len(b.headers) <= recordBytes {
		_, err := c.link.secure.Write(b.headers)
		c.wrote(len(b.headers), err)
		return
	}
	records := newRecordWriter(c.link)
	offset, uncounted := 0, 0
	for index := range b.payloads {
		// A long batch gives back room as it goes. The last part is counted only after the flush.
		if uncounted >= socketChunk {
			c.wrote(uncounted, records.err)
			uncounted = 0
		}
		part := &b.payloads[index]
		records.write(b.headers[offset:part.offset])
		records.write(part.data.Bytes())
		uncounted += part.offset - offset + part.data.Len()
		offset = part.offset
		part.data.Release()
		part.data = nil
	}
	records.write(b.headers[offset:])
	c.wrote(uncounted+len(b.headers)-offset, records.finish())
}

func (c *Conn) wrote(bytes int, err error) {
	c.mutex.Lock()
	defer c.mutex.Unlock()
	if err != nil {
		c.failLocked(err)
	}
	if c.cause == nil {
		c.queued -= bytes
		c.announceProgressLocked()
	}
}

// recordWriter packs pieces into full TLS records, copying only those that do not fill one by themselves.
// After an error it does nothing.
type recordWriter struct {
	link    *link
	partial *buffer.Buffer
	filled  int
	err     error
}

func newRecordWriter(l *link) recordWriter {
	l.socket.gather()
	return recordWriter{link: l, partial: buffer.Get(recordBytes)}
}

func (w *recordWriter) write(piece []byte) {
	for len(piece) > 0 && w.err == nil {
		n := len(piece) - len(piece)%recordBytes
		if w.filled == 0 && n > 0 {
			_, w.err = w.link.secure.Write(piece[:n])
		} else {
			n = copy(w.partial.Bytes()[w.filled:], piece)
			if w.filled += n; w.filled == recordBytes {
				w.seal()
			}
		}
		piece = piece[n:]
	}
}

func (w *recordWriter) seal() {
	if w.filled > 0 && w.err == nil {
		_, w.err = w.link.secure.Write(w.partial.Bytes()[:w.filled])
	}
	w.filled = 0
}

func (w *recordWriter) finish() error {
	w.seal()
	w.partial.Release()
	return cmp.Or(w.err, w.link.socket.flush())
}
