package fs

import (
	"context"
	"hash/maphash"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"shoal/cluster/object"
)

const (
	// maxListed bounds the names in all trails. It has room for the 100,000 that find and rm read at a time.
	maxListed = 160 << 10
	maxTrails = 512
	// maxFetchedNames bounds the entries that have been fetched ahead and not yet looked up.
	maxFetchedNames = 8192
	trailLifetime   = time.Minute
	// resumePage is how many names are listed to pick up a walk of which the trail was cut.
	resumePage = 4096
)

// lookahead serves programs that list a directory and then look up its names, too late for the attributes that
// came with the listing. It fetches the names that they are heading for in one read, and their inodes together.
type lookahead struct {
	// changes is nil until something is kept.
	changes atomic.Pointer[changeCounts]

	mu              sync.Mutex
	trails          map[ID]*trail
	listed, fetched int
	// page is what the last listing described, and stays as it is once it is set.
	page map[ID]sighted
}

// changeCounts counts this FS's changes, by a hash of each inode and name. A change is counted once any read that
// begins would see it, so what was read holds for as long as its count is what it was before the read.
type changeCounts [1 << 15]atomic.Uint32

func (c *changeCounts) ofInode(id ID) *atomic.Uint32 { return &c[id%ID(len(c)/2)] }

func (c *changeCounts) ofName(at slot) *atomic.Uint32 {
	half := uint64(len(c) / 2)
	return &c[half+maphash.Comparable(filterSeed, at)%half]
}

func (a *lookahead) counts() *changeCounts {
	if a.changes.Load() == nil {
		a.changes.CompareAndSwap(nil, new(changeCounts))
	}
	return a.changes.Load()
}

func (a *lookahead) inodeChanged(id ID) {
	if c := a.changes.Load(); c != nil {
		c.ofInode(id).Add(1)
	}
}

func (a *lookahead) namesChanged(e edit) {
	if c := a.changes.Load(); c != nil {
		c.ofInode(e.dir()).Add(1)
		for _, change := range e.names {
			c.ofName(change.before.slot).Add(1)
		}
	}
}

// sighted is an inode as a listing read it.
type sighted struct {
	record
	count uint32
}

// fetchedName is a lookup that is made ahead.
type fetchedName struct {
	listedName
	nameCount, inodeCount uint32
	began                 time.Time
	// done is closed when attr is set, unless the fetch has failed.
	done chan struct{}
	attr Attr
}

func (n *fetchedName) fresh() bool { return n != nil && time.Since(n.began) < cacheLifetime }

// follow adds a page of a listing to its directory's trail.
func (a *lookahead) follow(dir ID, from string, page []listedName) {
	a.mu.Lock()
	defer a.mu.Unlock()
	t := a.trails[dir]
	if t == nil {
		t = new(trail)
		putBounded(&a.trails, maxTrails+1, dir, t)
	}
	a.listed -= len(t.entries)
	t.extend(from, page)
	a.listed, t.used = a.listed+len(t.entries), time.Now()
	for len(a.trails) > maxTrails || a.listed > maxListed && len(t.entries) <= maxListed {
		oldest := dir
		for other, candidate := range a.trails {
			if other != dir && (oldest == dir || candidate.used.Before(a.trails[oldest].used)) {
				oldest = other
			}
		}
		a.dropLocked(oldest)
	}
	if a.listed > maxListed {
		t.dropFirst(maxListed / 4)
		a.listed -= maxListed / 4
	}
}

func (a *lookahead) dropLocked(dir ID) {
	t := a.trails[dir]
	a.listed, a.fetched = a.listed-len(t.entries), a.fetched-len(t.fetches)
	delete(a.trails, dir)
}

func (a *lookahead) tend() {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.fetched = 0
	for dir, t := range a.trails {
		maps.DeleteFunc(t.fetches, func(_ string, n *fetchedName) bool { return !n.fresh() })
		if a.fetched += len(t.fetches); time.Since(t.used) >= trailLifetime {
			a.dropLocked(dir)
		}
	}
}

// DropCached forgets what LookupCached and listings with Cached could have used. Call it on finding that stale.
func (f *FS) DropCached() {
	f.mu.Lock()
	past := f.past
	f.mu.Unlock()
	if past != nil {
		past.DropCached()
	}
	a := &f.lookahead
	a.mu.Lock()
	defer a.mu.Unlock()
	a.fetched, a.page = 0, nil
	for _, t := range a.trails {
		t.fetches = nil
	}
}

// LookupCached describes a name if it has been fetched ahead, after a listing with Cached. Otherwise call Lookup.
// The answer has every change made through this FS, and the name too must be trusted only until Attr.Expires.
func (f *FS) LookupCached(ctx context.Context, dir ID, name string) (Attr, bool) {
	n, resume := f.advance(slot{dir, name})
	if resume {
		f.resumeTrail(ctx, slot{dir, name})
	}
	if n == nil || await(ctx, n.done) != nil || !n.fresh() || n.attr.ID != n.id || f.inUse(n.id) {
		return Attr{}, false
	}
	c := f.lookahead.counts()
	return n.attr, c.ofName(slot{dir, name}).Load() == n.nameCount && c.ofInode(n.id).Load() == n.inodeCount
}

