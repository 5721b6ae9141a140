package journal

import (
	"bytes"
	"sync"

	"github.com/cockroachdb/pebble/v2"
)

// The cache keeps what the index says of objects in use: the row and, where they are few, the attributes and extents.
// A seek in Pebble costs as much as the rest of a small request, and one request can take ten. The applier keeps the
// cache up to date, so an object that was just written is found there.

const (
	cacheBytes = 12 << 20
	// More attributes or extents than these are left to the index.
	cachedAttrs     = 16
	cachedAttrBytes = 1 << 10
	cachedExtents   = 4
)

// details is what is known of an object besides its row. The slices are never changed in place.
type details struct {
	// attrs are in no order.
	attrs []entry
	// extents are in order. They count only while moves is what the cache's was when they were looked up.
	extents              []placedExtent
	moves                uint64
	hasAttrs, hasExtents bool
	// manyAttrs and manyExtents spare looking for them again.
	manyAttrs, manyExtents bool
}

type placedExtent struct {
	start int64
	extent
}

// attr looks an attribute up, and reports whether that could be done here.
func (r *row) attr(key []byte) (value []byte, found, known bool) {
	for _, e := range r.attrs {
		if bytes.Equal(e.key, key) {
			return e.value, true, true
		}
	}
	return nil, false, r.hasAttrs || !r.uses(Attrs)
}

// noteAttr follows a change. It comes before the row is marked as having attributes.
func (r *row) noteAttr(key, value []byte, present bool) {
	if _, _, known := r.attr(key); !known {
		return
	}
	attrs := make([]entry, 0, len(r.attrs)+1)
	for _, e := range r.attrs {
		if !bytes.Equal(e.key, key) {
			attrs = append(attrs, e)
		}
	}
	if present {
		attrs = append(attrs, newEntry(key, value))
	}
	r.setAttrs(attrs)
}

func newEntry(key, value []byte) entry {
	both := append(append(make([]byte, 0, len(key)+len(value)), key...), value...)
	return entry{both[:len(key):len(key)], both[len(key):]}
}

func (d *details) setAttrs(attrs []entry) {
	d.manyAttrs = len(attrs) > cachedAttrs || entryBytes(attrs) > cachedAttrBytes
	if d.attrs, d.hasAttrs = attrs, !d.manyAttrs; d.manyAttrs {
		d.attrs = nil
	}
}

func (d *details) forgetAttrs() { d.attrs, d.hasAttrs, d.manyAttrs = nil, false, false }

func (d *details) forgetExtents() { d.extents, d.hasExtents, d.manyExtents = nil, false, false }

func entryBytes(entries []entry) (total int) {
	for _, e := range entries {
		total += len(e.key) + len(e.value)
	}
	return total
}

// loadAttrs leaves out attributes that are shared with a clone.
func (r *row) loadAttrs(iter *pebble.Iterator) error {
	if r.manyAttrs = r.layers[Attrs] != 0; r.manyAttrs {
		return nil
	}
	var attrs []entry
	err := r.visitKeys(iter, Attrs, nil, func(key, value []byte) bool {
		attrs = append(attrs, newEntry(key, value[:min(len(value), cachedAttrBytes+1)]))
		return len(attrs) <= cachedAttrs && len(value) <= cachedAttrBytes
	})
	r.setAttrs(attrs)
	return err
}

// loadExtents is for an object that lies within one stretch.
func (r *row) loadExtents(iter *pebble.Iterator) error {
	var extents []placedExtent
	err := visitExtents(iter, r.id, 0, r.size, func(start int64, e extent) {
		if len(extents) <= cachedExtents {
			e.sums = bytes.Clone(e.sums)
			extents = append(extents, placedExtent{start, e})
		}
	})
	if r.manyExtents = len(extents) > cachedExtents; !r.manyExtents {
		r.extents, r.hasExtents = extents, true
	}
	return err
}

// weight is about the memory that a row takes in the cache.
func (r *row) weight(key string) int {
	weight := 256 + len(key) + len(r.info) + 56*len(r.attrs) + entryBytes(r.attrs)
	for _, e := range r.extents {
		weight += 80 + len(e.sums)
	}
	return weight
}

