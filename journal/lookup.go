package journal

import (
	"bytes"
	"errors"
	"math"

	"github.com/cockroachdb/pebble/v2"
)

// Each read sees the store as it was between two groups. The keys and values
// given to a visit function last only for that call; it returns false to stop,
// and may itself read and submit.

// beginRead keeps the store open until s.reads.Done.
func (s *Store) beginRead() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if err := s.stoppedLocked(); err != nil {
		return err
	}
	s.reads.Add(1)
	return nil
}

func (s *Store) view(use func(*pebble.Iterator) error) error {
	if err := s.beginRead(); err != nil {
		return err
	}
	defer s.reads.Done()
	return withIterator(s.db, use)
}

// viewObject calls use only if the object exists.
func (s *Store) viewObject(o Object, use func(*pebble.Iterator, row) error) error {
	key := rowKey(o)
	cached, found, turn := s.cache.get(key)
	return s.view(func(iter *pebble.Iterator) error {
		r, err := s.rowIn(iter, key, cached, found, turn)
		if r.id == 0 {
			return err
		}
		return use(iter, r)
	})
}

// seekRow returns a row with id 0 if the object is absent.
func seekRow(iter *pebble.Iterator, o Object) (row, error) { return seekRowKey(iter, rowKey(o)) }

func seekRowKey(iter *pebble.Iterator, key []byte) (row, error) {
	value, found, err := seekExactly(iter, key)
	if !found {
		return row{}, err
	}
	return decodeRow(value)
}

// seekExactly can use the bloom filters, since a key is its own prefix.
func seekExactly(iter *pebble.Iterator, key []byte) ([]byte, bool, error) {
	if !iter.SeekPrefixGE(key) {
		return nil, false, indexError(iter.Error())
	}
	value, err := iter.ValueAndErr()
	return value, err == nil, indexError(err)
}

// Stat returns an object's row and whether it exists.
func (s *Store) Stat(o Object) (Stat, bool, error) {
	r, err := s.cachedRow(o, nil)
	return Stat{Size: r.size, Info: append([]byte(nil), r.info...)}, r.id != 0, err
}

// Key returns a copy of the value of one of an object's keys.
func (s *Store) Key(o Object, space Space, key []byte) (value []byte, found bool, err error) {
	if space == Attrs {
		r, err := s.cachedRow(o, withAttrs)
		if value, found, known := r.attr(key); known || err != nil {
			return bytes.Clone(value), found, err
		}
	}
	err = s.viewObject(o, func(iter *pebble.Iterator, r row) (err error) {
		value, found, err = r.key(seeker(iter), space, key)
		value = bytes.Clone(value)
		return err
	})
	return value, found, err
}

// Keys visits an object's keys in order, starting at from. The slices last only
// for the visit.
func (s *Store) Keys(o Object, space Space, from []byte, visit func(key, value []byte) bool) error {
	return s.viewObject(o, func(iter *pebble.Iterator, r row) error {
		if !r.uses(space) {
			return nil
		}
		return r.visitKeys(iter, space, from, visit)
	})
}

// Objects visits in order the objects of from's pool and shard, starting at
// from, with all their snapshots and generations. The visitor may keep what it gets.
func (s *Store) Objects(from Object, visit func(Object, Stat) bool) error {
	start := rowKey(from)
	return s.visitRows(start, prefixEnd(start[:shardPrefixBytes]), visit)
}

func (s *Store) visitRows(start, end []byte, visit func(Object, Stat) bool) error {
	var damage error
	err := s.view(func(iter *pebble.Iterator) error {
		return visitRange(iter, start, end, func(key, value []byte) bool {
			o, keyErr := decodeRowKey(key)
			r, rowErr := decodeRow(value)
			damage = errors.Join(keyErr, rowErr)
			return damage == nil && visit(o, Stat{Size: r.size, Info: r.info})
		})
	})
	return errors.Join(err, damage)
}

// Get returns a copy of the value of a metadata key.
func (s *Store) Get(key []byte) ([]byte, bool, error) {
	if err := s.beginRead(); err != nil {
		return nil, false, err
	}
	defer s.reads.Done()
	return lookUp(s.db, metaKey(key))
}

// Scan visits in order the metadata keys from start up to but not including end.
// An empty end means no end. The slices last only for the visit.
func (s *Store) Scan(start, end []byte, visit func(key, value []byte) bool) error {
	lower, upper := metaKey(start), metaKey(end)
	if len(end) == 0 {
		upper = prefixEnd(upper)
	}
	return s.view(func(iter *pebble.Iterator) error {
		if bytes.Compare(lower, upper) >= 0 {
			return nil
		}
		return visitRange(iter, lower, upper, func(key, value []byte) bool { return visit(key[1:], value) })
	})
}

// Extents returns the parts of a range that are not holes, in order, with
// neighbours joined. An absent object has none.
func (s *Store) Extents(o Object, offset, length int64) ([]Range, error) {
	if offset < 0 || length < 0 {
		return nil, invalid("negative offset or length")
	}
	var ranges []Range
	err := s.viewObject(o, func(iter *pebble.Iterator, r row) error {
		within := Range{offset, min(length, math.MaxInt64-offset)}
		return visitParts(iter, r, within, func(start int64, e extent) {
			ranges = appendJoined(ranges, Range{start, e.length})
		})
	})
	return ranges, err
}

// visitParts is visitExtents with each extent trimmed to the range.
func visitParts(iter *pebble.Iterator, r row, within Range, visit func(start int64, e extent)) error {
	from, to := within.Offset, min(within.end(), r.size)
	return visitExtents(iter, r.id, from, to, func(start int64, e extent) {
		visit(max(start, from), e.slice(max(from-start, 0), min(to-start, e.length)))
	})
}
