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
	segments *segmentTable
	state    applied

	// The rest is about the group in hand.
	batch      *pebble.Batch
	err        error           // The first failure; the batch is then never committed.
	rows       map[string]*row // Rows touched, written once at the end. Id 0 is absent.
	liveChange map[int64]tally // By segment.
	added      unflushed
	scratch    []byte
}

func newApplier(db *pebble.DB, segments *segmentTable, state applied) *applier {
	return &applier{db: db, segments: segments, state: state, rows: map[string]*row{}, liveChange: map[int64]tally{}}
}

// apply makes a synced group visible.
func (a *applier) apply(h header, records []byte) error {
	a.batch, a.added = a.db.NewIndexedBatch(), unflushed{bytes: h.next().offset - h.offset}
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
			a.set(numberKey(prefixLive, number, 0), appendNumbers(a.scratch[:0], live.bytes, live.extents))
		}
	}
	a.state.position = h.next()
	a.set(appliedKey, a.state.encode(a.scratch[:0]))
	a.added.indexBytes = int64(a.batch.Len()) + memtableKeyBytes*int64(a.batch.Count())
	if a.err == nil {
		a.check(indexError(a.batch.Commit(pebble.NoSync)))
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
		a.move(s)
	case OpRemove:
		a.remove(a.row(s.rowKey))
	default:
		r := a.row(s.rowKey)
		if r.id == 0 {
			r.id = a.state.nextID
			a.state.nextID++
		}
		a.applyToObject(s, r)
	}
	return a.err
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
	case OpSetKey:
		r.spaces |= 1 << s.space
		a.set(spaceKey(r.id, s.space, s.key), s.value)
	case OpDeleteKey:
		a.delete(spaceKey(r.id, s.space, s.key))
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
	r, err := lookUpRow(a.db, key)
	a.check(err)
	a.rows[string(key)] = &r
	return &r
}

func (a *applier) remove(r *row) {
	a.punch(r, 0, r.size)
	a.clearKeys(r, Attrs)
	a.clearKeys(r, Omap)
	*r = row{}
}

func (a *applier) write(r *row, offset int64, data extent) {
	if data.length == 0 {
		return
	}
	end := offset + data.length
	a.punch(r, offset, data.length)
	for from := offset; from < end; {
		to := min(end, roundUp(from+1, extentBytes))
		a.setExtent(r.id, to, data.slice(from-offset, to-offset))
		a.set(ownerKey(data.segment, r.id, from), nil)
		from = to
	}
	r.size = max(r.size, end)
}

// punch unmaps a range. No extent lies past an object's size, so appends and
// new objects need no look-up.
func (a *applier) punch(r *row, from, length int64) {
	if from >= r.size {
		return
	}
	to := from + min(length, r.size-from)
	// The iterator does not see what is added to the batch after it is made.
	a.check(withIterator(a.batch, func(iter *pebble.Iterator) error {
		return visitExtents(iter, r.id, from, to, func(start int64, e extent) {
			end := start + e.length
			a.count(e, -1)
			if start < from {
				a.setExtent(r.id, from, e.slice(0, from-start))
			}
			if end > to {
				a.setExtent(r.id, end, e.slice(to-start, e.length))
			} else {
				a.delete(extentKey(r.id, end))
			}
		})
	}))
}

func (a *applier) clearKeys(r *row, space Space) {
	if !r.uses(space) {
		return
	}
	r.spaces &^= 1 << space
	start, end := spaceKey(r.id, space, nil), spaceKey(r.id, space+1, nil)
	deleted := 0
	a.check(withIterator(a.batch, func(iter *pebble.Iterator) error {
		return visitRange(iter, start, end, func(key, _ []byte) bool {
			if deleted++; deleted > maxPointDeletes {
				a.deleteRange(key, end)
				return false
			}
			a.delete(key)
			return true
		})
	}))
}

func (a *applier) setExtent(id, end int64, e extent) {
	a.count(e, 1)
	a.scratch = e.encode(a.scratch[:0])
	a.set(extentKey(id, end), a.scratch)
}

func (a *applier) count(e extent, times int64) {
	a.liveChange[e.segment] = a.liveChange[e.segment].plus(tally{times * e.length, times})
}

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
