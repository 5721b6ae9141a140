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