// advance notes a lookup, keeps the fetches ahead of it, and takes its own.
func (f *FS) advance(at slot) (own *fetchedName, resume bool) {
	a := &f.lookahead
	var wanted []*fetchedName
	defer func() {
		if len(wanted) > 0 {
			f.spawn(func() { f.fetchNames(at.dir, wanted) })
		}
	}()
	a.mu.Lock()
	defer a.mu.Unlock()
	t := a.trails[at.dir]
	if t == nil {
		return nil, false
	}
	if index, found := t.find(at.name); !found {
		resume = t.stray(at.name)
	} else if onward := t.visit(index); onward != nil {
		t.used = time.Now()
		wanted = a.planLocked(at.dir, t, onward)
	}
	if own = t.fetches[at.name]; own != nil {
		delete(t.fetches, at.name)
		a.fetched--
	}
	return own, resume
}

// planLocked tops a walk's fetches up once half have been used.
func (a *lookahead) planLocked(dir ID, t *trail, onward func(int) *listedName) (wanted []*fetchedName) {
	reach := t.step(t.used)
	covered := func(steps int) bool { return onward(steps) == nil || t.fetches[onward(steps).name].fresh() }
	if reach < 3 || covered(1) && covered(reach/2) {
		return nil
	}
	c, done := a.counts(), make(chan struct{})
	for steps := 0; steps <= reach && a.fetched < maxFetchedNames; steps++ {
		if covered(steps) {
			continue
		}
		e := *onward(steps)
		n := &fetchedName{e, c.ofName(slot{dir, e.name}).Load(), c.ofInode(e.id).Load(), t.used, done, Attr{}}
		a.fetched -= len(t.fetches)
		putBounded(&t.fetches, maxFetchedNames, e.name, n)
		a.fetched, wanted = a.fetched+len(t.fetches), append(wanted, n)
	}
	return wanted
}

// fetchNames leaves any failure to be met again by Lookup.
func (f *FS) fetchNames(dir ID, wanted []*fetchedName) {
	defer close(wanted[0].done)
	expires := wanted[0].began.Add(cacheLifetime)
	ctx, cancel := context.WithDeadline(f.life, expires)
	defer cancel()
	f.join(ctx, dir)
	defer f.lookIn(dir)()
	names := make([]string, len(wanted))
	for index, n := range wanted {
		names[index] = n.name
	}
	stored, err := f.readMany(ctx, dir, names)
	if err != nil {
		return
	}
	loads := make([]inodeLoad, len(wanted))
	for index, name := range names {
		e, _ := parseEntry(slot{dir, name}, stored[index])
		loads[index] = f.startLoad(ctx, e, "")
	}
	for index, n := range wanted {
		if r, _, found := f.finishLoad(ctx, loads[index]); found {
			n.attr = r.attr(loads[index].id())
			n.attr.Expires = expires
		}
	}
}

// readMany is readName for several names at once. A lease keeps them, so that removing them needs no read.
func (f *FS) readMany(ctx context.Context, dir ID, names []string) ([][]byte, error) {
	add := func(op *object.Op) *object.Op {
		for _, name := range names {
			op.GetKey(object.Omap, name)
		}
		return op
	}
	l, err := f.lockLease(ctx, dir)
	var result *object.Result
	if l != nil {
		defer l.mu.Unlock()
		if l.trimLocked(); !l.complete {
			result, err = f.do(direct(ctx), dir, add(object.NewOp().Stat()))
		}
	} else if err == nil {
		result, err = f.readNames(ctx, dir, add)
	}
	if err != nil {
		return nil, err
	}
	stored := make([][]byte, len(names))
	for index, name := range names {
		if stored[index] = result.Output(index + 1).Value; l == nil {
			continue
		}
		if _, known := l.names[name]; !known && !l.complete {
			l.noteLocked(name, stored[index])
		}
		stored[index] = l.names[name]
	}
	return stored, nil
}

// resumeTrail lists the names from one on.
func (f *FS) resumeTrail(ctx context.Context, at slot) {
	result, err := f.readNames(ctx, at.dir, func(op *object.Op) *object.Op { return op.ListKeys(object.Omap, at.name, resumePage) })
	if err != nil {
		return
	}
	var page []listedName
	for _, pair := range result.Output(1).Pairs {
		e, _ := parseEntry(slot{at.dir, pair.Key}, pair.Value)
		page = append(page, listedName{name: e.name, id: e.id()})
	}
	f.lookahead.follow(at.dir, "", page)
}
