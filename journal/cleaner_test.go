package journal

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
)

// cleanOldest cleans the first finished segment that holds data, worthwhile or not.
func cleanOldest(s *Store) error {
	var oldest *segment
	var part space
	s.segments.mu.Lock()
	for _, seg := range s.segments.all {
		if seg.number < s.segments.applying && seg.live.bytes > 0 && (oldest == nil || seg.number < oldest.number) {
			oldest, part = seg, s.segments.spaceLocked(seg)
		}
	}
	s.segments.mu.Unlock()
	if oldest == nil {
		return nil
	}
	return s.clean(oldest, part, &moveBatch{})
}

// checkAccounts has the index checked against itself, and the sum of the segments against its parts.
func checkAccounts(t testing.TB, s *Store) {
	t.Helper()
	s.applyTurn.Lock()
	defer s.applyTurn.Unlock()
	must(t, s.view(func(iter *pebble.Iterator) error {
		s.checkKeys(iter, func(err error) { t.Error(err) })
		return nil
	}))
	s.segments.mu.Lock()
	defer s.segments.mu.Unlock()
	var sum space
	for _, seg := range s.segments.all {
		part := s.segments.spaceLocked(seg)
		sum = space{sum.needed + part.needed, sum.garbage + part.garbage, sum.dead + part.dead}
	}
	if sum != s.segments.sum {
		t.Errorf("the running sum is %+v, want %+v", s.segments.sum, sum)
	}
}

// finishSegment makes all that was written so far fit for cleaning.
func finishSegment(t *testing.T, s *Store) {
	t.Helper()
	padding := writing("padding", 0, filled(0, int(2*s.options.SegmentBytes)))
	padding.Remove(named("padding"))
	must(t, commit(s, padding))
	must(t, commit(s, &Txn{}))
}

func waitUntilGone(t *testing.T, fs vfs.FS, number int64) {
	t.Helper()
	eventually(t, "the segment is gone", func() bool {
		there, err := exists(fs, segmentPath(number))
		return !there && err == nil
	})
}

// largeSegments never make cleaning due in a test that writes little.
func largeSegments(fs vfs.FS) Options { return Options{FS: fs, Logger: quiet, SegmentBytes: 1 << 20} }

func TestClientsWinOverAMoveInFlight(t *testing.T) {
	a, staged := named("a"), named("a")
	staged.Generation = 1
	clone := a
	clone.Snap = 1
	for name, change := range map[string]func(*Txn){
		"overwrite":             func(txn *Txn) { txn.Write(a, 5000, filled(9, 5000)) },
		"zero":                  func(txn *Txn) { txn.Zero(a, 100, 9000) },
		"truncate and regrow":   func(txn *Txn) { txn.Truncate(a, 4100); txn.Truncate(a, 20000) },
		"remove":                func(txn *Txn) { txn.Remove(a) },
		"remove and create":     func(txn *Txn) { txn.Remove(a); txn.Write(a, 9000, filled(9, 10)) },
		"promote":               func(txn *Txn) { txn.Promote(staged) },
		"clone":                 func(txn *Txn) { txn.Clone(clone, a) },
		"clone and overwrite":   func(txn *Txn) { txn.Clone(clone, a); txn.Write(a, 5000, filled(9, 5000)) },
		"clone of a range":      func(txn *Txn) { txn.CloneRange(a, staged, 10, 5000) },
		"two clones and remove": func(txn *Txn) { txn.Clone(clone, a); txn.Clone(staged, a); txn.Remove(a) },
	} {
		t.Run(name, func(t *testing.T) {
			disk, g := vfs.NewCrashableMem(), newGenerator(t, 0, 0)
			s, first, second := create(t, "disk", largeSegments(disk)), writing("a", 3, g.data(15000)), &Txn{}
			first.Write(staged, 0, g.data(6000))
			must(t, commit(s, first))
			finishSegment(t, s)
			var batch moveBatch
			must(t, errors.Join(s.view(batch.planner(&segmentWalk{segment: 1})), batch.read(s.segments)))
			change(second)
			must(t, errors.Join(commit(s, second), s.commitMoves(batch.moves())))
			for _, s := range []*Store{s, open(t, "disk", largeSegments(cutPower(disk)))} {
				modelOf(first, second).check(t, s)
				checkAccounts(t, s)
				if name == "clone and overwrite" {
					// What the object has handed to a clone meanwhile is found by the next walk.
					must(t, cleanOldest(s))
					modelOf(first, second).check(t, s)
				}
				if live, _ := s.segments.liveAfter(1, tally{}); live.bytes != 0 {
					t.Fatalf("%d bytes were not moved", live.bytes)
				}
			}
		})
	}
}

