package mount

import (
	"errors"
	"sync"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"shoal/fs"
)

const maxSightings = 1 << 16

// lastSeen keeps the attributes of the inodes that can be in use without the mount being told, and so after
// they are deleted: a named pipe that is open, and a working directory. It has only those that the kernel knows,
// and past maxSightings drops one at random.
type lastSeen struct {
	mu    sync.Mutex
	known map[fs.ID]sighting
}

type sighting struct {
	attr    fs.Attr
	lookups uint64
}

// note records attributes that are given to the kernel along with some references.
func (p *lastSeen) note(attr fs.Attr, lookups uint64) {
	if kind := attr.Mode & unix.S_IFMT; kind != unix.S_IFIFO && kind != unix.S_IFDIR {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.known == nil {
		p.known = make(map[fs.ID]sighting)
	}
	last, known := p.known[attr.ID]
	if !known && lookups == 0 {
		return
	}
	if !known && len(p.known) >= maxSightings {
		for id := range p.known {
			delete(p.known, id)
			break
		}
	}
	p.known[attr.ID] = sighting{attr, last.lookups + lookups}
}

// removed describes an inode that is gone.
func (p *lastSeen) removed(id fs.ID) (fs.Attr, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	last, known := p.known[id]
	last.attr.Links = 0
	return last.attr, known
}

func (a *adapter) Forget(node, lookups uint64) {
	p, id := &a.lastSeen, a.id(node)
	p.mu.Lock()
	defer p.mu.Unlock()
	if last := p.known[id]; last.lookups > lookups {
		p.known[id] = sighting{last.attr, last.lookups - lookups}
	} else {
		delete(p.known, id)
	}
}

// staleDirectories has, by thread, the removed directory in which it last tried to use a name.
type staleDirectories struct {
	mu      sync.Mutex
	threads map[uint32]uint64
}

// inDirectory settles the error of a request on a name in a removed directory. At first that is ESTALE, on which
// the kernel looks the path up afresh. If it comes back to the same directory, as it does from a working
// directory, the answer is that of a local file system.
func (a *adapter) inDirectory(in *fuse.InHeader, err error) error {
	if !errors.Is(err, fs.ErrStale) {
		return err
	}
	s := &a.staleDirectories
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.threads[in.Pid] == in.NodeId {
		return fs.ErrNotFound
	}
	if s.threads == nil || len(s.threads) >= maxRetries {
		s.threads = make(map[uint32]uint64)
	}
	s.threads[in.Pid] = in.NodeId
	return err
}
