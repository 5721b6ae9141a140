package fs

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
	"shoal/fs/internal/memstore"
)

func (u *user) makePipes(first, end int) {
	u.t.Helper()
	for index := first; index < end; index++ {
		_, err := u.Make(background, top, fmt.Sprint(index), Spec{Mode: 0o010644})
		must(u.t, err)
	}
	must(u.t, u.syncAll())
}

func (u *user) listAll(options ListOptions) (all []Listed) {
	u.t.Helper()
	options.Limit = maxListing
	for more := true; more; {
		page, again, err := u.ListPage(background, top, options)
		must(u.t, err)
		if all, more = append(all, page...), again; more {
			options.From = all[len(all)-1].Name + "\x00"
		}
	}
	return all
}

// lookupAsMount reports whether the name had been fetched ahead.
func (u *user) lookupAsMount(name string) (Attr, bool, error) {
	if attr, found := u.LookupCached(background, top, name); found {
		return attr, true, nil
	}
	attr, err := u.Lookup(background, top, name)
	return attr, false, err
}

func TestALargeDirectoryCostsOneOperationAnEntry(t *testing.T) {
	const count = 6000
	cluster := memstore.New("data")
	forgetful := func() *user {
		return connectTuned(t, cluster, Options{}, func(f *FS) { f.unswept, f.knownNames = true, 1000 })
	}
	expectCost := func(what string, got *tally, reads, writes int) {
		t.Helper()
		if got.reads > reads || got.writes > writes {
			t.Errorf("%s took %d reads and %d writes, not at most %d and %d", what, got.reads, got.writes, reads, writes)
		}
	}
	// The second client finds more names than a lease reads at first.
	for _, part := range [][2]int{{0, count - 1000}, {count - 1000, count}} {
		u := forgetful()
		expectCost("creating", u.count(func() { u.makePipes(part[0], part[1]) }), 100, part[1]-part[0]+100)
		for index := 0; index < part[1]; index += 97 {
			_, err := u.Make(background, top, fmt.Sprint(index), Spec{Mode: 0o010644})
			expect(t, err, ErrExists)
		}
		must(t, u.Close(background))
	}
	u := forgetful()
	var all []Listed
	expectCost("listing names", u.count(func() { all = u.listAll(ListOptions{NamesOnly: true, Cached: true}) }), 20, 0)
	expectCost("looking up by name", u.count(func() {
		for _, e := range all {
			if attr, _, err := u.lookupAsMount(e.Name); err != nil || attr.ID != e.Attr.ID || attr.Links != 1 {
				t.Fatalf("%s is %+v (%v)", e.Name, attr, err)
			}
		}
	}), count*5/4, 0)
	slices.SortFunc(all, func(a, b Listed) int { return cmp.Compare(a.Attr.ID, b.Attr.ID) })
	expectCost("removing by inode number", u.count(func() {
		for _, e := range all {
			_, _, err := u.lookupAsMount(e.Name)
			must(t, errors.Join(err, u.unlink(e.Name)))
		}
		must(t, u.Close(background))
	}), count*3/2, count+200)
	if left := expectSwept(t, cluster); len(all) != count || len(left) > 0 {
		t.Fatalf("listed %d names, and left %d", len(all), len(left))
	}
}

func TestWhatIsFetchedAheadHasOwnChanges(t *testing.T) {
	for _, connect := range []func(*testing.T, *memstore.Cluster) *user{connect, connectLeasing} {
		u := connect(t, memstore.New("data"))
		for index := 100; index < 200; index++ {
			must(t, u.put(fmt.Sprint(index), nil))
		}
		u.listAll(ListOptions{Cached: true})
		must(t, u.chmod("101", 0o600))
		if mode := u.listAll(ListOptions{Cached: true})[1].Attr.Mode; mode&0o777 != 0o600 {
			t.Fatalf("a second listing gave mode %o", mode)
		}
		for index := 100; index < 150; index++ {
			_, _, err := u.lookupAsMount(fmt.Sprint(index))
			must(t, err)
		}
		open := u.mustOpen("153", OpenOptions{Write: true})
		must(t, errors.Join(u.chmod("150", 0o600), u.unlink("151"), u.rename("199", "152"), open.WriteAt(background, []byte("x"), 0)))
		for _, name := range []string{"150", "151", "152", "153"} {
			if attr, ahead, _ := u.lookupAsMount(name); ahead {
				if now, err := u.find(name); err != nil || now.ID != attr.ID || now.Mode != attr.Mode || now.Size != attr.Size {
					t.Errorf("%s was given as %+v, and is %+v (%v)", name, attr, now, err)
				}
			}
		}
		must(t, open.Close(background))
	}
}

func TestNamesOnlyLeavesOutAnUnfinishedCreate(t *testing.T) {
	cluster := memstore.New("data")
	u := connect(t, cluster)
	u.makePipes(0, 1)
	u.client.SetHook(func(name object.Name, _ []object.Step) error {
		if name != format.Register && name != format.Object(format.RootNumber, 0) {
			return memstore.ErrKilled
		}
		return nil
	})
	_, err := u.Make(background, top, "half", Spec{Mode: 0o010644})
	expect(t, err, memstore.ErrKilled)
	if all := connect(t, cluster).listAll(ListOptions{NamesOnly: true}); len(all) != 1 || all[0].Name != "0" {
		t.Fatalf("listed %+v", all)
	}
}

func TestTrailsAreBounded(t *testing.T) {
	var a lookahead
	for first := 0; first < 2*maxListed; first += maxListing {
		page := make([]listedName, maxListing)
		for index := range page {
			page[index].name = fmt.Sprintf("%07d", first+index)
		}
		a.follow(top, page[0].name, page)
	}
	if kept := len(a.trails[top].entries); kept > maxListed || kept < 100_000 || a.listed != kept {
		t.Fatalf("a trail has %d names, counted as %d", kept, a.listed)
	}
	for dir := range ID(2 * maxTrails) {
		a.follow(dir+2, "", []listedName{{name: "f"}})
	}
	if len(a.trails) != maxTrails || a.listed != maxTrails {
		t.Fatalf("there are %d trails with %d names", len(a.trails), a.listed)
	}
}

func TestACutTrailIsPickedUp(t *testing.T) {
	u := connect(t, memstore.New("data"))
	u.makePipes(100, 200)
	u.listAll(ListOptions{Cached: true})
	u.lookahead.mu.Lock()
	u.lookahead.trails[top].dropFirst(90)
	u.lookahead.mu.Unlock()
	served := 0
	for index := 100; index < 190; index++ {
		if _, ahead, _ := u.lookupAsMount(fmt.Sprint(index)); ahead {
			served++
		}
	}
	if served == 0 {
		t.Fatal("no name was fetched ahead")
	}
}

func TestFilterNeverLacksWhatItWasGiven(t *testing.T) {
	const count = 100_000
	var total atomic.Int64
	filter, mistaken := nameFilter{whole: true}, 0
	for index := range count {
		filter.add(fmt.Sprint(index), &total)
	}
	for index := range count {
		if filter.lacks(fmt.Sprint(index)) {
			t.Fatalf("it lacks %d", index)
		}
		if !filter.lacks(fmt.Sprint(count + index)) {
			mistaken++
		}
	}
	total.Add(maxFilterBytes)
	for index := range count {
		filter.add(fmt.Sprint(count+index), &total)
	}
	if mistaken > count/100 || filter.lacks("new") || total.Load() != maxFilterBytes {
		t.Fatalf("it mistook %d names, and holds %d bytes after overflowing", mistaken, total.Load()-maxFilterBytes)
	}
}
