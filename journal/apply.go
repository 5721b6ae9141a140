package journal

import (
	"bytes"

	"github.com/cockroachdb/pebble/v2"
)

// maxPointDeletes is the most keys that are cleared one by one. A range
// tombstone slows every read until it is flushed, so it must earn its place.
const maxPointDeletes = 64

// memtableKeyBytes is about what a memtable spends on a key besides its bytes.
const memtableKeyBytes = 48

// applier turns groups into Pebble batches. One goroutine at a time uses it.
type applier struct {
	db       *pebble.DB
	cache    *rowCache
	segments *segmentTable
	state    applied

	// The rest is about the group in hand.
	batch      *pebble.Batch
	err        error           // The first failure; the batch is then never committed.
	rows       map[string]*row // Rows touched, written once at the end. Id 0 is absent.
	liveChange map[int64]tally // By segment.
	added      unflushed
	orphaned   bool // A layer of keys may be left to dissolve.
	moved      bool // The cleaner has moved data.
	scratch    []byte
}

func newApplier(db *pebble.DB, cache *rowCache, segments *segmentTable, state applied) *applier {
	return &applier{db: db, cache: cache, segments: segments, state: state, rows: map[string]*row{}, liveChange: map[int64]tally{}}
}

// apply makes a synced group visible.
func (a *applier) apply(h header, records []byte) error {
	a.batch, a.added = a.db.NewIndexedBatch(), unflushed{bytes: h.next().offset - h.offset}
	a.orphaned, a.moved = false, false
	defer a.batch.Close()
	defer clear(a.rows)
	defer clear(a.liveChange)
	a.check(decodeRecords(h, records, a.applyStep))
	for key, r := range a.rows {
		if r.id == 0 {
			a.delete([]byte(key))
		} else {
			a.set([]byte(key), r.encode(a.scratch[:0]))
		}
	}
	for number, change := range a.liveChange {
		live, err := a.segments.liveAfter(number, change)
		a.check(err)
		if live.bytes == 0 {
			a.delete(numberKey(prefixLive, number, 0))
		} else {
			a.set(numberKey(prefixLive, number, 0), live.encode(a.scratch[:0]))
		}
	}
	a.state.position = h.next()
	a.set(appliedKey, a.state.encode(a.scratch[:0]))
	a.added.indexBytes = int64(a.batch.Len()) + memtableKeyBytes*int64(a.batch.Count())
	if a.err == nil {
		a.check(a.cache.commit(a.rows, a.moved, func() error { return indexError(a.batch.Commit(pebble.NoSync)) }))
	}
	if a.err == nil {
		a.segments.noteApplied(h.segment, a.liveChange)
	}
	return a.err
}

func (a *applier) applyStep(s *step) error {
	switch s.kind {
	case OpPut:
		a.set(metaKey(s.key), s.value)
	case OpDelete:
		a.delete(metaKey(s.key))
	case OpDeleteRange:
		if bytes.Compare(s.key, s.end) < 0 {
			a.deleteRange(metaKey(s.key), metaKey(s.end))
		}
	case opMove:
		a.moved = true
		a.move(s)
	case opOldMove:
		a.moved = true
		a.oldMove(s)
	case opDissolve:
		a.dissolve(layer{s.id, s.space}, dissolvedKeys, dissolvedKeyBytes)
	case OpRemove:
		a.remove(a.row(s.rowKey))
	default:
		r := a.row(s.rowKey)
		if r.id == 0 {
			r.id = a.newID()
		}
		a.applyToObject(s, r)
	}
	return a.err
}

func (a *applier) newID() int64 {
	a.state.nextID++
	return a.state.nextID - 1
}

func (a *applier) applyToObject(s *step, r *row) {
	switch s.kind {
	case OpSetInfo:
		r.info = s.value
	case OpWrite:
		a.write(r, s.offset, s.data)
	case OpZero:
		a.punch(r, s.offset, s.length)
	case OpTruncate:
		a.punch(r, s.offset, r.size)
		r.size = s.offset
	case OpSetKey, OpDeleteKey:
		a.changeKey(r, s.space, s.key, s.value, s.kind == OpSetKey)
	case OpClone, OpCloneRange, OpCloneKey, OpCloneKeys, OpCloneInfo:
		a.applyClone(s, r)
	case OpClearKeys:
		a.clearKeys(r, s.space)
	case OpPromote:
		current := a.row(currentRowKey(s.rowKey))
		a.remove(current)
		*current, *r = *r, row{}
	}
}

