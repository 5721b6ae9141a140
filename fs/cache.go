package fs

import (
	"sync"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
)

const (
	maxCachedDirectories = 4096
	maxHints             = 32 << 10
	maxHintedInode       = 256
)

// putBounded adds to a map, making room by dropping an arbitrary key.
func putBounded[K comparable, V any](entries *map[K]V, limit int, key K, value V) {
	if *entries == nil {
		*entries = make(map[K]V)
	}
	if _, known := (*entries)[key]; !known && len(*entries) >= limit {
		for victim := range *entries {
			delete(*entries, victim)
			break
		}
	}
	(*entries)[key] = value
}

// directoryCache keeps the inodes of directories for a second. Every create needs its parent's, and the
// kernel asks for it again after each change in it.
type directoryCache struct {
	mu      sync.Mutex
	records map[ID]record
}

func (c *directoryCache) get(id ID) (record, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	r, found := c.records[id]
	return r, found && r.fresh()
}

func (c *directoryCache) put(id ID, r record) {
	if r.Type() != format.TypeDirectory {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if !r.version.Before(c.records[id].version) {
		putBounded(&c.records, maxCachedDirectories, id, r)
	}
}

// touch notes a stored change of names, whose times are nil if it set none. With no record it still keeps the
// version, to turn away an older read.
func (c *directoryCache) touch(id ID, times *format.Times, subdirectories []byte, version object.Version) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if r := c.records[id]; r.version.Before(version) {
		if r.subdirectories, r.version = subdirectories, version; times != nil {
			r.times = *times
		}
		putBounded(&c.records, maxCachedDirectories, id, r)
	}
}

// advance notes a change of names that waits in a batch.
func (c *directoryCache) advance(id ID, times format.Times, subdirectories []byte) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if r, found := c.records[id]; found {
		r.times, r.subdirectories = times, subdirectories
		c.records[id] = r
	}
}

func (c *directoryCache) forget(id ID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.records, id)
}

// hints remembers entries last seen, which saves an unlink from reading first. They are checked before anything
// depends on them, so a wrong one costs a retry.
type hints struct {
	mu      sync.Mutex
	entries map[slot][]byte
	homes   map[ID]home
}

// home is the name of an inode that had only one.
type home struct {
	slot
	// bornUnder is the token of the lease under which this FS created the inode, if any.
	bornUnder []byte
	// inode is the stored form of a file that seemed to have no object but its head, or nil.
	inode []byte
}

func (h *hints) put(e entry, r *record, bornUnder *lease) {
	if e.moving() {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	putBounded(&h.entries, maxHints, e.slot, e.raw)
	if len(r.Links) != 1 && !e.isDirectory() {
		delete(h.homes, e.id())
		return
	}
	at := home{slot: e.slot}
	if bornUnder != nil {
		at.bornUnder = bornUnder.token
	} else if known := h.homes[e.id()]; known.slot == e.slot {
		at.bornUnder = known.bornUnder
	}
	if !e.isDirectory() && r.extent.Size <= r.Layout.StripeUnit && len(r.raw) <= maxHintedInode {
		at.inode = r.raw
	}
	putBounded(&h.homes, maxHints, e.id(), at)
}

// revise follows a change that is being sent to an inode.
func (h *hints) revise(id ID, steps []object.Step) {
	for _, step := range steps {
		if step.Kind == object.StepSetKey && step.Space == object.Attrs && step.Key == format.KeyInode {
			h.mu.Lock()
			if at := h.homes[id]; at.inode != nil && len(step.Value) <= maxHintedInode {
				at.inode = step.Value
				h.homes[id] = at
			}
			h.mu.Unlock()
		}
	}
}

func (h *hints) take(at slot) (entry, bool) {
	h.mu.Lock()
	raw, found := h.entries[at]
	delete(h.entries, at)
	h.mu.Unlock()
	e, err := parseEntry(at, raw)
	return e, found && err == nil
}

func (h *hints) home(id ID) (home, bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	at, known := h.homes[id]
	return at, known
}

func (h *hints) forgetHome(id ID) {
	h.mu.Lock()
	defer h.mu.Unlock()
	delete(h.homes, id)
}
