package mount

import (
	"sync"

	"golang.org/x/sys/unix"

	"shoal/fs"
)

// pipes keeps the attributes of the named pipes that the kernel knows, so its size is bounded by the kernel's
// cache of inodes. The kernel opens a pipe without telling the mount, so an unlink deletes the inode at once,
// and scripts go on using a pipe that they have opened and removed.
type pipes struct {
	mu    sync.Mutex
	known map[fs.ID]pipe
}

type pipe struct {
	attr    fs.Attr
	lookups uint64
}

// note records attributes that are given to the kernel along with some references.
func (p *pipes) note(attr fs.Attr, lookups uint64) {
	if attr.Mode&unix.S_IFMT != unix.S_IFIFO {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.known == nil {
		p.known = make(map[fs.ID]pipe)
	}
	if lookups += p.known[attr.ID].lookups; lookups > 0 {
		p.known[attr.ID] = pipe{attr, lookups}
	}
}

// removed describes a pipe whose inode is gone.
func (p *pipes) removed(id fs.ID) (fs.Attr, bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	last, known := p.known[id]
	last.attr.Links = 0
	return last.attr, known
}

func (a *adapter) Forget(node, lookups uint64) {
	p, id := &a.pipes, a.id(node)
	p.mu.Lock()
	defer p.mu.Unlock()
	if last := p.known[id]; last.lookups > lookups {
		p.known[id] = pipe{last.attr, last.lookups - lookups}
	} else {
		delete(p.known, id)
	}
}