func (a *applier) row(key []byte) *row {
	if r, ok := a.rows[string(key)]; ok {
		return r
	}
	r, found, _ := a.cache.get(key)
	if !found {
		moves := r.moves
		var err error
		r, err = lookUpRow(a.db, key)
		a.check(err)
		r.moves = moves
	}
	a.rows[string(key)] = &r
	return &r
}

func (a *applier) remove(r *row) {
	a.punch(r, 0, r.size)
	a.clearKeys(r, Attrs)
	a.clearKeys(r, Omap)
	if r.family != 0 {
		a.delete(familyKey(r.family, r.id))
	}
	*r = row{details: details{moves: r.moves}}
}

func (a *applier) write(r *row, offset int64, data extent) {
	if data.length == 0 {
		return
	}
	a.punch(r, offset, data.length)
	a.place(r.id, offset, data)
	if r.forgetExtents(); r.size == 0 && offset+data.length <= extentBytes {
		data.sums = bytes.Clone(data.sums)
		r.extents, r.hasExtents = []placedExtent{{offset, data}}, true
	}
	a.count(data.segment, tally{bytes: data.length})
	r.size = max(r.size, offset+data.length)
}

// place maps a hole to some data. The caller accounts for its bytes.
func (a *applier) place(id, offset int64, data extent) {
	for from, end := offset, offset+data.length; from < end; {
		to := min(end, roundUp(from+1, extentBytes))
		a.setExtent(id, to, data.slice(from-offset, to-offset))
		a.set(ownerKey(data.segment, id, from), nil)
		from = to
	}
}

// punch unmaps a range. No extent lies past an object's size, so appends and
// new objects need no look-up.
func (a *applier) punch(r *row, from, length int64) {
	if from >= r.size || length == 0 {
		return
	}
	to := from + min(length, r.size-from)
	r.forgetExtents()
	a.view(func(iter *pebble.Iterator) error {
		var left []claim
		err := visitExtents(iter, r.id, from, to, func(start int64, e extent) {
			end := start + e.length
			if r.family != 0 && from <= start && end <= to {
				left = append(left, claimOf(start, e))
			}
			a.count(e.segment, tally{extents: -1})
			a.release(e.slice(max(from, start)-start, min(to, end)-start))
			if start < from {
				a.setExtent(r.id, from, e.slice(0, from-start))
			}
			if end > to {
				a.setExtent(r.id, end, e.slice(to-start, e.length))
			} else {
				a.delete(extentKey(r.id, end))
			}
		})
		if err != nil || len(left) == 0 {
			return err
		}
		return a.disown(iter, r, Range{from, to - from}, left)
	})
}

func (a *applier) deleteEntries(id int64, space Space) {
	start, end := spaceKey(id, space, nil), spaceKey(id, space+1, nil)
	deleted := 0
	a.view(func(iter *pebble.Iterator) error {
		return visitRange(iter, start, end, func(key, _ []byte) bool {
			if deleted++; deleted > maxPointDeletes {
				a.deleteRange(key, end)
				return false
			}
			a.delete(key)
			return true
		})
	})
}

func (a *applier) setExtent(id, end int64, e extent) {
	a.count(e.segment, tally{extents: 1})
	a.scratch = e.encode(a.scratch[:0])
	a.set(extentKey(id, end), a.scratch)
}

func (a *applier) count(segment int64, change tally) {
	a.liveChange[segment] = a.liveChange[segment].plus(change)
}

// view shows the batch so far. The iterator does not see what is added after it is made.
func (a *applier) view(use func(*pebble.Iterator) error) { a.check(withIterator(a.batch, use)) }

func (a *applier) get(key []byte) ([]byte, bool, error) { return lookUp(a.batch, key) }

func (a *applier) set(key, value []byte) { a.check(a.batch.Set(key, value, nil)) }

func (a *applier) delete(key []byte) { a.check(a.batch.Delete(key, nil)) }

func (a *applier) deleteRange(start, end []byte) {
	a.added.tombstones++
	a.check(a.batch.DeleteRange(start, end, nil))
}

func (a *applier) check(err error) {
	if a.err == nil {
		a.err = err
	}
}