func TestCleaningSparesPinnedDataAndIgnoresRottenHeaders(t *testing.T) {
	t.Parallel()
	fs := vfs.NewMem()
	s, txn := create(t, "disk", largeSegments(fs)), writing("a", 0, newGenerator(t, 0, 0).data(3*blockBytes))
	must(t, commit(s, txn))
	finishSegment(t, s)
	reading, err := s.Pin(named("a"), []Range{{0, 3 * blockBytes}})
	must(t, err)
	overwrite(t, fs, segmentPath(1), 0, make([]byte, 2*blockBytes))
	must(t, cleanOldest(s))
	for range 2 {
		finishSegment(t, s)
	}
	waitUntilGone(t, fs, 2)
	data := make([]byte, 3*blockBytes)
	if must(t, reading.Into(data)); !bytes.Equal(data, txn.Ops[0].Data) {
		t.Fatal("pinned data changed")
	}
	reading.Close()
	waitUntilGone(t, fs, 1)
	modelOf(txn).check(t, s)
	if _, found, err := lookUp(s.db, ownerKey(1, 1, 0)); found || err != nil {
		t.Fatalf("an owner key outlives its segment: %v", err)
	}
}

func TestCleaningLeavesDamageUnreadable(t *testing.T) {
	t.Parallel()
	fs := vfs.NewMem()
	s, txn := create(t, "disk", largeSegments(fs)), writing("a", 100, filled('L', 4*blockBytes))
	txn.Zero(named("a"), 100, 50)
	txn.Write(named("small"), 0, filled('S', 100))
	must(t, commit(s, txn))
	finishSegment(t, s)
	content := readFile(t, fs, segmentPath(1))
	flipBit(t, fs, segmentPath(1), int64(bytes.Index(content, filled('L', 100)))+blockBytes+5)
	flipBit(t, fs, segmentPath(1), int64(bytes.Index(content, filled('S', 100)))+50)
	for range 2 {
		must(t, cleanOldest(s))
		if live, _ := s.segments.liveAfter(1, tally{}); live.bytes != blockBytes+100 || s.segments.layout().garbage != 0 {
			t.Fatalf("%d bytes stay behind, and the sum is %+v", live.bytes, s.segments.layout())
		}
		for name, r := range map[string]Range{"a": {100 + blockBytes, 1}, "small": {0, 1}} {
			_, err := tryRead(s, named(name), r)
			wantError(t, err, ErrCorrupt)
		}
		if !bytes.Equal(read(t, s, named("a"), Range{150, blockBytes - 50}, Range{100 + 2*blockBytes, 2 * blockBytes}), filled('L', 3*blockBytes-50)) {
			t.Fatal("the sound blocks are wrong")
		}
		must(t, s.Close())
		s = open(t, "disk", largeSegments(fs))
	}
	repair := writing("a", 100+blockBytes, filled('L', blockBytes))
	repair.Remove(named("small"))
	must(t, commit(s, repair))
	waitUntilGone(t, fs, 1)
	modelOf(txn, repair).check(t, s)
}

func TestCleaningJoinsExtents(t *testing.T) {
	s, g := create(t, "disk", largeSegments(vfs.NewMem())), newGenerator(t, 0, 0)
	txns := []*Txn{{}, {}}
	for _, block := range g.Perm(extentBytes / blockBytes) {
		txns[block%2].Write(named("a"), int64(block)*blockBytes, g.data(blockBytes))
	}
	for _, txn := range txns {
		must(t, commit(s, txn))
		finishSegment(t, s)
	}
	must(t, cleanOldest(s))
	modelOf(txns...).check(t, s)
	if needed := s.segments.layout().needed; needed != (tally{bytes: extentBytes, extents: 1}).needed() {
		t.Fatalf("%d extents are left", (needed-extentBytes)/moveOverheadBytes)
	}
}

func TestCleaningMoreThanOneBatch(t *testing.T) {
	s, g := create(t, "disk", largeSegments(vfs.NewMem())), newGenerator(t, 0, 0)
	txn := writing("large", 1, g.data(2*batchBytes+7))
	for i := range int64(batchExtents + 100) {
		txn.Write(named("sparse"), 2*i, g.data(1))
		txn.Write(named(fmt.Sprint(i)), 0, g.data(3))
	}
	must(t, commit(s, txn))
	finishSegment(t, s)
	must(t, cleanOldest(s))
	if live, _ := s.segments.liveAfter(1, tally{}); live.bytes != 0 {
		t.Fatalf("%d bytes were not moved", live.bytes)
	}
	modelOf(txn).check(t, s)
	checkAccounts(t, s)
}

// litter leaves one lasting block in each of some segments.
func litter(t *testing.T, s *Store, segments int) (txns []*Txn) {
	t.Helper()
	for i := range segments {
		txn := writing("lasting", int64(i)*blockBytes, filled(byte(i), blockBytes+1))
		txn.Write(named("brief"), 0, filled(1, int(s.options.SegmentBytes)))
		txn.Remove(named("brief"))
		must(t, commit(s, txn))
		txns = append(txns, txn)
	}
	return txns
}

