package journal

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sync/errgroup"
)

type modelObject struct {
	data, mapped []byte // mapped is 1 where data is not a hole.
	// origin numbers the write that each byte came from. Bytes with the same origin and offset are stored once.
	origin []uint32
	info   []byte
	keys   [2]map[string]string
}

func (m *modelObject) resize(size int64) {
	grow := make([]byte, max(0, size-int64(len(m.data))))
	m.data, m.mapped = append(m.data, grow...)[:size], append(m.mapped, grow...)[:size]
	m.origin = append(m.origin, make([]uint32, len(grow))...)[:size]
}

func (m *modelObject) zero(offset, length int64) {
	from, to := min(offset, int64(len(m.data))), min(offset+length, int64(len(m.data)))
	clear(m.data[from:to])
	clear(m.mapped[from:to])
	clear(m.origin[from:to])
}

func (m *modelObject) clone(op Op, from *modelObject) {
	size := int64(len(from.data))
	switch op.Kind {
	case OpClone:
		*m = modelObject{info: from.info, keys: [2]map[string]string{{}, {}}}
		maps.Copy(m.keys[Attrs], from.keys[Attrs])
		maps.Copy(m.keys[Omap], from.keys[Omap])
		m.clone(Op{Kind: OpCloneRange, Length: size}, from)
	case OpCloneRange:
		m.zero(op.Offset, op.Length)
		end := min(op.Offset+op.Length, size)
		if m.resize(max(int64(len(m.data)), end)); op.Offset < end {
			copy(m.data[op.Offset:], from.data[op.Offset:end])
			copy(m.mapped[op.Offset:], from.mapped[op.Offset:end])
			copy(m.origin[op.Offset:], from.origin[op.Offset:end])
		}
	case OpCloneInfo:
		m.info = from.info
		m.resize(size)
	case OpCloneKeys:
		clear(m.keys[op.Space])
		maps.Copy(m.keys[op.Space], from.keys[op.Space])
	case OpCloneKey:
		delete(m.keys[op.Space], string(op.Key))
		if value, found := from.keys[op.Space][string(op.Key)]; found {
			m.keys[op.Space][string(op.Key)] = value
		}
	}
}

// model is what a store should hold after some transactions.
type model struct {
	objects map[Object]*modelObject
	meta    map[string]string
	writes  uint32
}

func modelOf(txns ...*Txn) *model {
	m := &model{objects: map[Object]*modelObject{}, meta: map[string]string{}}
	for _, txn := range txns {
		m.apply(txn)
	}
	return m
}

func (m *model) apply(txn *Txn) {
	for _, op := range txn.Ops {
		switch op.Kind {
		case OpPut:
			m.meta[string(op.Key)] = string(op.Data)
		case OpDelete:
			delete(m.meta, string(op.Key))
		case OpDeleteRange:
			maps.DeleteFunc(m.meta, func(key, _ string) bool { return key >= string(op.Key) && key < string(op.End) })
		default:
			m.applyToObject(op)
		}
	}
}

func (m *model) applyToObject(op Op) {
	o := m.objects[op.Object]
	if o == nil {
		o = &modelObject{keys: [2]map[string]string{{}, {}}}
		m.objects[op.Object] = o
	}
	size := int64(len(o.data))
	switch op.Kind {
	case OpSetInfo:
		o.info = op.Data
	case OpWrite:
		if op.Length > 0 {
			o.resize(max(size, op.Offset+op.Length))
			copy(o.data[op.Offset:], op.Data)
			copy(o.mapped[op.Offset:], bytes.Repeat([]byte{1}, len(op.Data)))
			m.writes++
			copy(o.origin[op.Offset:], slices.Repeat([]uint32{m.writes}, len(op.Data)))
		}
	case OpZero:
		o.zero(op.Offset, op.Length)
	case OpClone, OpCloneRange, OpCloneInfo, OpCloneKey, OpCloneKeys:
		o.clone(op, cmp.Or(m.objects[op.Source()], &modelObject{}))
	case OpTruncate:
		o.resize(op.Offset)
	case OpRemove:
		delete(m.objects, op.Object)
	case OpSetKey:
		o.keys[op.Space][string(op.Key)] = string(op.Data)
	case OpDeleteKey:
		delete(o.keys[op.Space], string(op.Key))
	case OpClearKeys:
		clear(o.keys[op.Space])
	case OpPromote:
		delete(m.objects, op.Object)
		op.Object.Generation = 0
		m.objects[op.Object] = o
	}
}

