package mount

import (
	"context"
	"hash/maphash"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"shoal/fs"
)

// sendfile, splice, copy_file_range and page faults stop at the size that the kernel has, even if that has
// expired, and the reply to an open cannot carry a new one. But the kernel grows a file over bytes that it is given
// for its cache, so a file that has grown since the kernel was told its size is opened with a gift of its last byte.

// maxSizes bounds the sizes that are remembered. One that is not is taken to be out of date.
const maxSizes = 16 << 10

// sizes remembers what the kernel was told, and which files it may be changing in its cache.
type sizes struct {
	mu   sync.Mutex
	told map[fs.ID]telling
	// gates has the files that are being opened, or are open for reading and writing.
	gates map[fs.ID]*gate
}

// telling is the attributes that the kernel was last given for an inode.
type telling struct {
	size   int64
	digest uint64
	// Until settled, the kernel may have other ones, since it takes the first of two replies that overlap.
	at, settled time.Time
}

var digestSeed = maphash.MakeSeed()

func digest(attr fs.Attr) uint64 {
	var out fuse.Attr
	fillAttr(&out, attr)
	return maphash.Comparable(digestSeed, out)
}

// gate keeps a file from being mapped for writing while a byte is put in its cache, which could undo a store.
type gate struct {
	sync.Mutex
	// users includes mappable. sizes.mu guards both.
	users, mappable int
}

func isMappable(flags uint32) bool { return flags&unix.O_ACCMODE == unix.O_RDWR }

func (s *sizes) note(attr fs.Attr) { s.tell(attr.ID, attr.Size, digest(attr)) }

func (s *sizes) tell(id fs.ID, size int64, digest uint64) {
	now := time.Now()
	s.mu.Lock()
	defer s.mu.Unlock()
	last := s.told[id]
	if last.digest != digest {
		last.settled = last.at.Add(2 * nameLifetime)
	}
	if s.told == nil || len(s.told) >= maxSizes {
		s.told = make(map[fs.ID]telling)
	}
	s.told[id] = telling{size, digest, now, last.settled}
}

func (s *sizes) hasGrown(attr fs.Attr) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return attr.Size > s.told[attr.ID].size
}

// isKnown reports whether any attributes that the kernel has for an inode are these.
func (s *sizes) isKnown(attr fs.Attr) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	last := s.told[attr.ID]
	return last.digest == digest(attr) && time.Now().After(last.settled)
}

// add changes a gate's counts, and returns it with its number of mappable descriptors.
func (s *sizes) add(id fs.ID, users, mappable int) (*gate, int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.gates == nil {
		s.gates = make(map[fs.ID]*gate)
	}
	g := s.gates[id]
	if g == nil {
		g = new(gate)
		s.gates[id] = g
	}
	if g.users, g.mappable = g.users+users, g.mappable+mappable; g.users == 0 {
		delete(s.gates, id)
	}
	return g, g.mappable
}

// opened counts a new descriptor. First it runs stretch, if that is set and no other one could have dirty pages.
func (s *sizes) opened(id fs.ID, flags uint32, stretch func()) {
	if stretch == nil && !isMappable(flags) {
		return
	}
	g, _ := s.add(id, 1, 0)
	defer s.add(id, -1, 0)
	g.Lock()
	defer g.Unlock()
	if _, mappable := s.add(id, 0, 0); mappable == 0 && stretch != nil {
		stretch()
	}
	if isMappable(flags) {
		s.add(id, 1, 1)
	}
}

func (s *sizes) released(id fs.ID, flags uint32) {
	if isMappable(flags) {
		s.add(id, -1, -1)
	}
}

// stretcher returns what gives the kernel the size of a file that is being opened, or nil if it needs none.
func (a *adapter) stretcher(ctx context.Context, in *fuse.OpenIn, file *fs.File, attr fs.Attr) func() {
	if in.Flags&unix.O_ACCMODE == unix.O_WRONLY || !a.sizes.hasGrown(attr) {
		return nil
	}
	last := make([]byte, 1)
	if _, err := file.ReadAt(ctx, last, attr.Size-1); err != nil {
		// Damage there must not keep the rest from being read.
		return nil
	}
	return func() {
		if a.server.InodeNotifyStoreCache(in.NodeId, attr.Size-1, last).Ok() {
			a.sizes.tell(attr.ID, attr.Size, 0)
		}
	}
}
