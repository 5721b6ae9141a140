package journal

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"golang.org/x/sys/unix"
)

// hurried shortens the store's second.
func hurried(opts Options) Options {
	opts.tick = 50 * time.Millisecond
	return opts
}

func wantFailure(t *testing.T, s *Store, kind error, words string) {
	t.Helper()
	eventually(t, "the store stops", func() bool { return s.Err() != nil })
	<-s.Failed()
	if err := s.Err(); !errors.Is(err, kind) || !strings.Contains(err.Error(), words) || !strings.Contains(err.Error(), s.dir) ||
		strings.Contains(err.Error(), "/proc/") {
		t.Fatalf("the store stopped with %q, want %v, %q and its path", err, kind, words)
	}
}

func TestDirectoryTakenAway(t *testing.T) {
	t.Parallel()
	replace := func(path string) error { return errors.Join(os.Rename(path, path+".old"), os.Mkdir(path, 0o700)) }
	for name, c := range map[string]struct {
		harm  func(dir string) error
		kind  error
		words string
	}{
		"renamed":           {func(dir string) error { return os.Rename(dir, dir+".old") }, ErrDiskFailed, "renamed"},
		"deleted":           {os.RemoveAll, ErrDiskFailed, "deleted"},
		"replaced":          {replace, ErrDiskFailed, "its directory was"},
		"segments replaced": {func(dir string) error { return replace(dir + "/" + segmentDir) }, ErrDiskFailed, segmentDir},
		"index deleted":     {func(dir string) error { return os.RemoveAll(dir + "/" + indexDir) }, ErrDiskFailed, indexDir},
		"segment deleted":   {func(dir string) error { return os.Remove(dir + "/../" + segmentPath(1)) }, ErrCorrupt, "segment 1"},
	} {
		t.Run(name, func(t *testing.T) {
			dir := filepath.Join(t.TempDir(), "disk")
			s := create(t, dir, smallOptions(nil))
			must(t, commit(s, writing("a", 0, filled(1, 10))))
			must(t, s.probe())
			must(t, c.harm(dir))
			s.fail(s.probe())
			wantFailure(t, s, c.kind, c.words)
		})
	}
}

func TestIdleStoreNoticesAndNothingReachesTheReplacement(t *testing.T) {
	t.Parallel()
	for _, busy := range []bool{false, true} {
		dir := filepath.Join(t.TempDir(), "disk")
		s := create(t, dir, smallOptions(nil))
		must(t, errors.Join(os.Rename(dir, dir+".old"), os.MkdirAll(dir+"/"+segmentDir, 0o700), os.Mkdir(dir+"/"+indexDir, 0o700)))
		var acknowledged []*Txn
		for busy {
			txn := writing("a", 0, filled(7, 3*blockBytes))
			if busy = commit(s, txn) == nil; busy {
				acknowledged = []*Txn{txn}
			}
		}
		wantFailure(t, s, ErrDiskFailed, "its directory was")
		wantError(t, s.Close(), ErrDiskFailed)
		// Only empty directories can be removed so.
		must(t, errors.Join(os.Remove(dir+"/"+segmentDir), os.Remove(dir+"/"+indexDir), os.Remove(dir)))
		if again := open(t, dir+".old", smallOptions(nil)); acknowledged != nil {
			modelOf(acknowledged...).check(t, again)
		}
	}
}

func TestNoWriteIsAcknowledgedIntoADeletedFile(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "disk")
	s := create(t, dir, Options{Logger: quiet, tick: time.Hour})
	must(t, os.Remove(dir+"/../"+segmentPath(1)))
	wantError(t, commit(s, writing("a", 0, filled(1, 10))), ErrDiskFailed)
}

