package journal

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sys/unix"
)

type syncCounter struct {
	vfs.File
	syncs   int
	failure error
}

func (f *syncCounter) SyncData() error { f.syncs++; return f.failure }

// segmentInMemory is a real file on a file system that is not known to honour RWF_DSYNC, in a store with a ballast.
func segmentInMemory(t *testing.T) (vfs.File, *syncCounter) {
	descriptor, err := unix.MemfdCreate("segment", unix.MFD_CLOEXEC)
	must(t, err)
	defer unix.Close(descriptor)
	file, err := vfs.Default.OpenReadWrite(fmt.Sprint("/proc/self/fd/", descriptor), vfs.WriteCategoryUnspecified)
	must(t, err)
	t.Cleanup(func() { file.Close() })
	g := &guard{FS: realFS{vfs.Default}, onFault: func(error) {}, onFull: func() {}}
	g.ballast.path = filepath.Join(t.TempDir(), ballastFile)
	must(t, os.WriteFile(g.ballast.path, nil, 0o600))
	g.ballast.bytes.Store(minReserveBytes)
	counter := &syncCounter{File: file}
	return g.direct(&guardedFile{File: counter, guard: g}), counter
}

func TestOtherFileSystemsAreAskedToSync(t *testing.T) {
	file, counter := segmentInMemory(t)
	if must(t, writeSynced(file, 0, filled(1, blockBytes), filled(2, blockBytes))); counter.syncs != 1 {
		t.Fatalf("%d syncs, want 1", counter.syncs)
	}
}

func TestSyncThatLacksRoomIsNotRepeated(t *testing.T) {
	file, counter := segmentInMemory(t)
	counter.failure = unix.ENOSPC
	if wantError(t, writeSynced(file, 0, filled(1, blockBytes)), unix.ENOSPC); counter.syncs != 1 {
		t.Fatalf("%d syncs, want 1", counter.syncs)
	}
}
