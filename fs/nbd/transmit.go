package nbd

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"shoal/cluster/buffer"
)

// maxStatusWindow bounds the bytes that one block status describes. The client asks again for the rest.
const maxStatusWindow = 1 << 30

type request struct {
	flags, command uint16
	cookie, offset uint64
	length         uint32
}

// allowedFlags lists the commands, with the flags that each takes besides flagFUA.
var allowedFlags = map[uint16]uint16{
	commandRead: flagDF, commandWrite: 0, commandFlush: 0, commandTrim: 0,
	commandWriteZeroes: flagNoHole | flagFastZero, commandBlockStatus: flagOneExtent,
}

// transmit serves requests until the client leaves. Reads end with ctx. Changes go on while the server lives,
// and it returns only after them, so that none is still on its way when the volume's lock is let go.
func (c *connection) transmit(ctx, life context.Context) (err error) {
	var requests errgroup.Group
	requests.SetLimit(maxRequests)
	defer func() {
		if err != nil {
			c.hangUp(err)
		}
		_ = requests.Wait()
	}()
	for ctx.Err() == nil {
		r, err := c.readRequest()
		if err != nil || r.command == commandDisconnect {
			return err
		}
		var work func() error
		switch refused := c.check(r); {
		case refused != nil:
			work = func() error { return refused }
			if r.command == commandWrite {
				_, err = io.CopyN(io.Discard, c.in, int64(r.length))
			}
		case r.command == commandWrite:
			work, err = c.receive(ctx, life, r)
		case r.command == commandRead:
			work = func() error { return c.read(ctx, r) }
		case r.command == commandBlockStatus:
			work = func() error { return c.blockStatus(ctx, r) }
		default:
			work = func() error { return c.changeWithoutData(life, r) }
		}
		if err != nil {
			return err
		}
		requests.Go(func() error {
			c.conclude(r, work())
			return nil
		})
	}
	// The client may have connected again, and what is still buffered here would undo its later writes.
	return context.Cause(ctx)
}

func (c *connection) readRequest() (request, error) {
	var header [28]byte
	_ = c.socket.SetReadDeadline(time.Time{})
	if _, err := io.ReadFull(c.in, header[:]); err != nil {
		return request{}, err
	}
	if order.Uint32(header[:]) != magicRequest {
		return request{}, errors.New("the client sent something that is not a request")
	}
	return request{
		flags: order.Uint16(header[4:]), command: order.Uint16(header[6:]),
		cookie: order.Uint64(header[8:]), offset: order.Uint64(header[16:]), length: order.Uint32(header[24:]),
	}, nil
}

// check refuses a request that cannot be carried out.
func (c *connection) check(r request) error {
	allowed, known := allowedFlags[r.command]
	writes := r.command == commandWrite || r.command == commandWriteZeroes
	changes := writes || r.command == commandTrim
	outside := r.command != commandFlush && (r.offset > c.size || uint64(r.length) > c.size-r.offset)
	switch {
	case !known:
		return fail(errInvalid, "command %d is not supported", r.command)
	case r.flags&^(allowed|flagFUA) != 0 || r.flags&flagDF != 0 && !c.structured:
		return fail(errInvalid, "command %d does not take the flags %#x", r.command, r.flags)
	case changes && c.readOnly:
		return fail(errPermission, "the export is read-only")
	case outside && writes:
		return fail(errNoSpace, "the write ends past the volume's %d bytes", c.size)
	case outside:
		return fail(errInvalid, "the request ends past the volume's %d bytes", c.size)
	case r.command == commandBlockStatus && (!c.allocation || r.length == 0):
		return fail(errInvalid, "block status needs a length, and the context %s", allocationContext)
	case r.flags&flagDF != 0 && r.length > math.MaxUint32-8:
		return fail(errOverflow, "the read is too long for one chunk")
	case r.flags&flagNoHole != 0 && r.flags&flagFastZero != 0:
		return fail(errUnsupported, "zeros that are no hole have to be written")
	}
	if err := c.permit(c.export.pool, changes); err != nil {
		return failure{errPermission, err}
	}
	return nil
}

