package sim

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"slices"

	"shoal/journal"
	"shoal/pg"
)

// disk holds what a store has synced. It is a pg.Store.
type disk struct {
	objects map[journal.Object]*stored
	// records is sorted by key.
	records []record
	// failRead, if set, says whether the next read of data fails.
	failRead func() bool
	// harmed holds the objects of which it has ever had bad bytes.
	harmed map[string]bool
	writes int
}

type record struct{ key, value []byte }

type stored struct {
	info []byte
	data []byte
	// written is false where data is a hole.
	written []bool
	// origin numbers the write that each byte came from. Bytes with the same origin and offset are shared.
	origin []int
	// rotten is true where data fails its checksum.
	rotten []bool
	keys   [2]map[string][]byte
}

func newDisk() *disk { return &disk{objects: map[journal.Object]*stored{}, harmed: map[string]bool{}} }

func (s *stored) resize(size int) {
	added := max(0, size-len(s.data))
	s.data, s.written = append(s.data, make([]byte, added)...)[:size], append(s.written, make([]bool, added)...)[:size]
	s.rotten, s.origin = append(s.rotten, make([]bool, added)...)[:size], append(s.origin, make([]int, added)...)[:size]
}

func (s *stored) String() string { return fmt.Sprintf("%x %q %q", s.info, s.data, s.keys) }

func (d *disk) find(key []byte) (int, bool) {
	return slices.BinarySearchFunc(d.records, key, func(r record, key []byte) int { return bytes.Compare(r.key, key) })
}

func (d *disk) apply(txn *journal.Txn) {
	for _, op := range txn.Ops {
		switch op.Kind {
		case journal.OpPut:
			if index, found := d.find(op.Key); found {
				d.records[index].value = op.Data
			} else {
				d.records = slices.Insert(d.records, index, record{op.Key, op.Data})
			}
		case journal.OpDelete:
			if index, found := d.find(op.Key); found {
				d.records = slices.Delete(d.records, index, index+1)
			}
		case journal.OpDeleteRange:
			start, _ := d.find(op.Key)
			end, _ := d.find(op.End)
			d.records = slices.Delete(d.records, start, max(start, end))
		case journal.OpRemove:
			delete(d.objects, op.Object)
		default:
			d.change(op)
		}
	}
}

func (d *disk) change(op journal.Op) {
	s := d.objects[op.Object]
	if s == nil {
		s = &stored{keys: [2]map[string][]byte{{}, {}}}
		d.objects[op.Object] = s
	}
	switch offset := int(op.Offset); op.Kind {
	case journal.OpSetInfo:
		s.info = op.Data
	case journal.OpWrite:
		if d.writes++; len(op.Data) > 0 {
			s.resize(max(len(s.data), offset+len(op.Data)))
		}
		for index, value := range op.Data {
			s.data[offset+index], s.written[offset+index], s.rotten[offset+index], s.origin[offset+index] = value, true, false, d.writes
		}
	case journal.OpZero:
		for index := offset; index < min(offset+int(op.Length), len(s.data)); index++ {
			s.data[index], s.written[index], s.rotten[index], s.origin[index] = 0, false, false, 0
		}
	case journal.OpTruncate:
		s.resize(offset)
	case journal.OpSetKey:
		s.keys[op.Space][string(op.Key)] = op.Data
	case journal.OpDeleteKey:
		delete(s.keys[op.Space], string(op.Key))
	case journal.OpClearKeys:
		clear(s.keys[op.Space])
	case journal.OpPromote:
		delete(d.objects, op.Object)
		op.Object.Generation = 0
		d.objects[op.Object] = s
	case journal.OpClone, journal.OpCloneRange, journal.OpCloneKey, journal.OpCloneKeys, journal.OpCloneInfo:
		s.clone(op, d.object(op.Source()))
	default:
		panic(fmt.Sprintf("the simulated disk cannot apply step kind %d", op.Kind))
	}
}

func (s *stored) clone(op journal.Op, from *stored) {
	if s == from {
		panic(fmt.Sprintf("%s is cloned from itself", op.Object))
	}
	switch op.Kind {
	case journal.OpClone:
		*s = stored{info: from.info, keys: [2]map[string][]byte{{}, {}}}
		maps.Copy(s.keys[0], from.keys[0])
		maps.Copy(s.keys[1], from.keys[1])
		s.share(from, 0, len(from.data))
	case journal.OpCloneRange:
		s.share(from, int(op.Offset), int(op.Offset+op.Length))
	case journal.OpCloneInfo:
		s.info = from.info
		s.resize(len(from.data))
	case journal.OpCloneKeys:
		clear(s.keys[op.Space])
		maps.Copy(s.keys[op.Space], from.keys[op.Space])
	case journal.OpCloneKey:
		delete(s.keys[op.Space], string(op.Key))
		if value, found := from.keys[op.Space][string(op.Key)]; found {
			s.keys[op.Space][string(op.Key)] = value
		}
	}
}

func (s *stored) share(from *stored, start, end int) {
	s.resize(max(len(s.data), min(end, len(from.data))))
	for at := start; at < min(end, len(s.data)); at++ {
		if s.data[at], s.written[at], s.rotten[at], s.origin[at] = 0, false, false, 0; at < len(from.data) {
			s.data[at], s.written[at], s.rotten[at], s.origin[at] = from.data[at], from.written[at], from.rotten[at], from.origin[at]
		}
	}
}