func TestDeletedLockFileLetsNobodyIn(t *testing.T) {
	dir, opts := t.TempDir(), Options{Logger: quiet}
	s := create(t, dir, opts)
	must(t, errors.Join(os.Remove(s.path(lockFile)), os.Remove(s.path(indexDir+"/LOCK"))))
	for _, open := range []func(string, Options) (*Store, error){Open, OpenReadOnly} {
		_, err := open(dir, opts)
		wantError(t, err, ErrLocked)
	}
	must(t, errors.Join(s.probe(), commit(s, &Txn{})))
}

func TestPullAndPlug(t *testing.T) {
	t.Parallel()
	dir, opts := t.TempDir(), Options{Logger: quiet, PullFile: t.TempDir() + "/pulled"}
	must(t, Format(dir, nil, opts))
	txn := writing("a", 0, filled(1, blockBytes))
	for _, use := range []func(*Store) error{
		func(s *Store) error { return commit(s, writing("a", 0, filled(2, 10))) },
		func(s *Store) error { _, err := tryRead(s, named("a"), Range{0, 1}); return err },
		func(s *Store) error { <-s.Failed(); return s.Err() },
	} {
		s := open(t, dir, opts)
		must(t, errors.Join(commit(s, txn), os.WriteFile(opts.PullFile, nil, 0o600)))
		if err := returning(t, func() error { return use(s) }); !errors.Is(err, unix.EIO) || errors.Is(err, ErrCorrupt) {
			t.Fatalf("a pulled disk gives %v", err)
		}
		wantFailure(t, s, ErrDiskFailed, "pulled")
		wantError(t, returning(t, s.Close), ErrDiskFailed)
		_, err := Open(dir, opts)
		wantError(t, err, ErrDiskFailed)
		must(t, os.Remove(opts.PullFile))
	}
	modelOf(txn).check(t, open(t, dir, opts))
}

func TestUnreadableBlockIsDamageAndStopsNothing(t *testing.T) {
	var faulty atomic.Bool
	s := create(t, "disk", largeSegments(watch(vfs.NewMem(), func(op errorfs.Op) error {
		if op.Kind == errorfs.OpFileReadAt && op.Path == segmentPath(1) && faulty.Load() {
			return unix.EIO
		}
		return nil
	})))
	txn := writing("a", 0, filled(1, blockBytes))
	must(t, commit(s, txn))
	finishSegment(t, s)
	faulty.Store(true)
	_, err := tryRead(s, named("a"), Range{0, 1})
	wantError(t, err, ErrCorrupt)
	reading, err := s.Pin(named("a"), []Range{{0, 1}})
	must(t, err)
	defer reading.Close()
	if bad, err := reading.Salvage(make([]byte, 1)); len(bad) != 1 || err != nil {
		t.Fatalf("Salvage gives %v, %v", bad, err)
	}
	must(t, commit(s, txn))
	modelOf(txn).check(t, s)
}

func TestHungCallStopsTheStore(t *testing.T) {
	t.Parallel()
	for name, kind := range map[string]errorfs.OpKind{"read": errorfs.OpFileReadAt, "write": errorfs.OpFileSyncData} {
		var hung sync.RWMutex
		opts := largeSegments(watch(vfs.NewMem(), func(op errorfs.Op) error {
			if op.Kind == kind && op.Path == segmentPath(1) {
				hung.RLock()
				defer hung.RUnlock()
			}
			return nil
		}))
		opts.hangTick = 50 * time.Millisecond
		s := create(t, "disk", opts)
		must(t, commit(s, writing("a", 0, filled(1, 10))))
		hung.Lock()
		s.Submit(&Txn{}, nil)
		go tryRead(s, named("a"), Range{0, 1}) //nolint:errcheck // It hangs.
		wantFailure(t, s, ErrDiskFailed, "a "+name+" has not finished")
		hung.Unlock()
		wantError(t, s.Close(), ErrDiskFailed)

		hung.Lock()
		wantError(t, returning(t, func() error { _, err := Open("disk", opts); return err }), ErrDiskFailed)
		hung.Unlock()
	}
}

