package transport

import (
	"io"

	"shoal/cluster/buffer"
)

// bulkBytes is the size from which fewer system calls repay the extra copy of a large socket read.
const bulkBytes = 64 << 10

// readAll delivers frames until the connection fails, and returns why.
func (c *Conn) readAll(h Handler) error {
	prefix := make([]byte, prefixBytes)
	for {
		if _, err := io.ReadFull(c.link.secure, prefix); err != nil {
			return err
		}
		kind, headerBytes, payloadBytes, err := decodePrefix(prefix)
		if err != nil {
			return err
		}
		header, err := c.link.readPart(headerBytes)
		if err != nil {
			return err
		}
		payload, err := c.link.readPart(payloadBytes)
		if err == nil && c.closed.Load() {
			// The frame had been read ahead before the connection was closed.
			payload.Release()
			err = ErrClosed
		}
		if err != nil {
			header.Release()
			return err
		}
		h.Frame(c, Frame{Kind: kind, Header: header.Bytes(), Payload: payload})
		header.Release()
	}
}

func (l *link) readPart(size int) (*buffer.Buffer, error) {
	if size == 0 {
		return nil, nil
	}
	part := buffer.Get(size)
	l.socket.bulk = size >= bulkBytes
	_, err := io.ReadFull(l.secure, part.Bytes())
	l.socket.bulk = false
	if err != nil {
		part.Release()
		return nil, err
	}
	return part, nil
}
