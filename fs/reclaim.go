package fs

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
)

const (
	// maxReclaims bounds the inodes being deleted in the background. Past it, removing a name waits.
	maxReclaims = 64
	// maxLingering bounds the replaced files that are kept. Past it, the oldest goes early.
	maxLingering = 16 << 10
	// maxFinished bounds the finished intents that wait to be erased in one operation.
	maxFinished = 1024
)

// reclaimer is the state of the background work that returns space. Whatever it fails to do stays
// recorded in the pool, as an Unlink or an orphan.
type reclaimer struct {
	slots *semaphore.Weighted

	mu sync.Mutex
	// finished has the ids of the Unlinks that are done, by directory.
	finished map[ID][]uint64
	// lingering is in order of deadline.
	lingering []lingerer
}

type lingerer struct {
	id       ID
	deadline time.Time
}

// reclaimInSlot runs work in the background, in a slot that the caller has acquired.
func (f *FS) reclaimInSlot(work func(context.Context) error) {
	f.spawn(func() {
		defer f.reclaim.slots.Release(1)
		f.reportReclaim(work(f.life))
	})
}

func (f *FS) reportReclaim(err error) {
	if unlessStale(err) != nil && f.life.Err() == nil {
		f.logger.Warn("the space of a removed file was not returned", "error", err)
	}
}

// reclaimLink finishes an Unlink that this FS has just stored.
func (f *FS) reclaimLink(ctx context.Context, dir ID, unlink format.Unlink) {
	id := dir.sibling(unlink.Target.Inode)
	f.directories.forget(id)
	if f.inUse(id) {
		// Whoever has the file open expects its link count to have dropped.
		f.reportReclaim(f.finishUnlink(ctx, dir, unlink))
	} else if f.reclaim.slots.Acquire(ctx, 1) == nil {
		f.reclaimInSlot(func(ctx context.Context) error { return f.finishUnlink(ctx, dir, unlink) })
	}
}

// adoptUnlinks finishes those of a directory's Unlinks that their owners seem to have abandoned.
func (f *FS) adoptUnlinks(dir ID, attributes []object.Pair) {
	unlinks, _ := parseUnlinks(attributes)
	for _, unlink := range unlinks {
		abandoned := unlink.Owner != f.store.ID() && time.Since(unlink.Began.Time()) >= f.linger
		if abandoned && !f.readOnly && f.reclaim.slots.TryAcquire(1) {
			f.reclaimInSlot(func(ctx context.Context) error { return f.finishUnlink(ctx, dir, unlink) })
		}
	}
}

func parseUnlinks(attributes []object.Pair) (unlinks []format.Unlink, err error) {
	for _, pair := range attributes {
		if !strings.HasPrefix(pair.Key, format.PrefixUnlink) {
			break
		}
		unlink, err := format.Decode[format.Unlink](pair.Value)
		if err != nil {
			return unlinks, err
		}
		unlinks = append(unlinks, unlink)
	}
	return unlinks, nil
}

// finishUnlinks drops the links that a directory's Unlinks name: all of them, or if only is set, that inode's.
func (f *FS) finishUnlinks(ctx context.Context, dir, only ID) error {
	for from := format.PrefixUnlink; ; {
		result, err := f.do(ctx, dir, object.NewOp().ListKeys(object.Attrs, from, maxFinished))
		if err != nil {
			return unlessStale(err)
		}
		page := result.Output(0)
		unlinks, err := parseUnlinks(page.Pairs)
		if err != nil {
			return err
		}
		f.reclaim.mu.Lock()
		done := slices.Clone(f.reclaim.finished[dir])
		f.reclaim.mu.Unlock()
		for _, unlink := range unlinks {
			if (only == 0 || only.number() == unlink.Target.Inode) && !slices.Contains(done, unlink.ID) {
				if err := f.dropLink(ctx, dir, unlink); err != nil {
					return err
				}
			}
		}
		if !page.More || len(unlinks) < len(page.Pairs) {
			return nil
		}
		from = page.Pairs[len(page.Pairs)-1].Key + "\x00"
	}
}

