package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"shoal/cluster/buffer"
	"shoal/cluster/client"
	"shoal/cluster/object"
	"shoal/cmd/shoal/internal/display"
	"shoal/cmd/shoal/internal/units"
)

const (
	// chunkSize is the most that one operation carries, so an object that fits is moved atomically.
	chunkSize      = object.MaxData
	chunksInFlight = 4
)

// pipeline keeps several calls in flight, and finishes them in order.
type pipeline struct {
	depth  int
	finish func(*client.Call) error
	calls  []*client.Call
}

func (p *pipeline) add(call *client.Call) error {
	p.calls = append(p.calls, call)
	return p.shrink(p.depth - 1)
}

func (p *pipeline) drain() error { return p.shrink(0) }

func (p *pipeline) shrink(to int) error {
	for ; len(p.calls) > to; p.calls = p.calls[1:] {
		if err := p.finish(p.calls[0]); err != nil {
			return err
		}
	}
	return nil
}

// parseSizes reads offsets and lengths within an object.
func parseSizes(args []string) ([]int64, error) {
	return parseAll(args, func(text string) (int64, error) {
		var size units.Size
		err := size.Set(text)
		if err == nil && size > object.MaxSize {
			err = fmt.Errorf("%s is too much: an object holds at most %s", text, units.Size(object.MaxSize))
		}
		return int64(size), err
	})
}

func (o *objectCommands) putCommand() *cobra.Command {
	var offset units.Size
	var command *cobra.Command
	command = leaf("put POOL NAME FILE", "Store a file, or standard input for -, as an object",
		"shoal object put data report report.pdf\ntar c docs | shoal object put data docs.tar -\nshoal object put data disk patch --offset 1M",
		o.on(func(ctx context.Context, t target, args []string) error {
			replaces := !command.Flags().Changed("offset")
			return o.store(ctx, t, args[0], int64(offset), "put it again", func(op *object.Op, at int64, data *buffer.Buffer) {
				if replaces && at == 0 {
					op.Truncate(0)
				}
				if data.Len() > 0 {
					op.WriteBuffer(at, data)
				}
			})
		}))
	command.Long = "Replaces an object's data and keeps its keys. An object holds up to 1 GiB; a put of up to 8 MiB is atomic."
	command.Flags().Var(&offset, "offset", "write at this offset, and keep the rest of the data")
	return command
}

func (o *objectCommands) appendCommand() *cobra.Command {
	command := leaf("append POOL NAME FILE", "Add a file, or standard input for -, to the end of an object", "date | shoal object append data log -",
		o.on(func(ctx context.Context, t target, args []string) error {
			before, err := t.do(ctx, object.NewOp().Stat())
			if err != nil && !errors.Is(err, object.ErrNotFound) {
				return err
			}
			remedy := fmt.Sprintf("truncate it to %d bytes before you append again", before.Size)
			return o.store(ctx, t, args[0], before.Size, remedy, func(op *object.Op, _ int64, data *buffer.Buffer) { op.Append(data.Bytes()) })
		}))
	command.Long = "Makes the object if need be. An append of up to 8 MiB is atomic; a longer one may be interleaved with others."
	return command
}

