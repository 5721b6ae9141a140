package journal

import (
	"errors"
	"fmt"
	"maps"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// countKeys counts the index's keys that begin with any of some prefixes.
func countKeys(t *testing.T, s *Store, prefixes ...byte) (count int) {
	t.Helper()
	for _, prefix := range prefixes {
		must(t, s.view(func(iter *pebble.Iterator) error {
			return visitRange(iter, []byte{prefix}, []byte{prefix + 1}, func(_, _ []byte) bool { count++; return true })
		}))
	}
	return count
}

func TestCleanerCopiesSharedDataOnce(t *testing.T) {
	s, g := create(t, "disk", largeSegments(vfs.NewMem())), newGenerator(t, 0, 0)
	const size, clones = 2 * extentBytes, 20
	txn := writing("a", 0, g.data(size))
	for snap := range uint64(clones) {
		txn.Clone(snapOf("a", snap+1), named("a"))
		txn.Write(named("a"), g.Int64N(size-100), g.data(100))
	}
	must(t, commit(s, txn))
	finishSegment(t, s)
	before := s.segments.layout()
	must(t, cleanOldest(s))
	modelOf(txn).check(t, s)
	checkAccounts(t, s)
	if live, _ := s.segments.liveAfter(1, tally{}); live.bytes != 0 {
		t.Fatalf("%d bytes were not moved", live.bytes)
	}
	if after := s.segments.layout(); after.newest.needed < size || after.newest.garbage-before.newest.garbage > size/4 {
		t.Fatalf("the segment being written went from %+v to %+v", before.newest, after.newest)
	}

	removal := &Txn{}
	for _, snap := range g.Perm(clones + 1) {
		removal.Remove(snapOf("a", uint64(snap)))
	}
	must(t, commit(s, removal))
	if left := countKeys(t, s, prefixShare, prefixFamily, prefixExtent, prefixLive); left != 0 {
		t.Fatalf("%d keys outlive the objects", left)
	}
}

// The layers here are too large to be copied, or to be dissolved in the step that abandons them.
func TestChainsOfKeysAgainstModel(t *testing.T) {
	t.Parallel()
	fs, g := vfs.NewCrashableMem(), newGenerator(t, 0, 0)
	s, m := create(t, "disk", largeSegments(fs)), modelOf()
	const siblings, keys = 6, 3 * copiedKeys
	var compared int
	for round := range 200 {
		txn := &Txn{}
		for range 3 {
			o, key := snapOf("a", g.Uint64N(siblings)), fmt.Append(nil, g.IntN(keys))
			from := snapOf("a", (o.Snap+1+g.Uint64N(siblings-1))%siblings)
			switch choice := g.IntN(20); {
			case choice < 4:
				txn.Clone(o, from)
			case choice == 4:
				txn.CloneKeys(o, from, Omap)
			case choice == 5:
				txn.Remove(o)
			case choice == 6:
				txn.ClearKeys(o, Omap)
			case choice == 7:
				txn.CloneKey(o, from, Omap, key)
			default:
				for _, number := range g.Perm(keys)[:g.IntN(keys)] {
					if key = fmt.Append(nil, number); choice < 13 {
						txn.DeleteKey(o, Omap, key)
					} else {
						txn.SetKey(o, Omap, key, fmt.Append(nil, round))
					}
				}
				txn.SetKey(o, Omap, g.key(), nil)
				txn.DeleteKey(o, Omap, g.key())
			}
		}
		m.apply(txn)
		must(t, commit(s, txn))
		if round%50 == 49 {
			fs = cutPower(fs)
			must(t, s.Close())
			s = open(t, "disk", largeSegments(fs))
		}
		m.check(t, s)
		checkAccounts(t, s)
		a, b := snapOf("a", g.Uint64N(siblings)), snapOf("a", g.Uint64N(siblings))
		differences, known, err := s.KeyDifferences(a, b, Omap, 1<<20)
		if must(t, err); known {
			compared++
			ours, theirs := maps.Clone(m.objects[a].keys[Omap]), maps.Clone(m.objects[b].keys[Omap])
			for _, key := range differences {
				delete(ours, key)
				delete(theirs, key)
			}
			if !maps.Equal(ours, theirs) {
				t.Fatalf("%v and %v differ in more than %q", a, b, differences)
			}
		}
	}
	if compared == 0 {
		t.Fatal("no two objects were found to share their keys")
	}
	eventually(t, "the orphans are dissolved", func() bool { return countKeys(t, s, prefixOrphan) == 0 })
	m.check(t, s)
	removal := &Txn{}
	for o := range m.objects {
		removal.Remove(o)
	}
	must(t, commit(s, removal))
	if left := countKeys(t, s, prefixKey, prefixLink, prefixOrphan); left != 0 {
		t.Fatalf("%d keys outlive the objects", left)
	}
}

func TestCloningManyKeysCopiesNone(t *testing.T) {
	s, fill := create(t, "disk", largeSegments(vfs.NewMem())), &Txn{}
	const keys = 3 * dissolvedKeys
	for number := range keys {
		fill.SetKey(named("a"), Omap, fmt.Append(nil, number), []byte("old"))
	}
	change := &Txn{}
	change.Clone(snapOf("a", 1), named("a"))
	change.SetKey(named("a"), Omap, []byte("7"), []byte("new"))
	change.SetKey(named("a"), Omap, []byte("passing"), nil)
	change.DeleteKey(named("a"), Omap, []byte("passing"))
	must(t, commit(s, fill, change))
	if stored := countKeys(t, s, prefixKey); stored != keys+1 {
		t.Fatalf("%d keys are stored for %d and one change", stored, keys)
	}
	removal := &Txn{}
	removal.Remove(named("a"))
	must(t, commit(s, removal))
	eventually(t, "only the clone's keys are left", func() bool { return countKeys(t, s, prefixKey, prefixLink, prefixOrphan) == keys })
	modelOf(fill, change, removal).check(t, s)
}

func TestCheckFindsAWrongCountOfHolders(t *testing.T) {
	s, txn := create(t, "disk", largeSegments(vfs.NewMem())), writing("a", 0, filled(1, blockBytes))
	txn.Clone(snapOf("a", 1), named("a"))
	must(t, commit(s, txn))
	must(t, s.db.DeleteRange([]byte{prefixShare}, []byte{prefixShare + 1}, pebble.NoSync))
	var found error
	must(t, s.CheckIndex(func(err error) { found = errors.Join(found, err) }))
	if wantError(t, found, ErrCorrupt); !strings.Contains(found.Error(), "have 2 holders") {
		t.Fatalf("the check says: %v", found)
	}
}

func TestFormatOneIsReplayedAndThenRaised(t *testing.T) {
	dir, opts := t.TempDir(), Options{Logger: quiet}
	s, txn := create(t, dir, opts), writing("a", 0, filled(1, 100))
	must(t, commit(s, txn))
	old := appendData(appendNumbers([]byte{byte(opOldMove)}, 1, 2, 0, 10), filled(2, 5))
	must(t, s.commitOwn(submission{steps: old, size: footprint{records: 100}}))
	must(t, s.Close())
	overwrite(t, vfs.Default, s.path(labelFile), 0, label{storeID: s.storeID, identity: []byte("identity")}.encode(1))

	s = open(t, dir, opts)
	modelOf(txn, writing("a", 10, filled(2, 5))).check(t, s)
	must(t, s.guard.place.Load().check())
	if l, err := readLabel(vfs.Default, dir); err != nil || l.outdated || l.storeID != s.storeID {
		t.Fatalf("the label is %+v, %v", l, err)
	}
}