// rowCache drops the half that was used longer ago whenever the other is full. It has absent objects too.
type rowCache struct {
	mu            sync.Mutex
	recent, older map[string]*row
	recentBytes   int
	// turn is odd while a batch is being committed. What was read from the index holds if the turn was even before,
	// and is the same after.
	turn uint64
	// moves counts the groups in which the cleaner moved data, which it does without the rows.
	moves uint64
}

// get returns a copy, and the turn for offer or holds.
func (c *rowCache) get(key []byte) (r row, found bool, turn uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	kept := c.recent[string(key)]
	if kept == nil {
		if kept = c.older[string(key)]; kept == nil {
			return row{details: details{moves: c.moves}}, false, c.turn
		}
		c.putLocked(string(key), kept)
	}
	if r = *kept; r.moves != c.moves {
		r.forgetExtents()
		r.moves = c.moves
	}
	return r, true, c.turn
}

// holds reports whether the index is as it was when get returned a turn.
func (c *rowCache) holds(turn uint64) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.holdsLocked(turn)
}

func (c *rowCache) holdsLocked(turn uint64) bool { return turn == c.turn && turn%2 == 0 }

// offer keeps a row that was read from the index, unless that may have changed since get returned the turn.
func (c *rowCache) offer(key []byte, r row, turn uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.holdsLocked(turn) {
		r.moves = c.moves
		c.putLocked(string(key), &r)
	}
}

func (c *rowCache) putLocked(key string, r *row) {
	if c.recent == nil || c.recentBytes >= cacheBytes/2 {
		c.recent, c.older, c.recentBytes = map[string]*row{}, c.recent, 0
	}
	c.dropLocked(key)
	c.recent[key], c.recentBytes = r, c.recentBytes+r.weight(key)
}

func (c *rowCache) dropLocked(key string) {
	if old := c.recent[key]; old != nil {
		c.recentBytes -= old.weight(key)
		delete(c.recent, key)
	} else {
		delete(c.older, key)
	}
}

// commit brackets a change to the index, so that nobody meanwhile takes the cache's word on what it changes.
func (c *rowCache) commit(changed map[string]*row, moved bool, commit func() error) error {
	c.mu.Lock()
	if c.turn++; moved {
		c.moves++
	}
	for key := range changed {
		c.dropLocked(key)
	}
	c.mu.Unlock()

	if err := commit(); err != nil {
		return err
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	c.turn++
	for key, r := range changed {
		if r.id != 0 {
			// Until now the info lay in the group's buffer.
			r.info = bytes.Clone(r.info)
			c.putLocked(key, r)
		}
	}
	return nil
}

// wanted is a part of the details.
type wanted struct {
	lacks func(row) bool
	load  func(*row, *pebble.Iterator) error
}

var (
	withAttrs   = &wanted{func(r row) bool { return r.uses(Attrs) && !r.hasAttrs && !r.manyAttrs }, (*row).loadAttrs}
	withExtents = &wanted{func(r row) bool { return r.size <= extentBytes && !r.hasExtents && !r.manyExtents }, (*row).loadExtents}
)

func (w *wanted) isLackedBy(r row) bool { return w != nil && r.id != 0 && w.lacks(r) }

// cachedRow returns an object's row, with id 0 if it is absent. It has the wanted details, if any, unless they are too many.
func (s *Store) cachedRow(o Object, part *wanted) (row, error) {
	if err := s.beginRead(); err != nil {
		return row{}, err
	}
	defer s.reads.Done()
	var scratch [128]byte
	r, found, turn := s.cache.get(appendRowKey(scratch[:0], o))
	if found && !part.isLackedBy(r) {
		return r, nil
	}
	return s.loadRow(rowKey(o), r, found, turn, part)
}

// rowIn returns the row that an iterator shows, given what get returned before the iterator was made.
func (s *Store) rowIn(iter *pebble.Iterator, key []byte, cached row, found bool, turn uint64) (row, error) {
	if found && s.cache.holds(turn) {
		return cached, nil
	}
	return seekRowKey(iter, key)
}

func (s *Store) loadRow(key []byte, r row, found bool, turn uint64, part *wanted) (row, error) {
	err := withIterator(s.db, func(iter *pebble.Iterator) (err error) {
		if r, err = s.rowIn(iter, key, r, found, turn); part.isLackedBy(r) {
			err = part.load(&r, iter)
		}
		return err
	})
	if err != nil {
		return row{}, err
	}
	s.cache.offer(key, r, turn)
	return r, nil
}