// store sends a file in chunks, of which there is at least one. The first belongs at the offset from.
func (o *objectCommands) store(ctx context.Context, t target, path string, from int64, remedy string, add func(op *object.Op, at int64, data *buffer.Buffer)) error {
	file, err := openInput(path)
	if err != nil {
		return err
	}
	defer file.Close()
	source, size, err := measure(file, o.dir.Path("run"))
	if err != nil {
		return err
	}
	defer source.Close()
	if from+size > object.MaxSize {
		return fmt.Errorf("an object holds at most %s, so nothing was stored: copy larger files to the mount", units.Size(object.MaxSize))
	}
	bar := display.NewProgress("writing", display.Bytes, size)
	defer bar.End()
	calls := pipeline{depth: chunksInFlight, finish: func(call *client.Call) error {
		_, err := call.Wait(ctx)
		bar.Add(chunkSize)
		return err
	}}
	for done := int64(0); err == nil && (done < size || done == 0); done += chunkSize {
		data := buffer.Get(int(min(chunkSize, size-done)))
		if _, err = io.ReadFull(source, data.Bytes()); err != nil {
			err = fmt.Errorf("reading %q: %w", path, err)
		} else {
			op := object.NewOp().Create()
			add(op, from+done, data)
			err = calls.add(t.pool.Start(ctx, t.name, op))
		}
		data.Release()
	}
	if err == nil {
		err = calls.drain()
	}
	if err != nil && size > chunkSize {
		return fmt.Errorf("%w; the object may be partly written, so %s", err, remedy)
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
	if errors.Is(err, os.ErrNotExist) || errors.Is(err, os.ErrPermission) {
		// A key's holder need have no state directory.
		spool, err = os.CreateTemp("", "shoal-put")
	}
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

func (o *objectCommands) getCommand() *cobra.Command {
	var offset, length units.Size
	var command *cobra.Command
	command = leaf("get POOL NAME FILE", "Copy an object to a file, or to standard output for -",
		"shoal object get data report -\nshoal object get data disk part --offset 1M --length 4k",
		o.on(func(ctx context.Context, t target, args []string) error {
			if !command.Flags().Changed("length") {
				length = object.MaxSize
			}
			return o.get(ctx, t, args[0], int64(min(offset, object.MaxSize)), int64(min(offset+length, object.MaxSize)))
		}))
	command.Flags().Var(&offset, "offset", "start at this offset")
	command.Flags().Var(&length, "length", "copy at most this much")
	return command
}

// unchanged explains the failure of a read that was guarded by the version of an earlier one.
func unchanged(result *object.Result, err error) (*object.Result, error) {
	if errors.Is(err, object.ErrGuard) || errors.Is(err, object.ErrNotFound) {
		return nil, errors.New("the object changed while it was being read, so the copy is incomplete: make it again")
	}
	return result, err
}

func (o *objectCommands) get(ctx context.Context, t target, path string, from, to int64) (err error) {
	// The file is left alone until the object is known to be there.
	first, err := t.do(ctx, object.NewOp().Read(from, min(chunkSize, to-from)))
	if err != nil {
		return err
	}
	to = min(to, first.Size)
	var out io.Writer = o.out
	shown := to - from
	if path != "-" {
		file, openErr := os.Create(path)
		if openErr != nil {
			return openErr
		}
		defer func() { err = errors.Join(err, file.Close()) }()
		out = file
	} else if isTerminal(os.Stdout) {
		shown = 0
	}
	bar := display.NewProgress("reading", display.Bytes, shown)
	defer bar.End()
	write := func(result *object.Result, err error) error {
		if err != nil {
			return err
		}
		defer result.Release()
		written, err := out.Write(result.Output(0).Data)
		bar.Add(int64(written))
		return err
	}
	calls := pipeline{depth: chunksInFlight, finish: func(call *client.Call) error { return write(unchanged(call.Wait(ctx))) }}
	err = write(first, nil)
	for at := from + chunkSize; err == nil && at < to; at += chunkSize {
		err = calls.add(t.pool.Start(ctx, t.name, object.NewOp().Read(at, min(chunkSize, to-at)).IfVersion(first.Version)))
	}
	if err != nil {
		return err
	}
	return calls.drain()
}

func (o *objectCommands) truncate(ctx context.Context, t target, args []string) error {
	sizes, err := parseSizes(args)
	if err == nil {
		err = o.confirmOnTerminal("whatever %q holds past %d bytes will be lost", t.name.Name, sizes[0])
	}
	if err == nil {
		_, err = t.do(ctx, object.NewOp().IfExists().Truncate(sizes[0]))
	}
	return err
}

func (o *objectCommands) zero(ctx context.Context, t target, args []string) error {
	sizes, err := parseSizes(args)
	if err == nil {
		err = o.confirmOnTerminal("%d bytes of %q will be lost", sizes[1], t.name.Name)
	}
	if err == nil {
		_, err = t.do(ctx, object.NewOp().IfExists().Zero(sizes[0], min(sizes[1], object.MaxSize-sizes[0])))
	}
	return err
}

func (o *objectCommands) extents(ctx context.Context, t target, _ []string) error {
	result, err := t.do(ctx, object.NewOp().Extents(0, object.MaxSize))
	if err != nil {
		return err
	}
	ranges := []fields{}
	for _, extent := range result.Output(0).Ranges {
		ranges = append(ranges, fields{"offset": extent.Offset, "length": extent.Length})
	}
	return o.report(ranges, func() {
		table := display.NewTable(o.out, "OFFSET", "LENGTH")
		for _, extent := range result.Output(0).Ranges {
			table.Row(extent.Offset, extent.Length)
		}
		table.End()
	})
}