func TestBusyDeviceGetsMorePatience(t *testing.T) {
	for name, c := range map[string]struct {
		class     ioClass
		progress  [ioClasses]int64
		known     bool
		wantTicks int
	}{
		"dead":                     {reads, [...]int64{0, 0}, true, hungOnSilentDevice},
		"frozen":                   {writes, [...]int64{1, 0}, true, hungOnSilentDevice},
		"busy":                     {writes, [...]int64{0, 1}, true, hungOnBusyDevice},
		"reads wait behind writes": {reads, [...]int64{0, 1}, true, hungOnBusyDevice},
		"no device":                {writes, [...]int64{0, 0}, false, hungOnUnknownDevice},
	} {
		var w hangWatch
		var ages [ioClasses]int
		for finished := [...]int64{5, 5}; ages[c.class] < 100; {
			ages[c.class]++
			finished[reads], finished[writes] = finished[reads]+c.progress[reads], finished[writes]+c.progress[writes]
			if w.judge(ages, finished, c.known, time.Second) != nil {
				break
			}
		}
		if ages[c.class] != c.wantTicks {
			t.Errorf("%s: given up after %d ticks, want %d", name, ages[c.class], c.wantTicks)
		}
	}
}

func TestDeviceThatOnlyDiscardsOrFlushesIsBusy(t *testing.T) {
	before, known := parseProgress("10 0 80 5  20 0 160 9  1 14 14  30 0 240 2  40 3\n")
	for _, stat := range []string{"10 0 80 5 20 0 160 9 1 14 14 31 0 248 2 40 3", "10 0 80 5 20 0 160 9 1 14 14 30 0 240 2 41 3"} {
		if after, _ := parseProgress(stat); !known || after[writes] == before[writes] || after[reads] != before[reads] {
			t.Errorf("%q shows %v after %v", stat, after, before)
		}
	}
	if _, known := parseProgress("0 0 0 0 0 0 0 0 0 0 0"); known {
		t.Error("a device that keeps no statistics is taken for a silent one")
	}
}

func TestProbeWithoutDescriptorsBlamesNoDisk(t *testing.T) {
	s := create(t, t.TempDir(), Options{Logger: quiet, tick: time.Hour})
	probing := newStore(s.dir, Options{Logger: quiet})
	probing.storeID, probing.guard.FS = s.storeID, watch(vfs.Default, func(errorfs.Op) error { return unix.EMFILE })
	probing.guard.place.Store(s.guard.place.Load())
	must(t, probing.probe())
}

func TestFailedManifestStopsTheStoreAndNotTheProcess(t *testing.T) {
	disk := vfs.NewCrashableMem()
	var broken atomic.Bool
	opts := smallOptions(watch(disk, func(op errorfs.Op) error {
		if broken.Load() && op.Kind == errorfs.OpFileSync && strings.Contains(op.Path, "MANIFEST") {
			return errorfs.ErrInjected
		}
		return nil
	}))
	s, txn := create(t, "disk", opts), writing("a", 0, filled(1, 10))
	must(t, commit(s, txn))
	broken.Store(true)
	wantError(t, returning(t, s.Close), errorfs.ErrInjected)
	modelOf(txn).check(t, open(t, "disk", smallOptions(cutPower(disk))))
}

func TestScrubFindsRotThatTheCacheHides(t *testing.T) {
	dir := t.TempDir()
	s, txn := create(t, dir, Options{Logger: quiet}), &Txn{}
	txn.SetKey(named("a"), Omap, []byte("key"), []byte("value"))
	must(t, errors.Join(commit(s, txn), s.flushIndex(), s.checkTables(func(err error) { t.Error(err) })))
	modelOf(txn).check(t, s)
	tables, err := filepath.Glob(dir + "/index/*.sst")
	must(t, err)
	flipBit(t, vfs.Default, tables[len(tables)-1], 10)
	s.ScrubIndex()
	wantFailure(t, s, ErrCorrupt, filepath.Base(tables[len(tables)-1]))
}
