package journal

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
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
	g, counter := guardWithBallast(t), &syncCounter{File: file}
	return g.direct(&guardedFile{File: counter, guard: g}), counter
}

func guardWithBallast(t *testing.T) *guard {
	g := &guard{FS: realFS{vfs.Default}, onFault: func(error) {}, onFull: func() {}}
	g.ballast.path = filepath.Join(t.TempDir(), ballastFile)
	must(t, os.WriteFile(g.ballast.path, nil, 0o600))
	g.ballast.bytes.Store(minReserveBytes)
	return g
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

// thinFileSystem mounts an ext4 whose free blocks take room in the pool only when they are written.
func thinFileSystem(t *testing.T, options string) (dir, pool string) {
	pool, dir = smallFileSystem(t, 17<<20), t.TempDir()
	run := func(command ...string) {
		if output, err := exec.Command(command[0], command[1:]...).CombinedOutput(); err != nil {
			t.Skipf("%s: %v: %s", command[0], err, output)
		}
	}
	image := pool + "/image"
	run("mkfs.ext4", "-q", "-b4096", "-Oencrypt", "-Elazy_itable_init=0", image, "16M")
	run("fallocate", "-l16M", image)
	run("mount", "-o", options, image, dir)
	t.Cleanup(func() { must(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	run("fstrim", dir)
	return dir, pool
}

// Encryption makes ext4 use the page cache in spite of O_DIRECT.
func TestWriteToAFullThinVolumeIsRepeatedOnlyIfItWasDirect(t *testing.T) {
	t.Parallel()
	for name, options := range map[string]string{"direct": "loop", "encrypted": "loop,test_dummy_encryption"} {
		t.Run(name, func(t *testing.T) {
			dir, pool := thinFileSystem(t, options)
			g, data, refusals := guardWithBallast(t), filled(1, 16*blockBytes), 0
			g.onFull = func() { refusals++; must(t, os.RemoveAll(pool+"/other")) }
			file, err := openSegmentFile(g, dir+"/segment", true)
			must(t, err)
			defer file.Close()
			must(t, errors.Join(file.Preallocate(0, int64(len(data))), unix.Syncfs(int(file.Fd()))))
			takeAllSpace(t, pool)
			switch err := writeSynced(file, 0, data); {
			case errors.Is(err, unix.EIO):
				t.Skip("this kernel's loop device does not pass ENOSPC on")
			case err != nil && name == "encrypted":
				wantError(t, err, unix.ENOSPC)
			case err != nil || refusals != 1:
				t.Fatalf("after %d refusals the write gives %v", refusals, err)
			default:
				must(t, unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED))
				if !bytes.Equal(readFile(t, vfs.Default, dir+"/segment"), data) {
					t.Fatal("the write succeeded, and its bytes are not on the disk")
				}
			}
		})
	}
}
