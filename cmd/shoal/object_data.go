package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"shoal/cluster/buffer"
	"shoal/cluster/client"
	"shoal/cluster/object"
	"shoal/cmd/shoal/internal/units"
)

const (
	// chunkSize is the most that one operation carries, so an object that fits is moved atomically.
	chunkSize      = object.MaxData
	chunksInFlight = 4
)

// pipeline runs start for each chunk from an offset on, keeping several in flight, and finishes them in order.
func pipeline(from, size int64, start func(offset, length int64) (*client.Call, error), finish func(*client.Call) error) error {
	var calls []*client.Call
	for offset := from; offset < size || len(calls) > 0; {
		if offset < size && len(calls) < chunksInFlight {
			call, err := start(offset, min(chunkSize, size-offset))
			if err != nil {
				return err
			}
			calls, offset = append(calls, call), offset+chunkSize
			continue
		}
		if err := finish(calls[0]); err != nil {
			return err
		}
		calls = calls[1:]
	}
	return nil
}

func (o *objectCommands) put(ctx context.Context, t target, args []string) error {
	file, err := openInput(args[0])
	if err != nil {
		return err
	}
	defer file.Close()
	source, size, err := measure(file, o.dir.Path("run"))
	if err != nil {
		return err
	}
	defer source.Close()
	if size > object.MaxSize {
		return fmt.Errorf("an object holds at most %s, so nothing was stored: copy larger files to the mount", units.Size(object.MaxSize))
	}
	if size == 0 {
		_, err := t.do(ctx, object.NewOp().Truncate(0))
		return err
	}
	err = pipeline(0, size, func(offset, length int64) (*client.Call, error) {
		data := buffer.Get(int(length))
		defer data.Release()
		if _, err := io.ReadFull(source, data.Bytes()); err != nil {
			return nil, fmt.Errorf("reading %q: %w", args[0], err)
		}
		op := object.NewOp()
		if offset == 0 {
			op.Truncate(0)
		}
		return t.pool.Start(ctx, t.name, op.WriteBuffer(offset, data)), nil
	}, func(call *client.Call) error {
		_, err := call.Wait(ctx)
		return err
	})
	if err != nil && size > chunkSize {
		return fmt.Errorf("%w; the object may be partly written, so put it again", err)
	}
	return err
}

// measure learns the size of the input before the object is touched, so that one which is too large or cannot
// be read destroys nothing. A long stream is kept in an unnamed file meanwhile.
func measure(file *os.File, spoolDir string) (source io.ReadCloser, size int64, err error) {
	if info, err := file.Stat(); err == nil && info.Mode().IsRegular() && info.Size() > chunkSize {
		if position, err := file.Seek(0, io.SeekCurrent); err == nil {
			return file, max(info.Size()-position, 0), nil
		}
	}
	var head bytes.Buffer
	if size, err = head.ReadFrom(io.LimitReader(file, chunkSize+1)); err != nil || size <= chunkSize {
		return io.NopCloser(&head), size, err
	}
	spool, err := os.CreateTemp(spoolDir, "put")
	if err != nil {
		return nil, 0, err
	}
	if err = os.Remove(spool.Name()); err == nil {
		size, err = io.Copy(spool, io.LimitReader(io.MultiReader(&head, file), object.MaxSize+1))
	}
	if err == nil {
		_, err = spool.Seek(0, io.SeekStart)
	}
	if err != nil {
		spool.Close()
		return nil, 0, fmt.Errorf("cannot take in the input, so nothing was stored: %w", err)
	}
	return spool, size, nil
}

func (o *objectCommands) get(ctx context.Context, t target, args []string) (err error) {
	// The file is left alone until the object is known to be there.
	first, err := t.do(ctx, object.NewOp().Read(0, chunkSize))
	if err != nil {
		return err
	}
	var out io.Writer = o.out
	if args[0] != "-" {
		file, openErr := os.Create(args[0])
		if openErr != nil {
			return openErr
		}
		defer func() { err = errors.Join(err, file.Close()) }()
		out = file
	}
	write := func(result *object.Result) error {
		defer result.Release()
		_, err := out.Write(result.Output(0).Data)
		return err
	}
	if err := write(first); err != nil {
		return err
	}
	return pipeline(chunkSize, first.Size, func(offset, length int64) (*client.Call, error) {
		return t.pool.Start(ctx, t.name, object.NewOp().Read(offset, length).IfVersion(first.Version)), nil
	}, func(call *client.Call) error {
		result, err := call.Wait(ctx)
		if errors.Is(err, object.ErrGuard) || errors.Is(err, object.ErrNotFound) {
			return errors.New("the object changed while it was being read, so the copy is incomplete: get it again")
		}
		if err != nil {
			return err
		}
		return write(result)
	})
}
