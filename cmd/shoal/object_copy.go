package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"shoal/cluster/object"
	"shoal/cmd/shoal/internal/display"
)

func (o *objectCommands) copyCommand() *cobra.Command {
	var pool, namespace string
	var command *cobra.Command
	command = leaf("cp POOL NAME [NEW_NAME]", "Copy an object with its holes and keys",
		"shoal object cp data report report.old\nshoal object cp data report --target-pool archive",
		o.on(func(ctx context.Context, from target, args []string) error {
			to := from
			to.pool = from.pool.AtSnapshot(0)
			if len(args) > 0 {
				to.name.Name = args[0]
			}
			if command.Flags().Changed("target-nspace") {
				to.name.Namespace = namespace
			}
			if pool != "" {
				found, err := findPool(from.cluster.Map(), pool)
				if err != nil {
					return err
				}
				to.pool = from.cluster.PoolByID(found.ID)
			}
			if err := to.name.Check(); err != nil {
				return usageError{err}
			}
			if to.name == from.name && to.pool.ID() == from.pool.ID() {
				return usagef("the copy needs another name, pool or namespace")
			}
			return (&copier{from: from, to: to}).run(ctx)
		}))
	command.Long = "Replaces any object of the new name. A copy that fits in one operation, of 8 MiB and a few thousand keys, is atomic."
	command.Flags().StringVar(&pool, "target-pool", "", "put the copy in this `POOL`")
	command.Flags().StringVar(&namespace, "target-nspace", "", "put the copy in this `NAMESPACE`")
	return command
}

// copier copies one version of an object, in as few operations as hold it.
type copier struct {
	from, to target
	version  object.Version
	// op is the next change to the copy, and data and keyBytes are what it carries so far.
	op             *object.Op
	data, keyBytes int64
	// begun says that an earlier change has been sent.
	begun bool
}

func (c *copier) run(ctx context.Context) error {
	source, err := c.from.do(ctx, object.NewOp().Stat())
	if err != nil {
		return err
	}
	c.version, c.op = source.Version, object.NewOp().Delete().Truncate(source.Size)
	err = c.copyData(ctx, source.Size)
	for _, space := range []object.Space{object.Attrs, object.Omap} {
		if err == nil {
			err = c.copyKeys(ctx, space)
		}
	}
	if err == nil {
		_, err = c.to.do(ctx, c.op)
	}
	if err != nil && c.begun {
		return errors.Join(err, fmt.Errorf("%q is only partly written", c.to.name.Name))
	}
	return err
}

func (c *copier) read(ctx context.Context, op *object.Op) (*object.Result, error) {
	return unchanged(c.from.do(ctx, op.IfVersion(c.version)))
}

// makeRoom sends the operation if another step of this size would not fit in it.
func (c *copier) makeRoom(ctx context.Context, data, keyBytes int64) (err error) {
	if len(c.op.Steps()) == object.MaxSteps || c.data+data > object.MaxData || c.keyBytes+keyBytes > object.MaxKeyBytes {
		_, err = c.to.do(ctx, c.op)
		c.op, c.data, c.keyBytes, c.begun = object.NewOp(), 0, 0, true
	}
	c.data, c.keyBytes = c.data+data, c.keyBytes+keyBytes
	return err
}

func (c *copier) copyData(ctx context.Context, size int64) error {
	bar := display.NewProgress("copying", display.Bytes, size)
	defer bar.End()
	for at := int64(0); at < size; at += chunkSize {
		length := min(chunkSize, size-at)
		layout, err := c.read(ctx, object.NewOp().Extents(at, length))
		if err == nil && len(layout.Output(0).Ranges) > 0 {
			err = c.copyRanges(ctx, layout.Output(0).Ranges)
		}
		if err != nil {
			return err
		}
		bar.Add(length)
	}
	return nil
}

// copyRanges fetches the ranges of one chunk in one read.
func (c *copier) copyRanges(ctx context.Context, ranges []object.Range) error {
	start, last := ranges[0].Offset, ranges[len(ranges)-1]
	result, err := c.read(ctx, object.NewOp().Read(start, last.Offset+last.Length-start))
	if err != nil {
		return err
	}
	defer result.Release()
	for _, part := range ranges {
		if err := c.makeRoom(ctx, part.Length, 0); err != nil {
			return err
		}
		c.op.Write(part.Offset, result.Output(0).Data[part.Offset-start:][:part.Length])
	}
	return nil
}

func (c *copier) copyKeys(ctx context.Context, space object.Space) error {
	for from, more := "", true; more; {
		result, err := c.read(ctx, object.NewOp().ListKeys(space, from, keysPerPage))
		if err != nil {
			return err
		}
		for _, pair := range result.Output(0).Pairs {
			if err := c.makeRoom(ctx, 0, int64(len(pair.Key)+len(pair.Value))); err != nil {
				return err
			}
			c.op.SetKey(space, pair.Key, pair.Value)
			from = pair.Key + "\x00"
		}
		more = result.Output(0).More
	}
	return nil
}
