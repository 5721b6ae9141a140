package fs

import (
	"cmp"
	"context"
	"errors"
	"time"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
)

// remains says what a sweep may take over: the intents of owners, and the inodes of creators, who can write no more.
type remains struct {
	owns    func(owner uint64) bool
	created func(id ID) bool
	// keepsLinks leaves alone the links whose names are absent.
	keepsLinks bool
}

// sweepInode finishes or calls off what is unfinished in one inode.
func (f *FS) sweepInode(ctx context.Context, id ID, dead remains) error {
	// What this FS gave up as lost is just what has to be read here.
	ctx = direct(ctx)
	r, _, err := f.loadForDelete(ctx, id)
	switch {
	case err != nil:
	case r.Dead && r.Mode == 0:
		if dead.created(id) {
			_, err = f.do(ctx, id, object.NewOp().Reclaiming().IfVersion(r.version).Delete())
		}
	case r.Type() == format.TypeDirectory:
		err = errors.Join(f.sweepHolds(ctx, id, r, dead), unlessStale(f.sweepDirectory(ctx, id, dead)))
	default:
		if err = f.sweepHolds(ctx, id, r, dead); err == nil {
			err = f.sweepFile(ctx, id)
		}
	}
	return unlessOvertaken(err)
}

// sweepHolds drops the links whose names were never stored.
func (f *FS) sweepHolds(ctx context.Context, id ID, r record, dead remains) error {
	for _, link := range r.Links {
		key := format.HoldKey(link)
		result, err := f.do(ctx, id, object.NewOp().GetKey(object.Attrs, key))
		if err != nil {
			return unlessStale(err)
		}
		if raw := result.Output(0).Value; len(raw) > 0 {
			if err := f.sweepHold(ctx, id, link, raw, dead); err != nil {
				return err
			}
		}
	}
	return nil
}

// sweepHold depends on the hold still being there after the name was found absent. A rename erases it first.
func (f *FS) sweepHold(ctx context.Context, id ID, link uint64, raw []byte, dead remains) error {
	hold, err := format.Decode[format.Hold](raw)
	if err != nil || dead.keepsLinks || !dead.owns(hold.Owner) {
		return err
	}
	e, err := f.visibleEntry(ctx, slot{id.sibling(hold.Dir), hold.Name})
	if unlessStale(err) != nil || e.id() == id && e.Target.Link == link {
		return unlessStale(err)
	}
	// The name may be absent only in a batch.
	if l := f.leases.dirty(e.dir); l != nil {
		if err := l.commit(ctx, nil); err != nil {
			return err
		}
	}
	for {
		result, err := f.do(ctx, id, loadOp().GetKey(object.Attrs, format.HoldKey(link)))
		if err != nil || !result.Output(loadSteps).Found {
			return unlessStale(err)
		}
		r, err := parseRecord(id, result, time.Time{})
		if err != nil {
			return err
		}
		if r.Type() == format.TypeDirectory {
			return f.deleteDirectory(ctx, id, object.NewOp().IfKeyEquals(object.Attrs, format.KeyNew, raw))
		}
		op := object.NewOp().IfVersion(r.version)
		if !withoutLink(&r, op, link) {
			return nil
		}
		if _, err = f.do(ctx, id, op.SetKey(object.Attrs, format.KeyInode, format.Encode(r.Inode))); !refused(err) {
			return unlessStale(err)
		}
	}
}

func (f *FS) sweepFile(ctx context.Context, id ID) error {
	r, _, err := f.loadForDelete(ctx, id)
	switch {
	case err != nil:
		return err
	case len(r.Links) == 0:
		if gone, err := f.deleteOrphan(ctx, id); gone || err != nil {
			return err
		}
		return f.keepOrphan(ctx, id, 0)
	case r.Type() != format.TypeRegular:
		return nil
	case len(r.Snapshots) > 0:
		err = f.sweepSnapshots(ctx, id)
	}
	return cmp.Or(err, f.sweepContent(ctx, id))
}

// sweepContent finishes a truncation or an append, and cuts off what dead writers left past the size.
func (f *FS) sweepContent(ctx context.Context, id ID) error {
	result, err := f.do(ctx, id, loadOp().ListKeys(object.Attrs, format.PrefixMark, 1))
	if err != nil {
		return err
	}
	r, err := parseLiving(id, result, time.Time{})
	if err == nil && r.Cutting {
		r, err = f.finishCut(ctx, id, r)
	}
	if err == nil && (len(result.Output(loadSteps).Pairs) > 0 || format.IsReservation(r.pending)) {
		return f.sweepWriters(ctx, id)
	}
	if err == nil && r.pending != nil {
		_, err = f.settleAppend(ctx, id, r)
	}
	return err
}

func (f *FS) sweepDirectory(ctx context.Context, dir ID, dead remains) error {
	result, err := f.do(ctx, dir, object.NewOp().GetKey(object.Attrs, format.KeyLease))
	if token := result.Output(0).Value; len(token) > 0 && f.isVoid(token) {
		err = f.removeToken(ctx, dir, token)
	}
	if err != nil {
		return err
	}
	// Entries come before Unlinks, since finishing a move can store one.
	for pair, err := range f.listKeys(ctx, dir, format.Object(dir.number(), 0), object.Omap, "") {
		if err == nil {
			err = f.sweepEntry(ctx, slot{dir, pair.Key}, pair.Value, dead)
		}
		if err != nil {
			return err
		}
	}
	keys, err := f.finishUnlinks(ctx, dir, func(unlink format.Unlink) bool { return dead.owns(unlink.Owner) })
	if err == nil {
		err = f.eraseKeys(ctx, dir, format.Object(dir.number(), 0), object.Attrs, keys)
	}
	if err == nil {
		_, err = f.loadAtRest(ctx, dir)
	}
	if err == nil {
		err = f.breakSeal(ctx, dir)
	}
	return err
}

func (f *FS) sweepEntry(ctx context.Context, at slot, raw []byte, dead remains) error {
	e, err := parseEntry(at, raw)
	if err == nil && e.moving() {
		e, err = f.settledEntry(ctx, at)
	}
	if err != nil || !e.exists() || !dead.created(e.id()) {
		return err
	}
	if _, err := f.load(ctx, e.id()); !errors.Is(err, ErrStale) {
		return err
	}
	return f.dropName(ctx, e)
}