// check compares everything that can be read from s with the model.
func (m *model) check(t testing.TB, s *Store) {
	t.Helper()
	var listed []Object
	must(t, s.Objects(Object{Pool: 1, Shard: -1}, func(o Object, _ Stat) bool {
		listed = append(listed, o)
		return true
	}))
	if want := slices.SortedFunc(maps.Keys(m.objects), Object.Compare); !slices.Equal(listed, want) {
		t.Fatalf("objects are %v, want %v", listed, want)
	}
	var live int64
	for i, o := range listed {
		want := m.objects[o]
		want.check(t, s, o)
		own := bytes.Clone(want.mapped)
		for _, earlier := range listed[:i] {
			if earlier.Name != o.Name {
				continue
			}
			shared := want.sharedWith(m.objects[earlier])
			if got, err := s.Shared(o, earlier); err != nil || !slices.Equal(got, shared) {
				t.Fatalf("%v and %v share %v, %v; want %v", o, earlier, got, err, shared)
			}
			for _, r := range shared {
				clear(own[r.Offset:r.end()])
			}
		}
		live += int64(bytes.Count(own, []byte{1}))
	}
	if got := s.Usage().Live; got != live {
		t.Fatalf("%d live bytes, want %d", got, live)
	}
	checkKeys(t, m.meta, s.Get, func(visit func(key, value []byte) bool) error { return s.Scan(nil, nil, visit) })
}

func (m *modelObject) sharedWith(other *modelObject) (shared []Range) {
	for at, origin := range m.origin[:min(len(m.origin), len(other.origin))] {
		if origin != 0 && origin == other.origin[at] {
			shared = appendJoined(shared, Range{int64(at), 1})
		}
	}
	return shared
}

func (m *modelObject) check(t testing.TB, s *Store, o Object) {
	t.Helper()
	stat, found, err := s.Stat(o)
	if err != nil || !found || stat.Size != int64(len(m.data)) || !bytes.Equal(stat.Info, m.info) {
		t.Fatalf("%v: stat is %v, %v, %v; want size %d and info %v", o, stat, found, err, len(m.data), m.info)
	}
	if !bytes.Equal(read(t, s, o, Range{0, stat.Size}), m.data) {
		t.Fatalf("%v: wrong data", o)
	}
	ranges, err := s.Extents(o, 0, MaxObjectBytes)
	must(t, err)
	mapped := make([]byte, stat.Size)
	for i, r := range ranges {
		if i > 0 && ranges[i-1].end() >= r.Offset {
			t.Fatalf("%v: extents %v are not apart", o, ranges)
		}
		copy(mapped[r.Offset:r.end()], bytes.Repeat([]byte{1}, int(r.Length)))
	}
	if !bytes.Equal(mapped, m.mapped) {
		t.Fatalf("%v: wrong extents %v", o, ranges)
	}
	for _, space := range []Space{Attrs, Omap} {
		checkKeys(t, m.keys[space],
			func(key []byte) ([]byte, bool, error) { return s.Key(o, space, key) },
			func(visit func(key, value []byte) bool) error { return s.Keys(o, space, nil, visit) })
	}
}

func checkKeys(t testing.TB, want map[string]string, get func([]byte) ([]byte, bool, error), scan func(func(key, value []byte) bool) error) {
	t.Helper()
	got := map[string]string{}
	var order []string
	must(t, scan(func(key, value []byte) bool {
		got[string(key)], order = string(value), append(order, string(key))
		return true
	}))
	if !maps.Equal(got, want) || !slices.IsSorted(order) {
		t.Fatalf("keys are %q in the order %q, want %q", got, order, want)
	}
	for _, key := range awkwardNames {
		value, found, err := get([]byte(key))
		if wantValue, wantFound := want[key]; err != nil || found != wantFound || string(value) != wantValue {
			t.Fatalf("key %q is %q, %v, %v; want %q, %v", key, value, found, err, wantValue, wantFound)
		}
	}
}

var awkwardNames = []string{"", "\x00", "\x00\x01", "a", "a\x00", "\xff"}

// generator makes random transactions on a few objects.
type generator struct {
	*rand.Rand
	names int
	span  int64 // The largest offset and length.
}

func newGenerator(t testing.TB, names int, span int64) generator {
	seed := *seedFlag
	if seed == 0 {
		seed = uint64(time.Now().UnixNano())
	}
	t.Logf("-seed %d", seed)
	return generator{rand.New(rand.NewPCG(seed, 0)), names, span}
}

func (g generator) number() int64 {
	switch g.IntN(3) {
	case 0:
		return g.Int64N(2 * blockBytes)
	case 1:
		return g.Int64N(g.span) / blockBytes * blockBytes
	}
	return g.Int64N(g.span)
}

// data is aligned in memory half the time.
func (g generator) data(length int64) []byte {
	shift := g.IntN(2)
	data := alignedBuffer(int(length) + shift)[shift:]
	_, _ = rand.NewChaCha8([32]byte{byte(g.Uint32()), byte(g.Uint32()), byte(g.Uint32())}).Read(data) // It cannot fail.
	return data
}

