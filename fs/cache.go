package fs

import (
	"sync"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
)

const (
	maxCachedDirectories = 4096
	maxHints             = 32 << 10
)

// putBounded adds to a map, making room by dropping an arbitrary key.
func putBounded[K comparable, V any](entries *map[K]V, limit int, key K, value V) {
	if *entries == nil {
		*entries = make(map[K]V)
	}
	if len(*entries) >= limit {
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

// touch notes a change of names. With no record it still keeps the version, to turn away an older read.
func (c *directoryCache) touch(id ID, times format.Times, version object.Version) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if r := c.records[id]; r.version.Before(version) {
		r.times, r.version = times, version
		putBounded(&c.records, maxCachedDirectories, id, r)
	}
}

func (c *directoryCache) forget(id ID) {
	c.mu.Lock()
	defer c.mu.Unlock()
	delete(c.records, id)
}

// hints remembers entries last seen, which saves an unlink from reading first. They are only ever used
// as guards, so a wrong one costs a retry.
type hints struct {
	mu      sync.Mutex
	entries map[slot][]byte
}

func (h *hints) put(e entry) {
	if e.Arriving != nil {
		return
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	putBounded(&h.entries, maxHints, e.slot, e.raw)
}

func (h *hints) take(at slot) (entry, bool) {
	h.mu.Lock()
	raw, found := h.entries[at]
	delete(h.entries, at)
	h.mu.Unlock()
	e, err := parseEntry(at, raw)
	return e, found && err == nil
}
