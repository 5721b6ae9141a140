package fs

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
)

// A joined file starts with no name, so it is deleted if its maker dies. It lists its parts, and then each part notes
// that it belongs to it. From then on the part is kept, with or without names, until the joined file is deleted.

const (
	// MaxParts bounds the files that one Join takes.
	MaxParts = 10_000
	// partsAtOnce is how many parts are worked on at a time.
	partsAtOnce = 64
	// claimsAtOnce is how many claims one operation reads or stores.
	claimsAtOnce = 2048
)

// ErrJoined means that a file's bytes belong to a file that was joined from it.
var ErrJoined = errors.New("the file is part of a joined file")

// Join is CreateUnnamed for a file that has the bytes of some regular files, one after another. It copies none, and
// the result is a file like any other.
//
// The parts must be in the pool of dir, have one layout and no snapshots, not be joined files, and not be open for
// writing. They keep their names, which are of no more use once the joined file has one. While that file exists they
// cannot be changed. When it is deleted, a part that still has a name is what it was, or empty if the joined file was
// changed.
//
// If a part belongs to another joined file, Join fails with ErrJoined once that has a name, and until then waits.
func (f *FS) Join(ctx context.Context, dir ID, spec Spec, parts []ID) (file *File, attr Attr, err error) {
	switch {
	case len(parts) > MaxParts:
		return nil, Attr{}, fmt.Errorf("%w: at most %d files can be joined", ErrTooLarge, MaxParts)
	case slices.ContainsFunc(parts, func(part ID) bool { return part.pool() != dir.pool() }):
		return nil, Attr{}, ErrCrossPool
	case len(slices.Compact(slices.Sorted(slices.Values(parts)))) < len(parts):
		return nil, Attr{}, fmt.Errorf("%w: a file is given twice as a part", ErrInvalid)
	}
	if err := f.checkWritable(dir); err != nil {
		return nil, Attr{}, err
	}
	for p := (poller{limit: time.Second}); ; {
		err = f.change(ctx, dir, func(ctx context.Context) (err error) {
			file, attr, err = f.tryJoin(ctx, dir, spec, parts)
			return err
		})
		if !refused(err) {
			return file, attr, err
		}
		if err := p.pause(ctx); err != nil {
			return nil, Attr{}, err
		}
	}
}

// part is a file that is about to be joined.
type part struct {
	id ID
	record
	claims []format.Group
}

// forEach runs work for the numbers below a count, some at a time, until it fails.
func forEach(ctx context.Context, count int, work func(context.Context, int) error) error {
	group, live := errgroup.WithContext(ctx)
	group.SetLimit(partsAtOnce)
	for at := 0; at < count && live.Err() == nil; at++ {
		// Those under way go on after a failure, so that none is still being sent when this returns.
		group.Go(func() error { return work(ctx, at) })
	}
	if err := group.Wait(); err != nil {
		return err
	}
	return ctx.Err()
}

// tryJoin is refused if a part is not ready, or changes.
func (f *FS) tryJoin(ctx context.Context, dir ID, spec Spec, ids []ID) (*File, Attr, error) {
	parts := make([]part, len(ids))
	err := forEach(ctx, len(ids), func(ctx context.Context, at int) (err error) {
		if parts[at], err = f.loadPart(ctx, ids[at]); err != nil {
			err = fmt.Errorf("part %d: %w", at+1, err)
		}
		return err
	})
	if err != nil {
		return nil, Attr{}, err
	}
	parts = slices.DeleteFunc(parts, func(p part) bool { return p.extent.Size == 0 })
	var size int64
	for _, p := range parts {
		if err := checkRange(size, p.extent.Size); err != nil {
			return nil, Attr{}, err
		}
		if size += p.extent.Size; p.Layout != parts[0].Layout {
			return nil, Attr{}, fmt.Errorf("%w: the parts have different layouts; write them in one directory", ErrInvalid)
		}
	}
	file, attr, err := f.CreateUnnamed(ctx, dir, spec)
	if err != nil || len(parts) == 0 {
		return file, attr, err
	}
	err = file.with(ctx, func(n *node) error {
		err := n.joinLocked(ctx, parts)
		attr = n.attrLocked()
		return err
	})
	if err != nil {
		_ = file.Close(ctx)
		// This frees the parts at once. What it cannot do is done later, as for any file with no name.
		_, _ = f.deleteOrphan(ctx, attr.ID)
		return nil, Attr{}, err
	}
	return file, attr, nil
}

