package fs

import (
	"context"
	"sync"
	"time"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/fs/internal/format"
)

const (
	// bookmarkLifetime is how long an unused bookmark is kept, in case it is needed again.
	bookmarkLifetime = 10 * time.Second
	// maxIdleBookmarks bounds the unused bookmarks that are kept.
	maxIdleBookmarks = 1024
)

// span is the inodes [first, end) of one pool.
type span struct {
	first, end ID
	// overwritten is that of format.Bookmark. Such a span has one inode.
	overwritten bool
}

func spanOf(id ID) span         { return span{first: id, end: id + 1} }
func (s span) holds(id ID) bool { return s.first <= id && id < s.end }

// bookmarks are a session's notes, in each pool's register, of the inodes where it may have left something
// unfinished. A bookmark is stored before the intent that it covers and erased after it, so a sweeper that visits
// the bookmarks of an ended session needs no scan of the pool.
type bookmarks struct {
	mu     sync.Mutex
	serial uint64
	// blocks has the runs of new inodes, which are bookmarked together.
	blocks map[span]*bookmark
	single map[span]*bookmark
}

type bookmark struct {
	span
	key string
	// stored is closed when err is set.
	stored chan struct{}
	err    error
	// The rest is guarded by bookmarks.mu.
	users int
	used  time.Time
	// keep says that a change under the bookmark failed halfway, which leaves the bookmark to the sweeper.
	keep bool
}

// bookmark notes that an inode is about to get an intent. Call done, with the outcome, when the intent is gone.
func (f *FS) bookmark(ctx context.Context, id ID) (done func(error), err error) {
	return f.bookmarkSpan(ctx, spanOf(id))
}

func (f *FS) bookmarkSpan(ctx context.Context, inodes span) (done func(error), err error) {
	s, err := f.session(ctx)
	if err != nil {
		return nil, err
	}
	m, isNew := s.bookmarks.use(s.ID(), inodes)
	if isNew {
		f.spawn(func() {
			defer close(m.stored)
			value := format.Encode(format.Bookmark{First: m.first.number(), End: m.first.number() + uint64(m.end-m.first), Overwritten: m.overwritten})
			_, m.err = f.register(s.bind(f.life), m.first, object.NewOp().Reclaiming().SetKey(object.Omap, m.key, value))
		})
	}
	done = func(err error) { s.bookmarks.release(m, err) }
	if err = await(ctx, m.stored); err != nil {
		done(nil)
		return nil, err
	}
	if m.err != nil {
		s.bookmarks.forget(m)
		return nil, m.err
	}
	return done, nil
}

// bookmarked runs a change that leaves an intent in an inode only if it fails halfway.
func (f *FS) bookmarked(ctx context.Context, id ID, change func() error) error {
	done, err := f.bookmark(ctx, id)
	if err == nil {
		err = change()
		done(err)
	}
	return err
}

func parseBookmark(root ID, raw []byte) (span, error) {
	stored, err := format.Decode[format.Bookmark](raw)
	return span{root.sibling(stored.First), root.sibling(min(stored.End, stored.First+blockSize)), stored.Overwritten}, err
}

// register runs an operation on the register of the pool that holds an inode.
func (f *FS) register(ctx context.Context, in ID, op *object.Op) (*object.Result, error) {
	return awaitHead(ctx, f.send(ctx, in, format.Register, op))
}

func (all *bookmarks) tableLocked(inodes span) map[span]*bookmark {
	if all.single == nil {
		all.single, all.blocks = make(map[span]*bookmark), make(map[span]*bookmark)
	}
	if inodes.end == inodes.first+1 {
		return all.single
	}
	return all.blocks
}

func (all *bookmarks) use(owner osdmap.SessionID, inodes span) (m *bookmark, isNew bool) {
	all.mu.Lock()
	defer all.mu.Unlock()
	table := all.tableLocked(inodes)
	m = table[inodes]
	for block, covering := range all.blocks {
		if m == nil && !inodes.overwritten && block.holds(inodes.first) && block.holds(inodes.end-1) {
			m = covering
		}
	}
	if isNew = m == nil; isNew {
		// A key is never used twice, so erasing an old bookmark cannot undo a new one.
		all.serial++
		m = &bookmark{span: inodes, key: format.BookmarkKey(uint64(owner), all.serial), stored: make(chan struct{})}
		table[inodes] = m
	}
	m.users++
	return m, isNew
}

func (all *bookmarks) release(m *bookmark, outcome error) {
	all.mu.Lock()
	defer all.mu.Unlock()
	m.users--
	m.used, m.keep = time.Now(), m.keep || !settled(outcome)
}

func (all *bookmarks) forget(m *bookmark) {
	all.mu.Lock()
	defer all.mu.Unlock()
	if table := all.tableLocked(m.span); table[m.span] == m {
		delete(table, m.span)
	}
}

// takeIdle forgets the bookmarks that were last used before a moment, and returns the keys to erase, by pool root.
func (all *bookmarks) takeIdle(before time.Time) map[ID][]string {
	all.mu.Lock()
	defer all.mu.Unlock()
	keys := make(map[ID][]string)
	for _, table := range []map[span]*bookmark{all.single, all.blocks} {
		for inodes, m := range table {
			if m.users > 0 || !m.used.Before(before) && len(table) <= maxIdleBookmarks || !closed(m.stored) {
				continue
			}
			delete(table, inodes)
			if root := poolRoot(inodes.first.pool()); !m.keep {
				keys[root] = append(keys[root], m.key)
			}
		}
	}
	return keys
}

// eraseBookmarks erases the session's bookmarks that were last used before a moment. Any that stay are only swept in vain.
func (f *FS) eraseBookmarks(ctx context.Context, s *session, before time.Time) {
	var pools sync.WaitGroup
	defer pools.Wait()
	for root, keys := range s.bookmarks.takeIdle(before) {
		pools.Go(func() { f.reportReclaim(f.eraseKeys(s.bind(ctx), root, format.Register, object.Omap, keys)) })
	}
}

// finishBookmarks erases all bookmarks but those of orphans. It gives work in the background a moment to let go.
func (f *FS) finishBookmarks() {
	s := f.sessions.current.Load()
	if s == nil {
		return
	}
	var w waiter
	for s.bookmarks.users() > f.orphans.count() && !s.ended() && w.wait(f.life, 4*f.patience) {
	}
	f.eraseBookmarks(f.life, s, time.Now().Add(bookmarkLifetime))
}

func (all *bookmarks) users() (count int) {
	all.mu.Lock()
	defer all.mu.Unlock()
	for _, table := range []map[span]*bookmark{all.single, all.blocks} {
		for _, m := range table {
			count += m.users
		}
	}
	return count
}
