package journal

import (
	"bytes"
	"container/heap"
	"errors"
	"slices"

	"github.com/cockroachdb/pebble/v2"
)

// cursor walks the values or the deletions of one layer. For one key, the lowest rank decides.
type cursor struct {
	*pebble.Iterator
	rank     int
	deletion bool
}

func (c cursor) key() []byte { return c.Key()[spacePrefixBytes:] }

type cursors []cursor

func (c cursors) Len() int      { return len(c) }
func (c cursors) Swap(i, j int) { c[i], c[j] = c[j], c[i] }
func (c cursors) Less(i, j int) bool {
	order := bytes.Compare(c[i].key(), c[j].key())
	return order < 0 || order == 0 && c[i].rank < c[j].rank
}
func (c *cursors) Push(added any) { *c = append(*c, added.(cursor)) }
func (c *cursors) Pop() any {
	last := (*c)[len(*c)-1]
	*c = (*c)[:len(*c)-1]
	return last
}

// visitKeys visits what a row shows of a space. The iterator must have no bounds.
func (r *row) visitKeys(iter *pebble.Iterator, space Space, from []byte, visit func(key, value []byte) bool) error {
	if r.layers[space] == 0 {
		return visitRange(iter, spaceKey(r.id, space, from), spaceKey(r.id, space+1, nil), func(key, value []byte) bool {
			return visit(key[spacePrefixBytes:], value)
		})
	}
	var open cursors
	defer func() {
		for _, c := range open {
			c.Close()
		}
	}()
	for l := r.layer(space); l.id != 0; {
		place, err := l.link(seeker(iter))
		if err == nil {
			err = open.add(iter, l.id, space, from)
		}
		if err == nil && place.base != 0 {
			err = open.add(iter, l.id, space+deletions, from)
		}
		if err != nil {
			return err
		}
		l = l.at(place.base)
	}
	return open.merge(visit)
}

func (c *cursors) add(view *pebble.Iterator, id int64, space Space, from []byte) error {
	bounds := pebble.IterOptions{LowerBound: spaceKey(id, space, from), UpperBound: spaceKey(id, space+1, nil)}
	iter, err := view.Clone(pebble.CloneOptions{IterOptions: &bounds})
	if err != nil {
		return indexError(err)
	}
	if !iter.First() {
		return indexError(iter.Close())
	}
	heap.Push(c, cursor{iter, len(*c), space >= deletions})
	return nil
}

func (c *cursors) merge(visit func(key, value []byte) bool) error {
	var key []byte
	for len(*c) > 0 {
		first := (*c)[0]
		if key = append(key[:0], first.key()...); !first.deletion {
			if value, err := first.ValueAndErr(); err != nil || !visit(first.key(), value) {
				return indexError(err)
			}
		}
		for len(*c) > 0 && bytes.Equal((*c)[0].key(), key) {
			if (*c)[0].Next() {
				heap.Fix(c, 0)
			} else if err := heap.Pop(c).(cursor).Close(); err != nil {
				return indexError(err)
			}
		}
	}
	return nil
}

// KeyDifferences returns, in order, the keys of a space in which two objects may differ. They are known only
// if the two share that space, and those keys take no more than room bytes.
func (s *Store) KeyDifferences(a, b Object, space Space, room int) (keys []string, known bool, err error) {
	err = s.view(func(iter *pebble.Iterator) error {
		between, err := layersBetween(iter, a, b, space)
		if err == nil && between == nil {
			between, err = layersBetween(iter, b, a, space)
		}
		for _, l := range between {
			for _, kind := range []Space{space, space + deletions} {
				if err == nil && room >= 0 {
					err = visitRange(iter, spaceKey(l.id, kind, nil), spaceKey(l.id, kind+1, nil), func(key, _ []byte) bool {
						keys, room = append(keys, string(key[spacePrefixBytes:])), room-len(key)
						return room >= 0
					})
				}
			}
		}
		known = between != nil && room >= 0 && err == nil
		return err
	})
	if !known {
		return nil, false, err
	}
	slices.Sort(keys)
	return slices.Compact(keys), true, nil
}

// layersBetween returns the layers through which one object sees another's keys, its own first, or nil if it does not.
func layersBetween(iter *pebble.Iterator, upper, lower Object, space Space) (between []layer, _ error) {
	top, topErr := seekRow(iter, upper)
	bottom, bottomErr := seekRow(iter, lower)
	if err := errors.Join(topErr, bottomErr); err != nil || bottom.layers[space] == 0 {
		return nil, err
	}
	for l := (layer{top.layers[space], space}); l.id != 0; {
		if l.id == bottom.layers[space] {
			return between, nil
		}
		place, err := l.link(seeker(iter))
		if err != nil {
			return nil, err
		}
		between, l = append(between, l), l.at(place.base)
	}
	return nil, nil
}
