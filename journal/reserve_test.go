package journal

import (
	"errors"
	"os"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// The write is let in on a measurement from before the file system filled, so only the ballast stands in its way.
func TestDataLeavesBallastToDeleteWith(t *testing.T) {
	t.Parallel()
	for _, bytes := range []int{3 << 20, 5 << 20, 6 << 20, 12 << 20} {
		mount := smallFileSystem(t, 64<<20)
		dir, opts := mount+"/disk", Options{Logger: quiet, tick: time.Hour}
		s := create(t, dir, opts)
		takeAllSpace(t, mount)
		if err := commit(s, writing("late", 0, filled(1, bytes))); err != nil {
			wantError(t, err, ErrFull)
		}
		_ = s.Close() // It repeats the failure.
		takeAllSpace(t, mount)
		s = open(t, dir, hurried(opts))
		// Peering writes before anything is deleted.
		for range 200 {
			must(t, commit(s, &Txn{Ops: []Op{{Kind: OpPut, Key: []byte("state")}}}))
		}
		must(t, commit(s, &Txn{Ops: []Op{{Kind: OpRemove, Object: named("late")}}}))
		must(t, s.Close())
	}
}

func TestBallastLiesWithinTheCapacity(t *testing.T) {
	t.Parallel()
	dir, opts := smallFileSystem(t, 256<<20), hurried(Options{Logger: quiet, Capacity: 40 << 20})
	s := create(t, dir, opts)
	for i := int64(0); s.Usage().Available > 0; i++ {
		must(t, commit(s, writing("a", i<<20, filled(1, 1<<20))))
	}
	must(t, s.Close())
	s = open(t, dir, opts)
	if used, ballast := bytesOnDisk(t, dir), s.guard.ballast.bytes.Load(); used > opts.Capacity || ballast < minReserveBytes/2 {
		t.Fatalf("a capacity of %d bytes takes %d, with a ballast of %d", opts.Capacity, used, ballast)
	}
}

func TestCloseRefusesWritesThatWaitForRoomAndDoesNotFail(t *testing.T) {
	opts := Options{FS: vfs.NewMem(), Logger: quiet, Capacity: 1 << 20, tick: time.Hour}
	s, kept := create(t, "disk", opts), writing("kept", 0, filled(1, 10))
	must(t, commit(s, kept))
	results := make(chan error, 2)
	for range cap(results) {
		s.Submit(writing("large", 0, filled(2, 6<<20)), func(err error) { results <- err })
	}
	s.Submit(writing("behind", 0, filled(3, 10)), nil)
	must(t, s.Close())
	wantError(t, <-results, ErrClosed)
	wantError(t, <-results, ErrClosed)
	modelOf(kept).check(t, open(t, "disk", opts))
}

func TestEraseRefusesAnOpenStoreWhoseLockFileWasDeleted(t *testing.T) {
	dir, opts := t.TempDir(), Options{Logger: quiet}
	s := create(t, dir, opts)
	must(t, os.Remove(s.path(lockFile)))
	wantError(t, Erase(dir, opts), ErrLocked)
	must(t, errors.Join(s.Close(), Erase(dir, opts), Format(dir, nil, opts)))
}
