package fs

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"golang.org/x/sync/errgroup"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
)

// A cut brings a file's data objects into line with a truncation or a rollback that its head has recorded. Any number
// of clients may be at it, however slowly. Each notes an object's version, sees that the cut is still pending, and
// changes only that version. So none touches what was written once the cut was over, not even an object that a writer
// who has not heard of it has made again under the old truncate_seq.

// errCutOver stops the work of a client that another has overtaken.
var errCutOver = errors.New("the cut has been finished")

// finishCut returns the inode once no cut is pending. Writers finish a cut before they use its truncate_seq.
func (f *FS) finishCut(ctx context.Context, id ID, r record) (record, error) {
	for r.Cutting {
		b, err := f.bodyOf(ctx, id, &r)
		if err == nil {
			err = cut{b, r.extent, r.Restoring}.run(ctx)
		}
		if err == nil {
			op := object.NewOp().IfExists().IfKeyEquals(object.Attrs, format.KeyInode, r.raw).IfKeyEquals(object.Attrs, format.KeyExtent, r.extent.Encode())
			if r.Restoring != 0 {
				op.Truncate(b.ObjectLength(0, r.extent.Size))
			}
			r.Cutting, r.Restoring = false, 0
			r.raw = format.Encode(r.Inode)
			_, err = awaitHead(ctx, b.start(ctx, 0, op.SetKey(object.Attrs, format.KeyInode, r.raw).Reclaiming()))
		}
		if refused(err) || errors.Is(err, errCutOver) {
			r, err = f.load(ctx, id)
		}
		if err != nil {
			return r, err
		}
	}
	return r, nil
}

type cut struct {
	body
	extent format.Extent
	// restoring is the snapshot of a rollback, or zero.
	restoring uint64
}

// uncut is an object that a cut has yet to change.
type uncut struct {
	index   int64
	version object.Version
	// length is what it keeps, and restored its size in the snapshot of a rollback.
	length, restored int64
	// made says that it was absent, and has been made so that it has a version.
	made bool
}

func (c cut) run(ctx context.Context) error {
	first := c.SetAt(c.extent.Size).First
	if c.restoring != 0 {
		first = 1
	}
	return c.fs.forClaims(ctx, c.id, first, func(claims []object.Pair) error {
		groups, err := parseGroups(claims)
		for indexes := c.indexesIn(groups); err == nil && len(indexes) > 0; {
			indexes, err = c.try(ctx, indexes)
		}
		return err
	})
}

// try cuts some objects, and returns those that were written meanwhile.
func (c cut) try(ctx context.Context, indexes []int64) (again []int64, err error) {
	objects := make([]*uncut, len(indexes))
	var looks, changes errgroup.Group
	for at, index := range indexes {
		looks.Go(func() (err error) {
			objects[at], err = c.look(ctx, index)
			return err
		})
	}
	if err := looks.Wait(); err != nil {
		return nil, err
	}
	if err := c.checkPending(ctx, objects); err != nil {
		return nil, err
	}
	changed := make([]bool, len(objects))
	for at, o := range objects {
		if o != nil {
			changes.Go(func() error {
				err := c.apply(ctx, o)
				if changed[at] = refused(err); changed[at] {
					return nil
				}
				return err
			})
		}
	}
	err = changes.Wait()
	for at, index := range indexes {
		if changed[at] {
			again = append(again, index)
		}
	}
	return again, err
}

// look returns nil for an object that needs nothing.
func (c cut) look(ctx context.Context, index int64) (*uncut, error) {
	o := &uncut{index: index, length: c.ObjectLength(index, c.extent.Size)}
	if c.restoring == 0 && o.length == c.Capacity(index) {
		return nil, nil
	}
	call := c.start(ctx, index, object.NewOp().GetKey(object.Attrs, format.KeySequence))
	if c.restoring != 0 {
		past := c.body
		past.at = c.restoring
		switch then, err := awaitHead(ctx, past.start(ctx, index, object.NewOp().Stat())); {
		case err == nil:
			o.restored = then.Size
		case !absent(err):
			return nil, err
		}
		o.length = min(o.length, o.restored)
	}
	result, err := awaitHead(ctx, call)
	if absent(err) && c.restoring != 0 && o.length > 0 {
		result, err = c.start(ctx, index, object.NewOp().GetKey(object.Attrs, format.KeySequence).Create().Reclaiming()).Wait(ctx)
		o.made = true
	}
	if err != nil || bytes.Compare(result.Output(0).Value, format.Number(c.extent.Sequence)) >= 0 {
		return nil, unlessStale(err)
	}
	o.version = result.Version
	return o, nil
}

// checkPending fails if the cut is over, and takes back the objects that were made for a file that is gone.
func (c cut) checkPending(ctx context.Context, objects []*uncut) error {
	if !slices.ContainsFunc(objects, func(o *uncut) bool { return o != nil }) {
		return nil
	}
	r, err := c.fs.load(ctx, c.id)
	if err == nil && (!r.Cutting || r.extent.Sequence != c.extent.Sequence) {
		return errCutOver
	}
	for _, o := range objects {
		if o != nil && o.made && absent(err) {
			c.unmake(ctx, o.index, o.version)
		}
	}
	return err
}

func (c cut) apply(ctx context.Context, o *uncut) error {
	op := object.NewOp().IfVersion(o.version).Reclaiming()
	switch {
	case o.length == 0 && !c.isHead(o.index):
		_, err := c.start(ctx, o.index, op.Delete()).Wait(ctx)
		return err
	case o.length == 0 || c.restoring == 0:
		op.Truncate(o.length)
	case o.length == o.restored:
		op.RollbackData(c.restoring)
	default:
		// The snapshot has bytes that its size did not cover yet. Nothing can follow a rollback in its operation.
		result, err := c.start(ctx, o.index, op.RollbackData(c.restoring)).Wait(ctx)
		if err != nil {
			return err
		}
		op = object.NewOp().IfVersion(result.Version).Reclaiming().Truncate(o.length)
	}
	_, err := c.start(ctx, o.index, op.SetKey(object.Attrs, format.KeySequence, format.Number(c.extent.Sequence))).Wait(ctx)
	return err
}
