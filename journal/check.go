package journal

import (
	"cmp"
	"errors"
	"maps"
	"slices"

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
		if err := s.checkTables(report); err != nil {
			report(err)
		}
		s.checkKeys(iter, report)
		return nil
	})
}

func (s *Store) checkKeys(iter *pebble.Iterator, report func(error)) {
	c := indexCheck{store: s, iter: iter, report: report, ids: idSet{}, layers: [2]idSet{{}, {}}, families: map[int64]int64{}}
	// Each step compares with what the one before has gathered.
	for _, step := range []func() error{c.rows, c.extents, c.members, c.links, c.keys} {
		if err := step(); err != nil {
			report(err)
			return
		}
	}
}

type indexCheck struct {
	store    *Store
	iter     *pebble.Iterator
	report   func(error)
	ids      idSet           // Of the objects.
	layers   [2]idSet        // For each space, of the objects' layers and the orphans.
	families map[int64]int64 // By the id of each object that has shared.
}

type idSet map[int64]uint64

func (s idSet) has(id int64) bool { return s[id/64]&(1<<(uint64(id)%64)) != 0 }

func (s idSet) add(id int64) { s[id/64] |= 1 << (uint64(id) % 64) }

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
		if c.ids.has(r.id) || r.id >= c.store.applier.state.nextID {
			return corrupt("object %s has the id %d, which is another's or was never issued", o, r.id)
		}
		if c.ids.add(r.id); r.family != 0 {
			c.families[r.id] = r.family
		}
		for space, ids := range c.layers {
			if l := r.layer(Space(space)); ids.has(l.id) {
				return corrupt("object %s has another's keys", o)
			}
			ids.add(r.layer(Space(space)).id)
		}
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
		counted[e.segment] = counted[e.segment].plus(tally{bytes: e.length, extents: 1})
		id, end := int64(bigEndian.Uint64(key[1:])), int64(bigEndian.Uint64(key[9:]))
		overlaps := id == lastID && end-e.length < lastEnd
		lastID, lastEnd = id, end
		switch _, owned, err := lookUp(c.store.db, ownerKey(e.segment, id, end-1)); {
		case err != nil:
			return err
		case !c.ids.has(id):
			return corrupt("extent %x belongs to no object", key)
		case overlaps:
			return corrupt("extent %x overlaps the one before", key)
		case !owned:
			return corrupt("extent %x has no owner key, so the cleaner cannot find it", key)
		}
		return nil
	})
	if err == nil {
		err = c.shares(counted)
	}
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
		if len(key) < spacePrefixBytes || !c.layers[Space(key[9])%deletions].has(int64(bigEndian.Uint64(key[1:]))) {
			return corrupt("key %q belongs to no object", key)
		}
		return nil
	})
}

// shares takes what is shared out of the live bytes that were counted for each holder.
func (c *indexCheck) shares(counted map[int64]tally) error {
	return c.each(prefixShare, func(key, value []byte) error {
		s, err := decodeShare(key, value)
		if err == nil {
			segment, others := int64(bigEndian.Uint64(key[1:])), s.Length*s.others
			counted[segment] = counted[segment].plus(tally{bytes: -others, shared: others})
		}
		return err
	})
}

// members goes through the families, and compares the shares of each with what its extents point at.
func (c *indexCheck) members() error {
	members := map[int64][]int64{}
	err := c.each(prefixFamily, func(key, _ []byte) error {
		if len(key) != 1+8+8 {
			return corrupt("malformed family key %x", key)
		}
		family, id := int64(bigEndian.Uint64(key[1:])), int64(bigEndian.Uint64(key[9:]))
		if c.families[id] != family {
			return corrupt("family %x lists the id %d, which is not in it", family, id)
		}
		delete(c.families, id)
		members[family] = append(members[family], id)
		return nil
	})
	for id := range c.families {
		c.report(corrupt("the object with the id %d is not listed in its family, so the cleaner would copy it apart", id))
	}
	for family, ids := range members {
		if err == nil {
			err = c.holders(family, ids)
		}
	}
	return err
}

func (c *indexCheck) holders(family int64, ids []int64) error {
	type place struct{ segment, offset int64 }
	// At each place, how many more extents point at the next byte than at the last.
	rise := map[place]int64{}
	for _, id := range ids {
		err := visitExtents(c.iter, id, 0, MaxObjectBytes, func(_ int64, e extent) {
			rise[place{e.segment, e.run().Offset}]++
			rise[place{e.segment, e.run().end()}]--
		})
		if err != nil {
			return err
		}
	}
	places := slices.SortedFunc(maps.Keys(rise), func(a, b place) int {
		return cmp.Or(cmp.Compare(a.segment, b.segment), cmp.Compare(a.offset, b.offset))
	})
	var holders int64
	for i, at := range places {
		if holders += rise[at]; holders == 0 {
			continue
		}
		run := Range{at.offset, places[i+1].offset - at.offset}
		shares, err := listShares(c.iter, at.segment, run)
		if err != nil {
			return err
		}
		var agreed int64
		for _, s := range shares {
			if s.others == holders-1 && s.family == family {
				agreed += min(s.end(), run.end()) - max(s.Offset, run.Offset)
			}
		}
		if agreed != run.Length && (holders > 1 || len(shares) > 0) {
			c.report(corrupt("the %d bytes at %d in segment %d have %d holders, and are recorded otherwise", run.Length, run.Offset, at.segment, holders))
		}
	}
	return nil
}

func (c *indexCheck) links() error {
	get := func(key []byte) ([]byte, bool, error) { return lookUp(c.store.db, key) }
	return c.each(prefixLink, func(key, value []byte) error {
		l, keyErr := decodeLayerKey(key)
		place, linkErr := decodeLink(value)
		if err := errors.Join(keyErr, linkErr); err != nil {
			return err
		}
		base, baseErr := l.at(place.base).link(get)
		dependent, dependentErr := l.at(place.dependent).link(get)
		_, listed, err := get(layerKey(prefixOrphan, l))
		owned := c.layers[l.space].has(l.id)
		c.layers[l.space].add(l.id)
		switch err = errors.Join(err, baseErr, dependentErr); {
		case err != nil:
			return err
		case place.base != 0 && base.dependent != l.id, place.dependent != 0 && dependent.base != l.id:
			return corrupt("the chain of keys is broken at layer %d", l.id)
		case place.orphan == owned, place.orphan != listed, place.orphan && place.dependent == 0:
			return corrupt("layer %d of keys is wrongly recorded as an orphan, or as none", l.id)
		}
		return nil
	})
}
