package fs

import (
	"context"
	"fmt"
	"slices"
	"sync"

	"golang.org/x/sync/semaphore"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
)

const (
	// maxReclaims bounds the inodes being deleted at once, and maxRemovals those that wait for that too. Past
	// it, removing a name waits.
	maxReclaims = 64
	maxRemovals = 4096
)

// reclaimer is the state of the background work that returns space. Whatever it fails to do stays recorded in
// the pool, under a bookmark.
type reclaimer struct {
	slots, room *semaphore.Weighted

	mu          sync.Mutex
	directories map[ID]*removals
	// doomed has the directories that have lost their names and are not yet deleted.
	doomed sync.Map
}

// removal is an Unlink of this FS's. It holds room in the reclaimer, and a bookmark on its directory.
type removal struct {
	dir        ID
	unlink     format.Unlink
	unbookmark func(error)
}

func (r *removal) target() ID { return r.dir.sibling(r.unlink.Target.Inode) }

// doom makes a directory seem gone from the moment that its name is.
func (f *FS) doom(removed removal) {
	if removed.unlink.Target.Type == format.TypeDirectory {
		f.reclaim.doomed.Store(removed.target(), true)
	}
}

// removals is the stored Unlinks of this FS's in one directory.
type removals struct {
	running int
	// idle is closed when none is running.
	idle chan struct{}
	// finished wait to be erased together.
	finished []removal
}

// newRemoval prepares to take the name from an entry. It must be given to finishRemoval.
func (f *FS) newRemoval(ctx context.Context, e entry, id uint64, replaced bool) (removal, error) {
	if err := f.reclaim.room.Acquire(ctx, 1); err != nil {
		return removal{}, err
	}
	done, err := f.bookmarkRemoval(ctx, e)
	if err != nil {
		f.reclaim.room.Release(1)
	}
	return removal{e.dir, format.Unlink{ID: id, Owner: sessionID(ctx), Target: e.Target, Replaced: replaced}, done}, err
}

// bookmarkRemoval also covers the seal on a directory, which stays if the batch with its removal is lost.
func (f *FS) bookmarkRemoval(ctx context.Context, e entry) (func(error), error) {
	outer, err := f.bookmark(ctx, e.dir)
	if err != nil || !e.isDirectory() {
		return outer, err
	}
	inner, err := f.bookmark(ctx, e.id())
	if err != nil {
		outer(nil)
		return nil, err
	}
	return func(outcome error) {
		outer(outcome)
		inner(outcome)
	}, nil
}

// finishRemoval drops the link in the background, given the outcome of storing the Unlink.
func (f *FS) finishRemoval(s *session, removed removal, outcome error) {
	r := &f.reclaim
	if outcome != nil || removed.unlink.Target.Inode == 0 {
		r.doomed.Delete(removed.target())
		removed.unbookmark(outcome)
		r.room.Release(1)
		return
	}
	r.mu.Lock()
	state := r.directories[removed.dir]
	if state == nil {
		state = new(removals)
		r.directories[removed.dir] = state
	}
	if state.running++; state.running == 1 {
		state.idle = make(chan struct{})
	}
	r.mu.Unlock()
	f.spawn(func() {
		defer r.room.Release(1)
		defer r.doomed.Delete(removed.target())
		err := f.runRemoval(s.bind(f.life), removed)
		if f.reportReclaim(err); err != nil {
			removed.unbookmark(errLost)
		}
		r.mu.Lock()
		defer r.mu.Unlock()
		if err == nil {
			state.finished = append(state.finished, removed)
		}
		if state.running--; state.running == 0 {
			close(state.idle)
		}
	})
}

func (f *FS) runRemoval(ctx context.Context, removed removal) error {
	r := &f.reclaim
	// A directory goes after the Unlinks in it, which would otherwise be done twice.
	r.mu.Lock()
	var idle chan struct{}
	if inside := r.directories[removed.target()]; inside != nil {
		idle = inside.idle
	}
	r.mu.Unlock()
	if idle != nil {
		if err := await(ctx, idle); err != nil {
			return err
		}
	}
	if f.deleteKnown(ctx, removed) {
		f.hints.forgetHome(removed.target())
		return nil
	}
	return r.inSlot(ctx, func() error { return f.finishUnlink(ctx, removed.dir, removed.unlink) })
}

func (r *reclaimer) inSlot(ctx context.Context, work func() error) error {
	if err := r.slots.Acquire(ctx, 1); err != nil {
		return err
	}
	defer r.slots.Release(1)
	return work()
}

