package mount

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"shoal/fs"
)

const (
	// dots is the number of offsets that "." and ".." take.
	dots = 2
	// entrySize is the room that an entry takes in a reply, with its attributes and apart from its name.
	entrySize = 152
	// describedEntries is how many entries of a listing come with attributes unless its reader is seen to use them.
	// Many programs read a large directory whole first, by when those have expired.
	describedEntries = 2048
	// skipBatch is how many names are listed at a time to reach a distant offset.
	skipBatch = 1024
)

// listing maps an open directory's offsets to names. An offset counts the entries given so far, and the
// listing goes on after the name at that offset, so entries that come and go do not disturb the others.
// Entries are fetched afresh for each request: kept ones could tell the kernel of a state that it knows is past.
type listing struct {
	mu  sync.Mutex
	dir fs.ID
	// after[i] is the name to go on from at offset first+i. It covers the last reply, of which the kernel
	// may have used only a part.
	first uint64
	after []string
	// ended says that the last of after is the directory's last name.
	ended bool
	// lookups is the directory's count at the last reply, and streak how many replies in a row lookups followed.
	lookups uint32
	streak  int
}

// lookupCounts counts lookups, by a hash of their directory.
type lookupCounts [256]atomic.Uint32

func (c *lookupCounts) of(dir fs.ID) *atomic.Uint32 { return &c[dir%fs.ID(len(c))] }

// wantsAttributes reports whether the next reply should have them. Once it has begun to again, there are no lookups
// left to tell by.
func (l *listing) wantsAttributes(lookups uint32) bool {
	const enough = 2
	if l.first < describedEntries {
		l.streak = 0
	} else if l.streak < enough {
		if l.streak++; lookups == l.lookups {
			l.streak = 0
		}
	}
	l.lookups = lookups
	return l.first < describedEntries || l.streak == enough
}

func (l *listing) rewind() { l.first, l.after, l.ended = dots, []string{""}, false }

func (l *listing) last() uint64 { return l.first + uint64(len(l.after)) - 1 }

// seek forgets all but the name at an offset. One outside the last reply is found by counting.
func (a *adapter) seek(ctx context.Context, l *listing, offset uint64) error {
	if offset < l.first || offset == dots && len(l.after) > 1 {
		l.rewind()
	}
	for offset > l.last() && !l.ended {
		options := fs.ListOptions{From: l.after[len(l.after)-1] + "\x00", Limit: int(min(offset-l.last(), skipBatch)), NamesOnly: true}
		entries, more, err := a.files.For(l.dir).ListPage(ctx, l.dir, options)
		if err != nil {
			return err
		}
		l.first, l.after, l.ended = l.last(), l.after[len(l.after)-1:], !more
		for _, entry := range entries {
			l.after = append(l.after, entry.Name)
		}
	}
	offset = min(offset, l.last())
	l.first, l.after, l.ended = offset, []string{l.after[offset-l.first]}, l.ended && offset == l.last()
	return nil
}

// add puts an entry in a reply, and reports whether it had room.
type add func(entry fs.DirEntry) bool

func (a *adapter) list(in *fuse.ReadIn, add add) error {
	ctx, done := a.begin(in.Pid)
	defer done()
	l := a.listings.get(in.Fh)
	l.mu.Lock()
	defer l.mu.Unlock()
	if in.Offset < dots {
		l.rewind()
		attr, err := a.files.For(l.dir).Stat(ctx, l.dir)
		if err != nil {
			return err
		}
		if l.dir == a.root {
			attr.Parent = l.dir
		}
		both := []fs.DirEntry{
			{Name: ".", Attr: fs.Attr{ID: l.dir, Mode: unix.S_IFDIR}},
			{Name: "..", Attr: fs.Attr{ID: attr.Parent, Mode: unix.S_IFDIR}},
		}
		for _, entry := range both[in.Offset:] {
			if !add(entry) {
				return nil
			}
		}
	}
	if err := a.seek(ctx, l, max(in.Offset, dots)); err != nil || l.ended {
		return err
	}
	room := int(in.Size)
	if in.Offset < dots {
		room -= dots * (entrySize + 8)
	}
	entries, more, err := a.files.For(l.dir).ListPage(ctx, l.dir, fs.ListOptions{
		From: l.after[0] + "\x00", Limit: room / (entrySize + 8), Cached: true, NamesOnly: !l.wantsAttributes(a.lookups.of(l.dir).Load()),
		Fits: func(name string) bool {
			room -= entrySize + (len(name)+7)&^7
			return room >= 0
		},
	})
	if err != nil {
		return err
	}
	for _, entry := range entries {
		if !add(entry.DirEntry) {
			return nil
		}
		l.after = append(l.after, entry.Name)
	}
	l.ended = !more
	return nil
}

func direntOf(entry fs.DirEntry) fuse.DirEntry {
	return fuse.DirEntry{Name: entry.Name, Ino: uint64(entry.Attr.ID), Mode: entry.Attr.Mode}
}

func (a *adapter) OpenDir(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	l := &listing{dir: a.id(in.NodeId)}
	if a.files.InSnapshot(l.dir) {
		// The snapshot may have been made again under its name, and only now can the kernel be sent to look.
		ctx, done := a.begin(in.Pid)
		defer done()
		if _, err := a.filesOf(in.NodeId).ListXattrs(ctx, l.dir); err != nil {
			return a.status(err)
		}
	}
	l.rewind()
	out.Fh = a.listings.add(l)
	return fuse.OK
}

func (a *adapter) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return a.listed(a.list(in, func(entry fs.DirEntry) bool { return out.AddDirEntry(direntOf(entry)) }))
}

func (a *adapter) ReadDirPlus(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return a.listed(a.list(in, func(entry fs.DirEntry) bool {
		added := out.AddDirLookupEntry(direntOf(entry))
		if added != nil && entry.Described {
			a.fillEntry(added, entry.Attr)
		}
		return added != nil
	}))
}

func (a *adapter) ReleaseDir(in *fuse.ReleaseIn) { a.listings.remove(in.Fh) }

func (a *adapter) FsyncDir(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	ctx, done := a.begin(in.Pid)
	defer done()
	return a.status(a.filesOf(in.NodeId).Sync(ctx, a.id(in.NodeId)))
}

// listed gives a removed directory the error that it has on a local file system, which readdir(3) takes for the end.
func (a *adapter) listed(err error) fuse.Status {
	if errors.Is(err, fs.ErrStale) {
		return fuse.ENOENT
	}
	return a.status(err)
}