func (f *FS) finishUnlink(ctx context.Context, dir ID, unlink format.Unlink) error {
	if err := f.dropLink(ctx, dir, unlink); err != nil {
		return err
	}
	r := &f.reclaim
	r.mu.Lock()
	if r.finished == nil {
		r.finished = make(map[ID][]uint64)
	}
	ids := append(r.finished[dir], unlink.ID)
	if r.finished[dir] = ids; len(ids) < maxFinished {
		r.mu.Unlock()
		return nil
	}
	delete(r.finished, dir)
	r.mu.Unlock()
	return f.eraseUnlinks(ctx, dir, ids)
}

func (f *FS) eraseUnlinks(ctx context.Context, dir ID, ids []uint64) error {
	op := object.NewOp().IfExists()
	for _, id := range ids {
		op.DeleteKey(object.Attrs, format.UnlinkKey(id))
	}
	_, err := f.do(ctx, dir, op)
	return err
}

// deleteDirectory deletes a sealed directory whose name is gone, after the intents that only it records.
func (f *FS) deleteDirectory(ctx context.Context, dir ID) error {
	if err := f.finishUnlinks(ctx, dir, 0); err != nil {
		return err
	}
	_, err := f.do(ctx, dir, object.NewOp().IfNoKeys(object.Omap).Delete())
	f.directories.forget(dir)
	if refused(err) {
		err = fmt.Errorf("%w: removed directory %x still has names", ErrCorrupt, dir.number())
	}
	return err
}

func (f *FS) keepLingering(id ID) {
	f.reclaim.mu.Lock()
	defer f.reclaim.mu.Unlock()
	f.reclaim.lingering = append(f.reclaim.lingering, lingerer{id, time.Now().Add(f.linger)})
}

// reclaimDue starts as much of the postponed work as there are slots for, and reports whether it found any.
func (f *FS) reclaimDue(now time.Time) (found bool) {
	r := &f.reclaim
	var due []func(context.Context) error
	r.mu.Lock()
	found = len(r.finished)+len(r.lingering) > 0
	for dir, ids := range r.finished {
		if !r.slots.TryAcquire(1) {
			break
		}
		delete(r.finished, dir)
		due = append(due, func(ctx context.Context) error { return f.eraseUnlinks(ctx, dir, ids) })
	}
	if len(r.lingering) > 0 && r.slots.TryAcquire(1) {
		due = append(due, func(ctx context.Context) error { return f.deleteLingering(ctx, now) })
	}
	r.mu.Unlock()
	for _, work := range due {
		f.reclaimInSlot(work)
	}
	return found
}

// deleteLingering deletes the replaced files whose time is up.
func (f *FS) deleteLingering(ctx context.Context, now time.Time) error {
	r := &f.reclaim
	for {
		r.mu.Lock()
		if len(r.lingering) == 0 || len(r.lingering) <= maxLingering && r.lingering[0].deadline.After(now) {
			r.mu.Unlock()
			return nil
		}
		id := r.lingering[0].id
		r.lingering = r.lingering[1:]
		r.mu.Unlock()
		if err := f.deleteOrphan(ctx, id); err != nil {
			return err
		}
	}
}

// finishReclaiming does all postponed work now.
func (f *FS) finishReclaiming() {
	for f.life.Err() == nil && f.reclaim.slots.Acquire(f.life, maxReclaims) == nil {
		f.reclaim.slots.Release(maxReclaims)
		if !f.reclaimDue(time.Now().Add(f.linger)) {
			return
		}
	}
}

// deleteSoon has an orphan deleted in the background.
func (f *FS) deleteSoon(id ID) {
	f.reclaim.mu.Lock()
	defer f.reclaim.mu.Unlock()
	f.reclaim.lingering = slices.Insert(f.reclaim.lingering, 0, lingerer{id: id})
}
