package fs

import (
	"context"
	"fmt"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/fs/internal/format"
	"shoal/fs/internal/store"
)

// body is the way to a regular file's bytes. Whatever reads or changes them goes through one.
type body struct {
	format.Map
	fs *FS
	id ID
	// preserved has the file's snapshots, which changes leave as they are.
	preserved []uint64
	// at is the snapshot that is read, or zero for the present.
	at uint64
	// holder, if set, is the session of the locks that reads rely on. They are refused once it has ended.
	holder *session
}

func (f *FS) bodyWith(id ID, r *record, runs *format.Runs) body {
	return body{Map: format.Map{Layout: r.Layout, Runs: runs}, fs: f, id: id, preserved: r.Snapshots}
}

// bodyOf costs a read if the file is joined.
func (f *FS) bodyOf(ctx context.Context, id ID, r *record) (body, error) {
	runs, err := f.loadRuns(ctx, id, r)
	return f.bodyWith(id, r, runs), err
}

func (n *node) bodyLocked() body {
	b := n.fs.bodyWith(n.id, &n.stored, n.runs)
	// Only a read-only FS leaves a rollback unfinished. It reads what the file is about to be.
	b.at = n.stored.Restoring
	return b
}

func (r *record) joined() bool { return len(r.Runs) > 0 }

// loadRuns returns nil for a file that is not joined.
func (f *FS) loadRuns(ctx context.Context, id ID, r *record) (*format.Runs, error) {
	if !r.joined() {
		return nil, nil
	}
	op := object.NewOp()
	for page := range format.RunPages {
		op.GetKey(object.Attrs, format.RunsKey(page))
	}
	result, err := f.do(ctx, id, op)
	if err != nil {
		return nil, err
	}
	var raw []byte
	for page := range format.RunPages {
		raw = append(raw, result.Output(page).Value...)
	}
	runs, err := format.DecodeRuns(&r.Inode, raw)
	if err != nil {
		return nil, fmt.Errorf("inode %x of pool %d: %w", id.number(), id.pool(), err)
	}
	return runs, nil
}

// place returns the inode that an object is named after, and its index there.
func (b body) place(index int64) (ID, int64) {
	if part, within := b.Object(index); part != 0 {
		return b.id.sibling(part), within
	}
	return b.id, index
}

// isHead reports whether an object also holds an inode: the file's, or that of a part.
func (b body) isHead(index int64) bool {
	_, within := b.Object(index)
	return within == 0
}

// start begins an operation on one of the file's objects.
func (b body) start(ctx context.Context, index int64, op *object.Op) store.Call {
	switch {
	case b.at != 0:
		ctx = store.AtSnapshot(ctx, osdmap.SnapID(b.at))
	case len(b.preserved) > 0 && object.Changes(op.Steps()):
		ids := make([]osdmap.SnapID, len(b.preserved))
		for at, id := range b.preserved {
			ids[at] = osdmap.SnapID(id)
		}
		ctx = store.WithSnapshots(ctx, ids)
	}
	id, within := b.place(index)
	if b.holder != nil {
		return stamped{b.holder.Start(ctx, id.pool(), format.Object(id.number(), within), op), b.holder}
	}
	return b.fs.start(ctx, id, within, op)
}

// unmake deletes an empty object that was made for a file which has turned out to be deleted.
func (b body) unmake(ctx context.Context, index int64, version object.Version) {
	_, err := awaitHead(ctx, b.start(ctx, index, object.NewOp().IfVersion(version).Delete().Reclaiming()))
	b.fs.reportReclaim(unlessOvertaken(err))
}

// changeHeadLocked runs, in the node's session, an operation that changes the size or the bytes in the head.
func (n *node) changeHeadLocked(ctx context.Context, op *object.Op) (*object.Result, error) {
	return awaitHead(ctx, n.bodyLocked().start(n.bind(ctx), 0, op))
}
