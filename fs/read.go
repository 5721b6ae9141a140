package fs

import (
	"context"
	"errors"
	"io"

	"shoal/cluster/buffer"
	"shoal/cluster/object"
)

const (
	// maxRead bounds what one Read returns.
	maxRead = 8 << 20
	// maxFetch bounds one read of an object.
	maxFetch = 1 << 20
)

var zeros [maxFetch]byte

// Data is bytes of a file, lent in the buffers that they arrived in.
type Data struct {
	// Parts are the bytes in order. They must not be changed.
	Parts [][]byte
	held  []*buffer.Buffer
}

// Len returns the number of bytes.
func (d *Data) Len() (length int) {
	for _, part := range d.Parts {
		length += len(part)
	}
	return length
}

// Release ends the loan.
func (d *Data) Release() {
	for _, held := range d.held {
		held.Release()
	}
	*d = Data{}
}

// view is the state of a file that a read works from.
type view struct {
	body
	size       int64
	sequence   uint64
	generation uint64
	// writing says that some written bytes have not reached their objects.
	writing bool
}

func (n *node) viewLocked() view {
	return view{n.bodyLocked(), n.sizeLocked(), n.stored.extent.Sequence, n.generation, n.gathering != nil || len(n.flying) > 0}
}

// Read returns up to length bytes, and at most 8 MiB, with no copy. Otherwise it returns fewer only at the
// end of the file.
func (file *File) Read(ctx context.Context, offset int64, length int) (*Data, error) {
	if offset < 0 || length < 0 {
		return nil, ErrInvalid
	}
	wanted := int64(min(length, maxRead))
	for exact := false; ; {
		v, err := file.prepareRead(ctx, offset, wanted)
		if err != nil {
			return nil, err
		}
		data := new(Data)
		if offset >= v.size || wanted == 0 {
			return data, file.confirmLocks(ctx, v)
		}
		holes, err := data.collect(ctx, file.ahead.plan(ctx, v, offset, min(offset+wanted, v.size)))
		valid := true
		if err == nil && holes {
			valid, err = file.confirm(ctx, v)
		}
		if err == nil {
			err = file.confirmLocks(ctx, v)
		}
		if err == nil && valid {
			return data, nil
		}
		data.Release()
		if err != nil {
			file.ahead.drop()
			// The damage may lie only in bytes that were read ahead.
			if exact || !errors.Is(err, object.ErrIO) {
				return nil, err
			}
			exact = true
		}
	}
}

// ReadAt copies bytes into data, as io.ReaderAt does.
func (file *File) ReadAt(ctx context.Context, data []byte, offset int64) (count int, err error) {
	for count < len(data) {
		lent, err := file.Read(ctx, offset+int64(count), len(data)-count)
		if err != nil {
			return count, err
		}
		if len(lent.Parts) == 0 {
			return count, io.EOF
		}
		for _, part := range lent.Parts {
			count += copy(data[count:], part)
		}
		lent.Release()
	}
	return count, nil
}

func (file *File) prepareRead(ctx context.Context, offset, length int64) (view, error) {
	if file.snapshot != nil {
		// No write bears on a snapshot.
		offset, length = 0, 0
	}
	n, err := file.lockLanded(ctx, offset, length)
	if err != nil {
		return view{}, err
	}
	defer n.mu.Unlock()
	if file.failure != nil {
		return view{}, file.failure
	}
	if s := file.snapshot; s != nil {
		v := view{body: n.bodyLocked(), size: s.Size}
		v.at = s.ID
		return v, nil
	}
	// What was fetched before another client deleted the file is still good. The rest fails when it is read.
	err = unlessStale(n.refreshLocked(ctx))
	v := n.viewLocked()
	if n.reliesOnLocksLocked(file) {
		v.holder = n.session
	}
	return v, err
}

// confirm reports whether bytes missing from objects were holes, and not lost to a truncation or deletion.
func (file *File) confirm(ctx context.Context, v view) (bool, error) {
	if file.snapshot != nil {
		return true, nil
	}
	n := file.node
	r, err := n.fs.load(ctx, n.id)
	if err != nil || r.extent.Sequence == v.sequence {
		return true, err
	}
	if err := n.mu.LockContext(ctx); err != nil {
		return false, err
	}
	defer n.mu.Unlock()
	if err := n.settleLocked(ctx); interrupted(err) {
		return false, err
	}
	return false, n.reloadLocked(ctx)
}

// piece is the part of a fetch that one read wants. It holds a reference to the fetch.
type piece struct {
	*fetch
	from, to int64
}

// collect waits for pieces and adds their bytes. It reports whether it had to supply zeros.
func (d *Data) collect(ctx context.Context, pieces []piece) (holes bool, err error) {
	for _, p := range pieces {
		if err == nil {
			err = p.wait(ctx)
		}
		if err == nil {
			stored := int64(len(p.data))
			if part := p.data[min(p.from-p.offset, stored):min(p.to-p.offset, stored)]; len(part) > 0 {
				d.Parts, d.held = append(d.Parts, part), append(d.held, p.payload.Retain())
				p.from += int64(len(part))
			}
			if p.from < p.to {
				d.Parts, holes = append(d.Parts, zeros[:p.to-p.from]), true
			}
		}
		p.release()
	}
	return holes, err
}

// receive waits for a fetch's bytes. An absent object is a hole.
func (c *fetch) receive(ctx context.Context) {
	result, err := c.call.Wait(ctx)
	if err == nil {
		c.data, c.payload = result.Output(0).Data, result.Payload
	} else if !errors.Is(err, object.ErrNotFound) {
		c.err = err
	}
}