func TestIdleStoreGivesSpaceBackAndThenRests(t *testing.T) {
	t.Parallel()
	var operations atomic.Int64
	fs := vfs.NewMem()
	s := create(t, "disk", largeSegments(watch(fs, func(op errorfs.Op) error {
		if strings.Contains(op.Path, segmentDir) {
			operations.Add(1)
		}
		return nil
	})))
	txns := litter(t, s, 12)
	must(t, commit(s, &Txn{}))
	idle := func() int {
		s.mu.Lock()
		defer s.mu.Unlock()
		return s.idle
	}
	eventually(t, "one segment is left", func() bool {
		names, err := fs.List("disk/" + segmentDir)
		return err == nil && len(names) == 1
	})
	before, since := operations.Load(), idle()
	eventually(t, "more ticks pass", func() bool { return idle() >= since+2 })
	if after := operations.Load(); after != before {
		t.Fatalf("an idle store made %d operations", after-before)
	}
	modelOf(txns...).check(t, s)
}

func TestWritersWaitForASlowCleanerButNotForAHelplessOne(t *testing.T) {
	for name, outcome := range map[string]error{"slow": nil, "unreadable": errorfs.ErrInjected} {
		t.Run(name, func(t *testing.T) {
			var faulty atomic.Bool
			resume := make(chan struct{})
			s := create(t, "disk", largeSegments(watch(vfs.NewMem(), func(op errorfs.Op) error {
				if op.Kind == errorfs.OpFileReadAt && strings.Contains(op.Path, segmentDir) && faulty.Load() {
					<-resume
					return outcome
				}
				return nil
			})))
			faulty.Store(true)
			txns := litter(t, s, paceSegments+3)
			ctx, cancel := context.WithCancel(t.Context())
			cancel()
			waitErr := s.WaitRoom(ctx)
			close(resume)
			wantError(t, waitErr, context.Canceled)
			must(t, returning(t, func() error { return s.WaitRoom(t.Context()) }))
			faulty.Store(false)
			modelOf(txns...).check(t, s)
		})
	}
}

func TestCleanerDoesNotFillTheDisk(t *testing.T) {
	var free atomic.Uint64
	free.Store(1 << 30)
	s := create(t, "disk", largeSegments(freeSpace{vfs.NewMem(), free.Load}))
	removal := &Txn{}
	for i := range 2 * paceSegments {
		must(t, commit(s, writing(fmt.Sprint(i), 0, filled(1, 1<<20))))
		removal.Truncate(named(fmt.Sprint(i)), 200<<10)
	}
	must(t, commit(s, &Txn{}))
	free.Store(100 << 10)
	eventually(t, "the store sees that", func() bool { return s.Usage().Available == 0 })
	must(t, commit(s, removal))
	must(t, returning(t, func() error { return s.WaitRoom(t.Context()) }))
	if s.cleaned.Load() != 0 || s.Usage().Available != 0 {
		t.Fatalf("on a full disk %d segments were cleaned, and the usage is %+v", s.cleaned.Load(), s.Usage())
	}
	free.Store(1 << 30)
	eventually(t, "cleaning resumes", func() bool { return s.cleaned.Load() > 0 })
}

// As in an OSD, one lock covers Submit, reads and the callbacks.
func TestCleaningRacesWithClientsUnderOneLock(t *testing.T) {
	s, g := create(t, "disk", smallOptions(vfs.NewMem())), newGenerator(t, 0, 0)
	var lock sync.Mutex
	var stop atomic.Bool
	var running sync.WaitGroup
	defer running.Wait()
	defer stop.Store(true)
	held := map[int64]byte{}
	running.Go(func() {
		for !stop.Load() {
			lock.Lock()
			atLeast := maps.Clone(held)
			reading, err := s.Pin(named("a"), []Range{{0, 64 * blockBytes}})
			lock.Unlock()
			data := make([]byte, 64*blockBytes)
			if err == nil {
				err = reading.Into(data)
				reading.Close()
			}
			for block, version := range atLeast {
				if got := data[block*blockBytes:][:blockBytes]; err != nil || got[0] < version || slices.Min(got) != slices.Max(got) {
					t.Errorf("block %d holds version %d after %d was acknowledged: %v", block, got[0], version, err)
					return
				}
			}
		}
	})
	m, versions, slots := modelOf(), map[int64]byte{}, make(chan struct{}, 4)
	for range 1500 {
		block := g.Int64N(64)
		versions[block]++
		version := versions[block]
		txn := writing("a", block*blockBytes, filled(version, blockBytes))
		m.apply(txn)
		slots <- struct{}{}
		must(t, s.WaitRoom(t.Context()))
		lock.Lock()
		s.Submit(txn, func(error) {
			lock.Lock()
			defer lock.Unlock()
			held[block] = version
			<-slots
		})
		lock.Unlock()
	}
	must(t, commit(s, &Txn{}))
	m.check(t, s)
	if s.cleaned.Load() == 0 {
		t.Fatal("the workload missed cleaning")
	}
}