// reserve waits for the memory of a piece.
func (c *connection) reserve(ctx context.Context, size int64) (release func(), err error) {
	budgets, taken := [...]*semaphore.Weighted{c.own, c.export.share, c.memory}, 0
	release = func() {
		for _, budget := range budgets[:taken] {
			budget.Release(size)
		}
	}
	for ; taken < len(budgets); taken++ {
		if err := budgets[taken].Acquire(ctx, size); err != nil {
			release()
			return nil, err
		}
	}
	return release, nil
}

// receive takes a write's data from the client, and returns what finishes the write. An error ends the connection.
func (c *connection) receive(ctx, life context.Context, r request) (finish func() error, err error) {
	var pieces errgroup.Group
	for offset, left := int64(r.offset), int64(r.length); left > 0; {
		at, size := offset, min(left, maxPiece)
		release, err := c.reserve(ctx, size)
		if err != nil {
			return nil, errors.Join(err, pieces.Wait())
		}
		data := buffer.Get(int(size))
		_ = c.socket.SetReadDeadline(time.Now().Add(transferPatience))
		if _, err := io.ReadFull(c.in, data.Bytes()); err != nil {
			release()
			return nil, errors.Join(err, pieces.Wait())
		}
		pieces.Go(func() error {
			defer release()
			defer data.Release()
			return c.export.disk.Write(life, data.Bytes(), at)
		})
		offset, left = offset+size, left-size
	}
	return pieces.Wait, nil
}

func (c *connection) changeWithoutData(ctx context.Context, r request) error {
	disk, offset, length := c.export.disk, int64(r.offset), int64(r.length)
	switch {
	case r.command == commandFlush:
		// Every write that has been answered is durable already.
		return nil
	case r.flags&flagNoHole != 0:
		return disk.WriteZeros(ctx, offset, length)
	}
	return disk.Discard(ctx, offset, length)
}

// read sends each piece as a chunk if it may. Otherwise the whole is one message, which nothing may interrupt.
func (c *connection) read(ctx context.Context, r request) error {
	if r.length == 0 {
		return nil
	}
	offset, left := int64(r.offset), int64(r.length)
	release, err := c.reserve(ctx, min(left, maxPiece))
	if err != nil {
		return err
	}
	defer release()
	inChunks, begun := c.structured && r.flags&flagDF == 0, false
	for left > 0 {
		size := min(left, maxPiece)
		data, err := c.export.disk.Read(ctx, offset, int(size))
		if err != nil && begun {
			c.hangUp(fmt.Errorf("a read failed after its reply had begun: %w", err))
			break
		} else if err != nil {
			return err
		}
		switch {
		case inChunks:
			err = c.send(append([][]byte{dataHeader(r, offset, size, size == left)}, data.Parts...)...)
		case begun:
			err = c.sendLocked(data.Parts...)
		default:
			header := simpleHeader(r, 0)
			if c.structured {
				header = dataHeader(r, offset, left, true)
			}
			c.replying.Lock()
			defer c.replying.Unlock()
			begun, err = true, c.sendLocked(append([][]byte{header}, data.Parts...)...)
		}
		if data.Release(); err != nil {
			break
		}
		offset, left = offset+size, left-size
	}
	return errAnswered
}

func (c *connection) blockStatus(ctx context.Context, r request) error {
	at := int64(r.offset)
	end := at + min(int64(r.length), maxStatusWindow)
	extents, err := c.export.disk.Extents(ctx, at, end-at)
	if err != nil {
		return err
	}
	status := order.AppendUint32(nil, allocationID)
	describe := func(until int64, state uint32) {
		if until > at && (r.flags&flagOneExtent == 0 || at == int64(r.offset)) {
			status, at = order.AppendUint32(order.AppendUint32(status, uint32(until-at)), state), until
		}
	}
	for _, extent := range extents {
		describe(extent.Offset, stateHoleOfZeros)
		describe(extent.Offset+extent.Length, 0)
	}
	describe(end, stateHoleOfZeros)
	_ = c.send(chunkHeader(r, chunkBlockStatus, int64(len(status)), true), status)
	return errAnswered
}