func (f *FS) loadPart(ctx context.Context, id ID) (p part, err error) {
	if f.isWriting(ctx, id) {
		return p, fmt.Errorf("%w: it is open for writing", ErrInvalid)
	}
	result, err := f.do(ctx, id, loadOp().ListKeys(object.Attrs, format.PrefixMark, 1).ListKeys(object.Omap, "", claimsAtOnce))
	if err != nil {
		return p, err
	}
	p.id = id
	switch p.record, err = parseLiving(id, result, time.Time{}); {
	case err != nil:
		return p, err
	case p.Type() != format.TypeRegular || p.joined() || len(p.Snapshots) > 0:
		return p, fmt.Errorf("%w: it must be a regular file that is not joined and has no snapshots", ErrInvalid)
	case p.Whole != 0:
		return p, f.contend(ctx, id, id.sibling(p.Whole))
	case p.Cutting || p.pending != nil || len(result.Output(loadSteps).Pairs) > 0:
		return p, orRefused(f.sweepContent(ctx, id))
	}
	add := func(claims []object.Pair) error {
		groups, err := parseGroups(claims)
		p.claims = append(p.claims, groups...)
		return err
	}
	page := result.Output(loadSteps + 1)
	if err = add(page.Pairs); err == nil && page.More {
		err = f.forClaims(ctx, id, p.claims[len(p.claims)-1].End, add)
	}
	return p, err
}

// orRefused is for a step after which the caller has to start again.
func orRefused(err error) error {
	if err == nil {
		return object.ErrGuard
	}
	return err
}

func (f *FS) isWriting(ctx context.Context, id ID) (writing bool) {
	_ = f.ifInUse(ctx, id, func(n *node) {
		for file := range n.files {
			writing = writing || file.writable
		}
	})
	return writing
}

// contend returns ErrJoined if the file that a part belongs to has a name, and otherwise a refusal.
func (f *FS) contend(ctx context.Context, part, whole ID) error {
	r, _, err := f.loadForDelete(ctx, whole)
	if absent(err) {
		return orRefused(f.releasePart(ctx, part, whole, new(record)))
	}
	for _, link := range r.Links {
		// A link is counted before its name is stored, which may never happen.
		result, err := f.do(ctx, whole, loadOp().GetKey(object.Attrs, format.HoldKey(link)))
		if err != nil {
			return orRefused(unlessStale(err))
		}
		if now, err := parseLiving(whole, result, time.Time{}); err != nil || !slices.Contains(now.Links, link) {
			return orRefused(unlessStale(err))
		}
		if !result.Output(loadSteps).Found {
			return ErrJoined
		}
		hold, err := format.Decode[format.Hold](result.Output(loadSteps).Value)
		if err != nil {
			return err
		}
		if e, err := f.visibleEntry(ctx, slot{whole.sibling(hold.Dir), hold.Name}); unlessStale(err) != nil {
			return err
		} else if e.id() == whole {
			return ErrJoined
		}
	}
	return orRefused(err)
}

// joinLocked makes a new and empty file into a joined one.
func (n *node) joinLocked(ctx context.Context, parts []part) error {
	r, list := n.stored, make([]format.Run, len(parts))
	sparse := false
	for at, p := range parts {
		list[at], sparse = format.Run{Inode: p.id.number(), Length: p.extent.Size}, sparse || p.sparse()
		// The objects of the parts must take this file's writes, and refuse those of earlier writers after its cuts.
		r.extent.Sequence = max(r.extent.Sequence, p.extent.Sequence+1)
	}
	runs := format.PlaceRuns(parts[0].Layout, list)
	op := object.NewOp().IfKeyEquals(object.Attrs, format.KeyInode, r.raw)
	r.Layout, r.Runs = parts[0].Layout, runs.Summary()
	r.raw, r.extent.Size = format.Encode(r.Inode), r.Runs[0].Length
	op.SetKey(object.Attrs, format.KeyInode, r.raw).SetKey(object.Attrs, format.KeyExtent, r.extent.Encode())
	for page, raw := range runs.Encode() {
		op.SetKey(object.Attrs, format.RunsKey(page), raw)
	}
	for groups := range slices.Chunk(joinedClaims(n.fs.bodyWith(n.id, &r, runs), parts), claimsAtOnce) {
		for _, group := range groups {
			op.SetKey(object.Omap, group.Key(), nil)
		}
		if _, err := n.fs.do(ctx, n.id, op); err != nil {
			return err
		}
		op = object.NewOp().IfExists()
	}
	take := func(ctx context.Context, p part) error {
		p.Whole, p.extent.Sequence = n.id.number(), r.extent.Sequence
		_, err := n.fs.do(ctx, p.id, object.NewOp().IfVersion(p.version).
			SetKey(object.Attrs, format.KeyInode, format.Encode(p.Inode)).SetKey(object.Attrs, format.KeyExtent, p.extent.Encode()))
		return err
	}
	// Of two who join the same parts, one stops here.
	if err := take(ctx, parts[0]); err != nil {
		return err
	}
	if err := forEach(ctx, len(parts)-1, func(ctx context.Context, at int) error { return take(ctx, parts[at+1]) }); err != nil {
		return err
	}
	n.stored, n.runs, n.uncounted.all = r, runs, sparse
	return nil
}

// joinedClaims returns the groups that cover the head of each part, and what it has claimed within its size.
func joinedClaims(b body, parts []part) (groups []format.Group) {
	for at, p := range parts {
		base, end := b.Runs.Base(at), b.Runs.Base(at+1)
		groups = append(groups, format.GroupOf(base))
		for _, claim := range p.claims {
			if base+claim.First < end {
				groups = append(groups, format.GroupOf(base+claim.First))
			}
		}
	}
	return slices.Compact(groups)
}