// object returns an empty object in place of an absent one.
func (d *disk) object(name journal.Object) *stored {
	if s := d.objects[name]; s != nil {
		return s
	}
	return new(stored)
}

func (d *disk) Stat(name journal.Object) (journal.Stat, bool, error) {
	s := d.object(name)
	return journal.Stat{Size: int64(len(s.data)), Info: s.info}, d.objects[name] != nil, nil
}

func (d *disk) Key(name journal.Object, space journal.Space, key []byte) ([]byte, bool, error) {
	value, found := d.object(name).keys[space][string(key)]
	return value, found, nil
}

func (d *disk) Keys(name journal.Object, space journal.Space, from []byte, visit func(key, value []byte) bool) error {
	keys := d.object(name).keys[space]
	for _, key := range slices.Sorted(maps.Keys(keys)) {
		if key >= string(from) && !visit([]byte(key), keys[key]) {
			break
		}
	}
	return nil
}

func (d *disk) names() []journal.Object {
	return slices.SortedFunc(maps.Keys(d.objects), journal.Object.Compare)
}

func (d *disk) Objects(from journal.Object, visit func(journal.Object, journal.Stat) bool) error {
	var names []journal.Object
	for name := range d.objects {
		if name.Pool == from.Pool && name.Shard == from.Shard && name.Compare(from) >= 0 {
			names = append(names, name)
		}
	}
	slices.SortFunc(names, journal.Object.Compare)
	for _, name := range names {
		if row, _, _ := d.Stat(name); !visit(name, row) {
			break
		}
	}
	return nil
}

func (d *disk) Extents(name journal.Object, offset, length int64) (ranges []journal.Range, _ error) {
	written := d.object(name).written
	return rangesWhere(int(offset), min(int(offset+length), len(written)), func(at int) bool { return written[at] }), nil
}

func rangesWhere(from, to int, holds func(at int) bool) (ranges []journal.Range) {
	for at := from; at < to; at++ {
		switch last := len(ranges) - 1; {
		case !holds(at):
		case last >= 0 && ranges[last].Offset+ranges[last].Length == int64(at):
			ranges[last].Length++
		default:
			ranges = append(ranges, journal.Range{Offset: int64(at), Length: 1})
		}
	}
	return ranges
}

// Shared goes by origins, since nothing here is stored only once.
func (d *disk) Shared(a, b journal.Object) (ranges []journal.Range, _ error) {
	ours, theirs := d.object(a).origin, d.object(b).origin
	return rangesWhere(0, min(len(ours), len(theirs)), func(at int) bool { return ours[at] != 0 && ours[at] == theirs[at] }), nil
}

// KeyDifferences takes any two objects that have a key in common to share the rest.
func (d *disk) KeyDifferences(a, b journal.Object, space journal.Space, _ int) (keys []string, known bool, _ error) {
	ours, theirs := d.object(a).keys[space], d.object(b).keys[space]
	for _, key := range slices.Compact(slices.Sorted(slices.Values(slices.AppendSeq(slices.Collect(maps.Keys(ours)), maps.Keys(theirs))))) {
		one, inOurs := ours[key]
		if other, inTheirs := theirs[key]; inOurs && inTheirs && bytes.Equal(one, other) {
			known = true
		} else {
			keys = append(keys, key)
		}
	}
	return keys, known, nil
}

type reading struct {
	data []byte
	bad  []journal.Range
}

func (r reading) Into(destination []byte) error {
	if copy(destination, r.data); len(r.bad) > 0 {
		return errors.New("simulated bad block")
	}
	return nil
}

func (r reading) Salvage(destination []byte) ([]journal.Range, error) {
	copy(destination, r.data)
	return r.bad, nil
}

func (reading) Close() {}

func (d *disk) Pin(name journal.Object, ranges []journal.Range) (pg.Reading, error) {
	var frozen reading
	s := d.object(name)
	for _, r := range ranges {
		part := make([]byte, r.Length)
		for index := range copy(part, s.data[min(int(r.Offset), len(s.data)):]) {
			if s.rotten[int(r.Offset)+index] {
				frozen.bad = append(frozen.bad, journal.Range{Offset: int64(len(frozen.data) + index), Length: 1})
			}
		}
		frozen.data = append(frozen.data, part...)
	}
	if d.failRead != nil && d.failRead() {
		frozen.bad, d.harmed[name.Name] = []journal.Range{{Length: int64(len(frozen.data))}}, true
	}
	return frozen, nil
}

func (d *disk) used() (bytes int) {
	for _, s := range d.objects {
		bytes += len(s.data)
	}
	return bytes
}

func (d *disk) Get(key []byte) ([]byte, bool, error) {
	if index, found := d.find(key); found {
		return d.records[index].value, true, nil
	}
	return nil, false, nil
}

func (d *disk) Scan(start, end []byte, visit func(key, value []byte) bool) error {
	index, _ := d.find(start)
	for _, r := range d.records[index:] {
		if bytes.Compare(r.key, end) >= 0 || !visit(r.key, r.value) {
			break
		}
	}
	return nil
}
