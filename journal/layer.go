package journal

import (
	"bytes"
	"math"

	"github.com/cockroachdb/pebble/v2"
)

// An object's keys of one space are a layer. A clone of a few keys copies them. A
// clone of many gets an empty layer that is based on the source's, and shows the
// source's keys wherever it has no entry of its own, a value or a deletion:
//
//	oldest clone ---base--> clone ---base--> head
//
// The rule: what a layer shows for a key changes only while its dependent has an entry
// for that key. A change thus first hands the old value to the dependent. A new layer
// goes in between its source and the source's dependent, so layers form a chain, and
// the head, which is read most, stays at the end that needs no second look-up.

const (
	// A clone copies a layer with no base, if it is within both of these.
	copiedKeys     = 64
	copiedKeyBytes = 16 << 10

	// deletions is added to a space to give the one in which a layer's deletions are kept.
	deletions Space = 2
)

type layer struct {
	id    int64
	space Space
}

// link is a layer's place in its chain. It is not stored if it is zero.
type link struct {
	base, dependent int64
	// An orphan has no object, and is kept for its dependent until it has been dissolved.
	orphan bool
}

// getter looks a key of the index up. The value lasts until its next call.
type getter func(key []byte) ([]byte, bool, error)

func seeker(iter *pebble.Iterator) getter {
	return func(key []byte) ([]byte, bool, error) { return seekExactly(iter, key) }
}

func (r *row) layer(space Space) layer {
	if r.layers[space] != 0 {
		return layer{r.layers[space], space}
	}
	return layer{r.id, space}
}

func (l layer) at(id int64) layer { return layer{id, l.space} }

func (l layer) valueKey(key []byte) []byte { return spaceKey(l.id, l.space, key) }

func (l layer) deletionKey(key []byte) []byte { return spaceKey(l.id, l.space+deletions, key) }

func decodeLink(value []byte) (link, error) {
	r := fieldReader{rest: value}
	decoded := link{r.number(math.MaxInt64), r.number(math.MaxInt64), r.number(1) == 1}
	if r.bad {
		return link{}, corrupt("malformed link between layers")
	}
	return decoded, nil
}

func (l layer) link(get getter) (link, error) {
	value, found, err := get(layerKey(prefixLink, l))
	if !found {
		return link{}, err
	}
	return decodeLink(value)
}

// show returns what a layer has for a key, with the help of its bases.
func (l layer) show(get getter, key []byte) ([]byte, bool, error) {
	for {
		if value, found, err := get(l.valueKey(key)); found || err != nil {
			return value, found, err
		}
		place, err := l.link(get)
		if place.base == 0 {
			return nil, false, err
		}
		if _, deleted, err := get(l.deletionKey(key)); deleted || err != nil {
			return nil, false, err
		}
		l = l.at(place.base)
	}
}

func (r *row) key(get getter, space Space, key []byte) ([]byte, bool, error) {
	switch {
	case !r.uses(space):
		return nil, false, nil
	case r.layers[space] == 0:
		return get(spaceKey(r.id, space, key))
	}
	return r.layer(space).show(get, key)
}

func (a *applier) link(l layer) link {
	place, err := l.link(a.get)
	a.check(err)
	return place
}

func (a *applier) editLink(l layer, edit func(*link)) {
	if l.id == 0 {
		return
	}
	place := a.link(l)
	if edit(&place); place == (link{}) {
		a.delete(layerKey(prefixLink, l))
		return
	}
	var orphan int64
	if place.orphan {
		orphan = 1
	}
	a.set(layerKey(prefixLink, l), appendNumbers(a.scratch[:0], place.base, place.dependent, orphan))
}

func (a *applier) has(key []byte) bool {
	_, found, err := a.get(key)
	a.check(err)
	return found
}

// changeKey sets a key if it is to be present, and otherwise deletes it.
func (a *applier) changeKey(r *row, space Space, key, value []byte, present bool) {
	if space == Attrs {
		// In a chain this would leave other entries than a replay does, which starts with nothing cached.
		if old, was, known := r.attr(key); r.layers[space] == 0 && known && was == present && bytes.Equal(old, value) {
			return
		}
		r.noteAttr(key, value, present)
	}
	l := r.layer(space)
	if r.layers[space] != 0 {
		a.keepChain(l, key, present)
	}
	if present {
		r.spaces |= 1 << space
		a.set(l.valueKey(key), value)
	} else {
		a.delete(l.valueKey(key))
	}
}

// keepChain prepares a layer's neighbours for a change. It keeps only those deletions that
// hide something, so keys that come and go leave nothing behind.
func (a *applier) keepChain(l layer, key []byte, present bool) {
	place := a.link(l)
	if dependent := l.at(place.dependent); dependent.id != 0 && !a.has(dependent.valueKey(key)) {
		old, was, err := l.show(a.get, key)
		a.check(err)
		switch shown := was && !a.has(dependent.deletionKey(key)); {
		case shown:
			a.set(dependent.valueKey(key), old)
		case present && !was:
			a.set(dependent.deletionKey(key), nil)
		case !present && was:
			a.delete(dependent.deletionKey(key))
		}
	}
	if place.base != 0 && !present {
		_, below, err := l.at(place.base).show(a.get, key)
		if a.check(err); below {
			a.set(l.deletionKey(key), nil)
		}
	}
}

type entry struct{ key, value []byte }

// entries returns the first entries under a layer's id in one space, and whether there are more.
func (a *applier) entries(id int64, space Space, limit, room int) (first []entry, more bool) {
	a.view(func(iter *pebble.Iterator) error {
		return visitRange(iter, spaceKey(id, space, nil), spaceKey(id, space+1, nil), func(key, value []byte) bool {
			if more = len(first) == limit || room <= 0; !more {
				room -= len(key) + len(value)
				first = append(first, entry{bytes.Clone(key[spacePrefixBytes:]), bytes.Clone(value)})
			}
			return !more
		})
	})
	return first, more
}

// cloneKeys gives a row with no keys those of another.
func (a *applier) cloneKeys(to, from *row, space Space) {
	if !from.uses(space) {
		return
	}
	if to.spaces |= 1 << space; space == Attrs {
		to.attrs, to.hasAttrs, to.manyAttrs = from.attrs, from.hasAttrs, from.manyAttrs
	}
	source, added := from.layer(space), to.layer(space)
	place := a.link(source)
	if few, more := a.entries(source.id, space, copiedKeys, copiedKeyBytes); place.base == 0 && !more {
		for _, e := range few {
			a.set(added.valueKey(e.key), e.value)
		}
		return
	}
	to.layers[space], from.layers[space] = added.id, source.id
	a.editLink(source.at(place.dependent), func(l *link) { l.base = added.id })
	a.editLink(added, func(l *link) { l.base, l.dependent = source.id, place.dependent })
	a.editLink(source, func(l *link) { l.dependent = added.id })
}

// clearKeys leaves a row that had a layer in a chain with a new one.
func (a *applier) clearKeys(r *row, space Space) {
	switch {
	case !r.uses(space):
	case r.layers[space] == 0 && space == Attrs && r.hasAttrs:
		for _, e := range r.attrs {
			a.delete(spaceKey(r.id, Attrs, e.key))
		}
	case r.layers[space] == 0:
		a.deleteEntries(r.id, space)
	default:
		a.abandon(r.layer(space))
		r.layers[space] = a.newID()
	}
	if r.spaces &^= 1 << space; space == Attrs {
		r.forgetAttrs()
	}
}