// deleteKnown is finishUnlink, with no read, for the last name of a file that is only a head and is open nowhere.
// It takes no slot while it asks the others, so that a whole batch shares a question. It reports whether it could.
func (f *FS) deleteKnown(ctx context.Context, removed removal) bool {
	id, link := removed.target(), removed.unlink.Target.Link
	known, _ := f.hints.home(id)
	if known.inode == nil || removed.unlink.Replaced {
		return false
	}
	inode, err := format.Decode[format.Inode](known.inode)
	r := record{Inode: inode, raw: known.inode}
	if err != nil || !r.standsAlone() || len(r.Links) > 0 && !slices.Equal(r.Links, []uint64{link}) {
		return false
	}
	open, alone, err := f.askOthers(ctx, id)
	if err == nil && !alone && len(r.Links) > 0 {
		// As in tryUnlink, one who opens the file after answering must see the link gone.
		err = f.reclaim.inSlot(ctx, func() (err error) {
			r, err = f.dropLink(ctx, id, r, link)
			return err
		})
		if err != nil || len(r.Links) > 0 || !r.standsAlone() {
			return false
		}
		open, _, err = f.askOthers(ctx, id)
	}
	return err == nil && !open && f.reclaim.inSlot(ctx, func() error { return f.deleteHead(ctx, id, r.raw) }) == nil
}

// standsAlone reports whether deleting the file involves no other inode and no snapshot.
func (r *record) standsAlone() bool { return len(r.Runs) == 0 && r.Whole == 0 && len(r.Snapshots) == 0 }

// deleteHead is refused unless the inode is as given and has claimed no data objects.
func (f *FS) deleteHead(ctx context.Context, id ID, inode []byte) error {
	n := f.pin(id, true)
	defer f.unpin(n)
	if err := n.mu.LockContext(ctx); err != nil {
		return err
	}
	defer n.mu.Unlock()
	if len(n.files) > 0 {
		return errOpen
	}
	_, err := f.do(ctx, id, object.NewOp().Reclaiming().IfKeyEquals(object.Attrs, format.KeyInode, inode).IfNoKeys(object.Omap).Delete())
	return err
}

func (f *FS) reportReclaim(err error) {
	if unlessStale(err) != nil && !fenced(err) && f.life.Err() == nil {
		f.logger.Warn("the space of a removed file was not returned", "error", err)
	}
}

// takeFinished returns the Unlinks that are done: those of one directory or, if that is zero, of all.
func (r *reclaimer) takeFinished(only ID) map[ID][]removal {
	r.mu.Lock()
	defer r.mu.Unlock()
	taken := make(map[ID][]removal)
	for dir, state := range r.directories {
		if only != 0 && dir != only {
			continue
		}
		if len(state.finished) > 0 {
			taken[dir], state.finished = state.finished, nil
		}
		if state.running == 0 {
			delete(r.directories, dir)
		}
	}
	return taken
}

// eraseFinished erases the Unlinks that are done, with one operation for each directory.
func (f *FS) eraseFinished() {
	var group sync.WaitGroup
	defer group.Wait()
	for dir, done := range f.reclaim.takeFinished(0) {
		group.Go(func() {
			keys := make([]string, len(done))
			for index, removed := range done {
				keys[index] = format.UnlinkKey(removed.unlink.ID)
			}
			err := f.eraseKeys(f.life, dir, format.Object(dir.number(), 0), object.Attrs, keys)
			f.reportReclaim(err)
			for _, removed := range done {
				removed.unbookmark(err)
			}
		})
	}
}

// finishUnlinks finishes those of a directory's stored Unlinks that are wanted, and returns their keys.
func (f *FS) finishUnlinks(ctx context.Context, dir ID, wanted func(format.Unlink) bool) (keys []string, err error) {
	for pair, err := range f.listKeys(ctx, dir, format.Object(dir.number(), 0), object.Attrs, format.PrefixUnlink) {
		if err != nil {
			return keys, unlessStale(err)
		}
		unlink, err := format.Decode[format.Unlink](pair.Value)
		if err == nil && wanted(unlink) {
			keys, err = append(keys, pair.Key), f.finishUnlink(ctx, dir, unlink)
		}
		if err != nil {
			return nil, err
		}
	}
	return keys, nil
}

// deleteDirectory deletes a directory that has no name, after the intents that only it records. The operation
// has the guards, if any, on which that depends.
func (f *FS) deleteDirectory(ctx context.Context, dir ID, op *object.Op) error {
	done := make(map[uint64]bool)
	for _, removed := range f.reclaim.takeFinished(dir)[dir] {
		done[removed.unlink.ID] = true
		// The directory's own removal stays recorded until it is gone, and leads to these.
		removed.unbookmark(nil)
	}
	if _, err := f.finishUnlinks(ctx, dir, func(unlink format.Unlink) bool { return !done[unlink.ID] }); err != nil {
		return err
	}
	guards := len(op.Steps())
	result, err := f.do(ctx, dir, op.Reclaiming().IfExists().IfNoKeys(object.Omap).Delete())
	f.directories.forget(dir)
	if refused(err) && result.Failed >= guards {
		err = fmt.Errorf("%w: removed directory %x still has names", ErrCorrupt, dir.number())
	}
	return unlessOvertaken(err)
}

// finishReclaiming does all postponed work now.
func (f *FS) finishReclaiming() {
	if f.reclaim.room.Acquire(f.life, maxRemovals) != nil {
		return
	}
	f.reclaim.room.Release(maxRemovals)
	f.eraseFinished()
	f.deleteOrphans(true)
}