func (g generator) key() []byte { return []byte(awkwardNames[g.IntN(len(awkwardNames))]) }

func (g generator) txn() *Txn {
	txn := &Txn{}
	for range g.IntN(6) {
		o, space := named(awkwardNames[g.IntN(g.names)]), Space(g.IntN(2))
		o.Generation, o.Snap = uint64(g.IntN(4)/3), uint64(g.IntN(4)/3)
		from := o
		for from == o {
			from.Generation, from.Snap = g.Uint64N(2), g.Uint64N(2)
		}
		switch g.IntN(28) {
		case 0:
			txn.SetInfo(o, g.data(g.Int64N(9)))
		case 1, 2:
			txn.Zero(o, g.number(), g.number())
		case 3:
			txn.Truncate(o, g.number())
		case 4:
			txn.Remove(o)
		case 5, 6:
			txn.SetKey(o, space, g.key(), g.data(g.Int64N(9)))
		case 7:
			txn.DeleteKey(o, space, g.key())
		case 8:
			txn.ClearKeys(o, space)
		case 9:
			o.Generation = 1
			txn.Promote(o)
		case 10, 11:
			txn.Put(g.key(), g.data(g.Int64N(9)))
		case 12:
			txn.Delete(g.key())
		case 13:
			txn.DeleteRange(g.key(), g.key())
		case 14:
			for i := range maxPointDeletes + 2 {
				txn.SetKey(o, space, fmt.Append(nil, i), nil)
			}
		case 15, 16:
			txn.Clone(from, o)
		case 17, 18:
			txn.CloneRange(o, from, g.number(), g.number())
		case 19:
			txn.CloneKey(o, from, space, g.key())
		case 20:
			txn.CloneInfo(o, from)
		default:
			txn.Write(o, g.number(), g.data(g.number()))
		}
	}
	return txn
}

func TestAgainstModel(t *testing.T) {
	t.Run("memory", func(t *testing.T) {
		runModel(t, newGenerator(t, 2, 40<<10), "disk", smallOptions(vfs.NewMem()), 400)
	})
	t.Run("real", func(t *testing.T) {
		opts := Options{Logger: quiet, SegmentBytes: 1 << 20, FlushBytes: 4 << 20}
		runModel(t, newGenerator(t, 1, 3*extentBytes), t.TempDir(), opts, 60)
	})
}

func runModel(t *testing.T, g generator, dir string, opts Options, rounds int) {
	s, m := create(t, dir, opts), modelOf()
	var cleaned int64
	for range rounds {
		txns := make([]*Txn, 1+g.IntN(4))
		for i := range txns {
			txns[i] = g.txn()
			m.apply(txns[i])
		}
		// Besides what the store cleans unasked, some cleaning races with these transactions.
		var cleaning errgroup.Group
		if g.IntN(3) == 0 {
			cleaning.Go(func() error { return cleanOldest(s) })
		}
		must(t, errors.Join(commit(s, txns...), cleaning.Wait()))
		cleaned += s.cleaned.Swap(0)
		if g.IntN(20) == 0 {
			must(t, s.Close())
			s = open(t, dir, opts)
		}
		checkCache(t, s)
		m.check(t, s)
		for o, object := range m.objects {
			ranges := []Range{{g.number(), g.number()}, {g.number(), g.number()}}
			padded := slices.Concat(object.data, make([]byte, 2*g.span))
			want := slices.Concat(padded[ranges[0].Offset:ranges[0].end()], padded[ranges[1].Offset:ranges[1].end()])
			if !bytes.Equal(read(t, s, o, ranges...), want) {
				t.Fatalf("%v: wrong data in %v", o, ranges)
			}
		}
	}
	checkAccounts(t, s)
	if t.Logf("%d segments cleaned", cleaned); cleaned == 0 {
		t.Fatal("the workload missed cleaning")
	}
	if s.TailCut() {
		t.Fatal("a tail was cut with no crash")
	}
}

func TestRowKeysSortAsObjectsDo(t *testing.T) {
	g := newGenerator(t, 0, 0)
	object := func() Object {
		return Object{g.Int64N(3) - 1, int8(g.IntN(2) - 1), uint32(g.IntN(3)), string(g.key()), string(g.key()), g.Uint64N(2), g.Uint64N(2) << 63}
	}
	for range 50000 {
		a, b := object(), object()
		if decoded, err := decodeRowKey(rowKey(a)); err != nil || decoded != a {
			t.Fatalf("%v came back as %v, %v", a, decoded, err)
		}
		if a.Compare(b) != bytes.Compare(rowKey(a), rowKey(b)) {
			t.Fatalf("the keys of %v and %v are out of order", a, b)
		}
	}
}
