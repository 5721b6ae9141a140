package journal

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"runtime"
	"slices"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sync/errgroup"
)

// checkCache compares all that the cache would say with the index.
func checkCache(t testing.TB, s *Store) {
	t.Helper()
	s.applyTurn.Lock()
	defer s.applyTurn.Unlock()
	s.cache.mu.Lock()
	defer s.cache.mu.Unlock()
	for _, half := range []map[string]*row{s.cache.recent, s.cache.older} {
		for key, cached := range half {
			err := withIterator(s.db, func(iter *pebble.Iterator) error { return compareRow(iter, key, cached, s.cache.moves) })
			if err != nil {
				t.Fatalf("row %q: %v", key, err)
			}
		}
	}
}

func compareRow(iter *pebble.Iterator, key string, cached *row, moves uint64) error {
	stored, err := seekRowKey(iter, []byte(key))
	if err != nil || !bytes.Equal(cached.encode(nil), stored.encode(nil)) {
		return errors.Join(err, fmt.Errorf("%+v is cached for %+v", *cached, stored))
	}
	if cached.hasAttrs || len(cached.attrs) > 0 {
		got, want := map[string]string{}, map[string]string{}
		for _, e := range cached.attrs {
			got[string(e.key)] = string(e.value)
		}
		err := stored.visitKeys(iter, Attrs, nil, func(key, value []byte) bool { want[string(key)] = string(value); return true })
		if err != nil || !maps.Equal(got, want) {
			return errors.Join(err, fmt.Errorf("attributes %q are cached for %q", got, want))
		}
	}
	if cached.hasExtents && cached.moves == moves {
		var want []placedExtent
		err := visitExtents(iter, stored.id, 0, stored.size, func(start int64, e extent) {
			e.sums = bytes.Clone(e.sums)
			want = append(want, placedExtent{start, e})
		})
		if err != nil || !reflect.DeepEqual(cached.extents, want) {
			return errors.Join(err, fmt.Errorf("extents %v are cached for %v", cached.extents, want))
		}
	}
	return nil
}

// ageCache makes the next row that is kept push the older half out.
func ageCache(s *Store) {
	s.cache.mu.Lock()
	defer s.cache.mu.Unlock()
	s.cache.recentBytes += cacheBytes
}

// Reads are few here, so that the applier meets rows with every mix of known and unknown details.
func TestCacheAgreesWithIndex(t *testing.T) {
	g := newGenerator(t, 1, 12<<10)
	s, m := create(t, "disk", smallOptions(vfs.NewMem())), modelOf()
	for range 600 {
		txns := []*Txn{g.txn(), g.txn(), {}}
		o := snapOf("", g.Uint64N(2))
		switch g.IntN(8) {
		case 0:
			txns[2].SetKey(o, Attrs, g.key(), g.data(g.Int64N(2*cachedAttrBytes)))
		case 1:
			txns[2].CloneKeys(o, snapOf("", 1-o.Snap), Attrs)
		case 2:
			txns[2].Truncate(o, 0)
		case 3:
			ageCache(s)
		}
		var cleaning errgroup.Group
		if g.IntN(4) == 0 {
			cleaning.Go(func() error { return cleanOldest(s) })
		}
		must(t, errors.Join(commit(s, txns...), cleaning.Wait()))
		for _, txn := range txns {
			m.apply(txn)
		}
		checkCache(t, s)
		if g.IntN(5) == 0 {
			m.check(t, s)
			checkCache(t, s)
		}
	}
}

// Each transaction puts one number in an object's info, attribute and data. No reader may see it go back.
func TestCacheUnderReadersAndTheCleaner(t *testing.T) {
	const objects, versions, half = 3, 250, 3000
	s := create(t, "disk", smallOptions(vfs.NewMem()))
	var acknowledged [objects]atomic.Int32
	put := func(index int, version byte) error {
		o, txn := named(fmt.Sprint(index)), &Txn{}
		if version%3 == 0 {
			txn.Remove(o)
			txn.Write(o, 0, filled(version, 2*half))
		} else {
			txn.Write(o, 0, filled(version, half))
			txn.Write(o, half, filled(version, half))
		}
		txn.SetInfo(o, []byte{version})
		txn.SetKey(o, Attrs, []byte("version"), []byte{version})
		err := commit(s, txn)
		acknowledged[index].Store(int32(version))
		return err
	}
	look := func(index int) error {
		o, least := named(fmt.Sprint(index)), byte(acknowledged[index].Load())
		stat, _, statErr := s.Stat(o)
		data, readErr := tryRead(s, o, Range{0, 2 * half})
		attr, _, keyErr := s.Key(o, Attrs, []byte("version"))
		var listed []byte
		listErr := s.Keys(o, Attrs, nil, func(_, value []byte) bool { listed = append(listed, value...); return true })
		if err := errors.Join(statErr, readErr, keyErr, listErr); err != nil {
			return err
		}
		seen := slices.Concat([]byte{least}, stat.Info, data[:1], attr, listed)
		if len(seen) != 5 || !slices.IsSorted(seen) || bytes.Count(data, data[:1]) != len(data) {
			return fmt.Errorf("%v showed versions %v, and its data ends in %d", o, seen, data[len(data)-1])
		}
		return nil
	}
	for index := range objects {
		must(t, put(index, 0))
	}
	var others errgroup.Group
	var finished atomic.Bool
	repeat := func(step func(round int) error) {
		others.Go(func() (err error) {
			for round := 0; err == nil && !finished.Load(); round++ {
				err = step(round)
				runtime.Gosched()
			}
			return err
		})
	}
	repeat(func(round int) error { return look(round % objects) })
	repeat(func(round int) error {
		if round%8 == 0 {
			ageCache(s)
		}
		return look(round % objects)
	})
	// The last object is never written again, so only the cleaner changes its extents.
	var err error
	for version := 1; version <= versions && err == nil; version++ {
		var cleaning errgroup.Group
		cleaning.Go(func() error { return cleanOldest(s) })
		err = errors.Join(put(version%(objects-1), byte(version)), cleaning.Wait())
	}
	finished.Store(true)
	must(t, errors.Join(err, others.Wait()))
	if checkCache(t, s); s.cleaned.Load() == 0 {
		t.Fatal("the workload missed cleaning")
	}
}

func TestEmptyInfoIsNilWhetherCachedOrNot(t *testing.T) {
	s, txn := create(t, "disk", smallOptions(vfs.NewMem())), &Txn{}
	txn.SetInfo(named("a"), nil)
	must(t, commit(s, txn))
	if stat, found, err := s.Stat(named("a")); err != nil || !found || stat.Info != nil {
		t.Fatalf("stat is %#v, %v, %v", stat, found, err)
	}
}
