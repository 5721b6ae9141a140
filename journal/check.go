package journal

import (
	"errors"

	"github.com/cockroachdb/pebble/v2"
)

// AllObjects visits every object of every pool and shard, in order.
func (s *Store) AllObjects(visit func(Object, Stat) bool) error {
	return s.visitRows([]byte{prefixRow}, []byte{prefixRow + 1}, visit)
}

// CheckIndex reads the whole index from the disk, and reports each way in which it
// is damaged or at odds with itself. It reads no object data, and goes on past
// damage where it can. The store should be taking no transactions.
func (s *Store) CheckIndex(report func(error)) error {
	return s.view(func(iter *pebble.Iterator) error {
		c := indexCheck{store: s, iter: iter, report: report, ids: map[int64]uint64{}}
		if err := s.checkTables(report); err != nil {
			report(err)
		}
		// Each step compares with what the one before has gathered.
		for _, step := range []func() error{c.rows, c.extents, c.keys} {
			if err := step(); err != nil {
				report(err)
				break
			}
		}
		return nil
	})
}

type indexCheck struct {
	store  *Store
	iter   *pebble.Iterator
	report func(error)
	ids    map[int64]uint64 // A bit for the id of each object.
}

func (c *indexCheck) has(id int64) bool { return c.ids[id/64]&(1<<(uint64(id)%64)) != 0 }

func (c *indexCheck) each(prefix byte, check func(key, value []byte) error) error {
	return visitRange(c.iter, []byte{prefix}, []byte{prefix + 1}, func(key, value []byte) bool {
		if err := check(key, value); err != nil {
			c.report(err)
		}
		return true
	})
}

func (c *indexCheck) rows() error {
	return c.each(prefixRow, func(key, value []byte) error {
		o, keyErr := decodeRowKey(key)
		r, rowErr := decodeRow(value)
		if err := errors.Join(keyErr, rowErr); err != nil {
			return err
		}
		if c.has(r.id) || r.id >= c.store.applier.state.nextID {
			return corrupt("object %s has the id %d, which is another's or was never issued", o, r.id)
		}
		c.ids[r.id/64] |= 1 << (r.id % 64)
		return nil
	})
}

func (c *indexCheck) extents() error {
	counted := map[int64]tally{}
	var lastID, lastEnd int64
	err := c.each(prefixExtent, func(key, value []byte) error {
		e, ok := decodeExtent(value)
		if !ok || len(key) != 1+8+8 {
			return corrupt("malformed extent %x", key)
		}
		counted[e.segment] = counted[e.segment].plus(tally{e.length, 1})
		id, end := int64(bigEndian.Uint64(key[1:])), int64(bigEndian.Uint64(key[9:]))
		overlaps := id == lastID && end-e.length < lastEnd
		lastID, lastEnd = id, end
		switch _, owned, err := lookUp(c.store.db, ownerKey(e.segment, id, end-1)); {
		case err != nil:
			return err
		case !c.has(id):
			return corrupt("extent %x belongs to no object", key)
		case overlaps:
			return corrupt("extent %x overlaps the one before", key)
		case !owned:
			return corrupt("extent %x has no owner key, so the cleaner cannot find it", key)
		}
		return nil
	})
	if err != nil {
		return err
	}
	recorded := c.store.segments.tallies()
	for number, count := range counted {
		if recorded[number] != count {
			c.report(corrupt("segment %d holds %d live bytes, and is recorded to hold %d", number, count.bytes, recorded[number].bytes))
		}
		delete(recorded, number)
	}
	for number, count := range recorded {
		c.report(corrupt("segment %d holds nothing, and is recorded to hold %d bytes", number, count.bytes))
	}
	return nil
}

func (c *indexCheck) keys() error {
	return c.each(prefixKey, func(key, _ []byte) error {
		if len(key) < spacePrefixBytes || !c.has(int64(bigEndian.Uint64(key[1:]))) {
			return corrupt("key %q belongs to no object", key)
		}
		return nil
	})
}
