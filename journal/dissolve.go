package journal

import (
	"math"

	"github.com/cockroachdb/pebble/v2"
)

// opDissolve is the cleaner's step that hands some of an orphan's entries to its dependent.
// It changes nothing that any object shows, so it is right at any time.
//
//	| kind | layer id | space |
const opDissolve OpKind = 130

// The limits on one such step. A layer that is abandoned gets a smaller one at once.
const (
	dissolvedKeys     = 2048
	dissolvedKeyBytes = 512 << 10
)

// abandon gives up a layer whose object has gone, or has been cleared.
func (a *applier) abandon(l layer) {
	place := a.link(l)
	if place.dependent != 0 {
		a.editLink(l, func(place *link) { place.orphan = true })
		a.set(layerKey(prefixOrphan, l), nil)
		a.dissolve(l, copiedKeys, copiedKeyBytes)
		a.orphaned = true
		return
	}
	// Orphans that were kept only for this layer go with it.
	for a.drop(l); place.base != 0 && a.err == nil; a.drop(l) {
		l = l.at(place.base)
		if place = a.link(l); !place.orphan {
			a.editLink(l, func(place *link) { place.dependent = 0 })
			return
		}
	}
}

func (a *applier) drop(l layer) {
	a.deleteEntries(l.id, l.space)
	a.deleteEntries(l.id, l.space+deletions)
	a.delete(layerKey(prefixLink, l))
	a.delete(layerKey(prefixOrphan, l))
}

// dissolve takes an orphan out of its chain once it has no entries left.
func (a *applier) dissolve(l layer, limit, room int) {
	place := a.link(l)
	if !place.orphan {
		return
	}
	dependent := l.at(place.dependent)
	// A value hides a deletion of the same key, so the values go first.
	for _, space := range []Space{l.space, l.space + deletions} {
		first, more := a.entries(l.id, space, limit, room)
		for _, e := range first {
			switch deleted := a.has(dependent.deletionKey(e.key)); {
			case deleted && place.base == 0:
				a.delete(dependent.deletionKey(e.key))
			case !deleted && !a.has(dependent.valueKey(e.key)):
				a.set(spaceKey(dependent.id, space, e.key), e.value)
			}
			if len(first) <= maxPointDeletes {
				a.delete(spaceKey(l.id, space, e.key))
			}
		}
		if len(first) > maxPointDeletes {
			a.deleteRange(spaceKey(l.id, space, nil), append(spaceKey(l.id, space, first[len(first)-1].key), 0))
		}
		if more {
			return
		}
	}
	a.editLink(dependent, func(neighbour *link) { neighbour.base = place.base })
	a.editLink(l.at(place.base), func(neighbour *link) { neighbour.dependent = place.dependent })
	a.drop(l)
}

func (s *step) decodeDissolve(r *fieldReader) {
	s.id, s.space = r.number(math.MaxInt64), Space(r.number(int64(Omap)))
}

// dissolveSome takes one step, and tells whether there was one to take. It waits for room,
// since the entries are on the disk twice until the index has been compacted.
func (s *Store) dissolveSome() (bool, error) {
	s.mu.Lock()
	roomy := s.budgetLocked().slack > dissolvedKeyBytes
	s.mu.Unlock()
	if !roomy {
		return false, nil
	}
	var record []byte
	err := s.view(func(iter *pebble.Iterator) error {
		return visitRange(iter, []byte{prefixOrphan}, []byte{prefixOrphan + 1}, func(key, _ []byte) bool {
			if l, err := decodeLayerKey(key); err == nil {
				record = appendNumbers([]byte{byte(opDissolve)}, l.id, int64(l.space))
			}
			return record == nil
		})
	})
	if record == nil || err != nil {
		return false, err
	}
	return true, s.commitOwn(submission{steps: record, size: footprint{records: int64(len(record)) + 1}})
}
