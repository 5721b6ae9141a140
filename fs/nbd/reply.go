package nbd

import (
	"context"
	"errors"
	"fmt"
	"time"

	"shoal/cluster/monclient"
	"shoal/cluster/object"
	"shoal/fs/volume"
)

// errAnswered is the outcome of a request that has sent its own reply.
var errAnswered = errors.New("answered")

// failure is the outcome of a request that was wrong in itself.
type failure struct {
	code errno
	error
}

func fail(code errno, format string, args ...any) error {
	return failure{code, fmt.Errorf(format, args...)}
}

// conclude answers a request with its outcome.
func (c *connection) conclude(r request, outcome error) {
	var failed failure
	switch {
	case errors.Is(outcome, errAnswered):
		return
	case errors.Is(outcome, context.Canceled), errors.Is(outcome, volume.ErrFenced), errors.Is(outcome, object.ErrFenced),
		errors.Is(outcome, monclient.ErrNoQuorum):
		// An error would reach the client's file system. After a hang-up it can connect anew and ask again.
		c.hangUp(outcome)
		return
	case outcome == nil || errors.As(outcome, &failed):
	case errors.Is(outcome, object.ErrNoSpace), errors.Is(outcome, object.ErrQuota):
		failed = failure{errNoSpace, outcome}
	default:
		failed = failure{errIO, outcome}
		c.logger.Error("a request failed", "command", r.command, "offset", r.offset, "length", r.length, "error", outcome)
	}
	switch {
	case !c.structured:
		_ = c.send(simpleHeader(r, failed.code))
	case outcome == nil:
		_ = c.send(chunkHeader(r, chunkNone, 0, true))
	default:
		text := message(failed)
		body := order.AppendUint16(order.AppendUint32(nil, uint32(failed.code)), uint16(len(text)))
		_ = c.send(chunkHeader(r, chunkError, int64(len(body)+len(text)), true), body, text)
	}
}

func simpleHeader(r request, code errno) []byte {
	return order.AppendUint64(order.AppendUint32(order.AppendUint32(make([]byte, 0, 16), magicSimpleReply), uint32(code)), r.cookie)
}

func chunkHeader(r request, kind uint16, length int64, last bool) []byte {
	var flags uint16
	if last {
		flags = chunkDone
	}
	header := order.AppendUint16(order.AppendUint16(order.AppendUint32(make([]byte, 0, 28), magicChunk), flags), kind)
	return order.AppendUint32(order.AppendUint64(header, r.cookie), uint32(length))
}

func dataHeader(r request, offset, length int64, last bool) []byte {
	return order.AppendUint64(chunkHeader(r, chunkData, 8+length, last), uint64(offset))
}

// send writes parts with nothing between them. If that fails, it ends the connection.
func (c *connection) send(parts ...[]byte) error {
	c.replying.Lock()
	defer c.replying.Unlock()
	return c.sendLocked(parts...)
}

func (c *connection) sendLocked(parts ...[]byte) error {
	_ = c.socket.SetWriteDeadline(time.Now().Add(transferPatience))
	for _, part := range parts {
		// The writer keeps its first error for Flush.
		_, _ = c.out.Write(part)
	}
	err := c.out.Flush()
	if err != nil {
		c.hangUp(err)
	}
	return err
}
