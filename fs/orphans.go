package fs

import (
	"context"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"
)

const (
	// maxOrphans bounds the nameless files that an FS looks after. Past it, replaced files do not linger, and
	// open ones are left to the sweep that follows the session's end.
	maxOrphans = 16 << 10
	// orphanInterval is how often other clients are asked whether they still have a nameless file open.
	orphanInterval = time.Second
)

// orphans is the files that have no name, and that this FS will delete once no client has them open. Their
// holders store nothing: each orphan has a bookmark, by which a sweeper takes over from this FS.
type orphans struct {
	// deleting is held by the one pass that runs at a time.
	deleting sync.Mutex

	mu    sync.Mutex
	files map[ID]*orphan
}

type orphan struct {
	unbookmark func(error)
	due        time.Time
}

// keepOrphan takes charge of a file with no name, which is to last for a while at least.
func (f *FS) keepOrphan(ctx context.Context, id ID, linger time.Duration) error {
	done, err := f.bookmark(ctx, id)
	if err != nil {
		return err
	}
	all := &f.orphans
	all.mu.Lock()
	defer all.mu.Unlock()
	if known := all.files[id]; known != nil {
		known.unbookmark(nil)
	} else if len(all.files) >= maxOrphans {
		done(errLost)
		return nil
	}
	putBounded(&all.files, maxOrphans+1, id, &orphan{done, time.Now().Add(linger)})
	return nil
}

// mayLinger reports whether there is room to keep a file that nobody is known to have open.
func (all *orphans) mayLinger() bool { return all.count() < maxOrphans/2 }

func (all *orphans) count() int {
	all.mu.Lock()
	defer all.mu.Unlock()
	return len(all.files)
}

// deleteOrphans deletes the orphans that are not open: those that are due or, at the end, all.
func (f *FS) deleteOrphans(atEnd bool) {
	all := &f.orphans
	all.deleting.Lock()
	defer all.deleting.Unlock()
	due := make(map[ID]*orphan)
	all.mu.Lock()
	for id, o := range all.files {
		if atEnd || !o.due.After(time.Now()) {
			due[id] = o
		}
	}
	all.mu.Unlock()
	var group errgroup.Group
	group.SetLimit(maxReclaims)
	for id, o := range due {
		if atEnd || !f.inUse(id) {
			group.Go(func() error {
				gone, err := f.deleteOrphan(f.life, id)
				f.reportReclaim(err)
				all.conclude(id, o, gone)
				return nil
			})
		}
	}
	_ = group.Wait()
}

func (all *orphans) conclude(id ID, o *orphan, gone bool) {
	all.mu.Lock()
	defer all.mu.Unlock()
	if o.due = time.Now().Add(orphanInterval); gone && all.files[id] == o {
		delete(all.files, id)
		o.unbookmark(nil)
	}
}
