package journal

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sys/unix"
)

// smallFileSystem mounts a tmpfs, which counts its blocks exactly and is quick.
func smallFileSystem(t testing.TB, bytes int64) string {
	dir := t.TempDir()
	if err := unix.Mount("tmpfs", dir, "tmpfs", 0, fmt.Sprint("size=", bytes)); err != nil {
		t.Skipf("cannot mount: %v", err)
	}
	t.Cleanup(func() { must(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	return dir
}

// loopFileSystem mounts an ext4 that keeps no blocks back for root.
func loopFileSystem(t testing.TB, bytes int64) string {
	dir, image := t.TempDir(), t.TempDir()+"/image"
	must(t, errors.Join(os.WriteFile(image, nil, 0o600), os.Truncate(image, bytes)))
	for _, command := range [][]string{{"mkfs.ext4", "-q", "-b4096", "-m0", "-Elazy_itable_init=0", image}, {"mount", "-oloop", image, dir}} {
		if output, err := exec.Command(command[0], command[1:]...).CombinedOutput(); err != nil {
			t.Skipf("%s: %v: %s", command[0], err, output)
		}
	}
	t.Cleanup(func() { must(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	return dir
}

// takeAllSpace is another program that fills the file system.
func takeAllSpace(t *testing.T, dir string) {
	file, err := os.OpenFile(dir+"/other", os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	must(t, err)
	defer file.Close()
	for block := make([]byte, 64<<10); err == nil; {
		_, err = file.Write(block)
	}
	wantError(t, err, unix.ENOSPC)
}

func fullness(u Usage) float64 { return float64(u.Occupied) / float64(u.Occupied+u.Available) }

func bytesOnDisk(t testing.TB, dir string) (bytes int64) {
	must(t, filepath.WalkDir(dir, func(path string, _ os.DirEntry, _ error) error {
		var stat unix.Stat_t
		if unix.Lstat(path, &stat) == nil {
			bytes += stat.Blocks * 512
		}
		return nil
	}))
	return bytes
}

func TestOverwritingASmallDiskNeverFailsNorLooksFull(t *testing.T) {
	const live = 44 << 20
	for name, place := range map[string]func(*testing.T) (string, Options){
		"capacity": func(*testing.T) (string, Options) { return "disk", Options{FS: vfs.NewMem(), Capacity: 68 << 20} },
		"real":     func(t *testing.T) (string, Options) { return smallFileSystem(t, 68<<20), Options{} },
	} {
		t.Run(name, func(t *testing.T) {
			dir, opts := place(t)
			opts.Logger = quiet
			c := churn{store: create(t, dir, opts), liveBytes: live, depth: 1}
			c.inOrder(t, 1<<20, 1)
			c.depth = 8
			c.atRandom(t, newGenerator(t, 0, 0).Rand, 128<<10, 3)
			if t.Logf("at most %d bytes were used, and it looked %.2f full", c.peak, c.fullest); c.fullest > 0.9 {
				t.Error("garbage made the disk look full")
			}
			if opts.Capacity > 0 && c.peak > opts.Capacity {
				t.Error("the store outgrew its capacity")
			}
			checkAccounts(t, c.store)
		})
	}
}

// Writers that heed nothing are held in the queue, where the cleaner passes them.
func TestFloodOfOverwritesWaitsForTheCleaner(t *testing.T) {
	s := create(t, smallFileSystem(t, 40<<20), Options{Logger: quiet})
	g := newGenerator(t, 0, 0)
	var txns []*Txn
	for data := g.data(1 << 20); len(txns) < 500; {
		txns = append(txns, writing(fmt.Sprint(g.IntN(6)), g.Int64N(16)<<18, data[g.IntN(1<<19):][:1<<18]))
	}
	must(t, commit(s, txns...))
	modelOf(txns...).check(t, s)
}

func TestWriteThatCannotFitStopsAStoreThatOpensAgain(t *testing.T) {
	t.Parallel()
	dir, opts := smallFileSystem(t, 32<<20), hurried(Options{Logger: quiet})
	s, count := create(t, dir, opts), 0
	for ; commit(s, writing(fmt.Sprint(count), 0, filled(1, 1<<20))) == nil; count++ {
	}
	wantFailure(t, s, ErrFull, "no room")
	wantError(t, s.Close(), ErrFull)
	s = open(t, dir, opts)
	if usage := s.Usage(); usage.Available != 0 || usage.Live != int64(count)<<20 || count < 22 {
		t.Fatalf("after %d writes the usage is %+v", count, usage)
	}
	for i := range count {
		must(t, commit(s, &Txn{Ops: []Op{{Kind: OpRemove, Object: named(fmt.Sprint(i))}}}))
	}
	must(t, commit(s, writing("again", 0, filled(1, 4<<20))))
}

func TestFileSystemFilledByAnother(t *testing.T) {
	t.Parallel()
	mount := smallFileSystem(t, 96<<20)
	// The segments are large for this disk, as they are when the file system had room at first.
	dir, opts := mount+"/disk", hurried(Options{Logger: quiet, SegmentBytes: 8 << 20})
	s, m := create(t, dir, opts), modelOf()
	change := func(txn *Txn) {
		t.Helper()
		must(t, commit(s, txn))
		m.apply(txn)
	}
	for i := range 400 {
		change(writing(fmt.Sprint(i), 0, filled(byte(i), 64<<10)))
	}
	eventually(t, "the ballast has grown", func() bool { return s.guard.ballast.bytes.Load() > minReserveBytes+7<<20 })
	// It stops as if killed, with a journal to replay.
	s.stop(ErrClosed)
	wantError(t, s.Close(), ErrClosed)
	takeAllSpace(t, mount)
	s = open(t, dir, opts)
	// The unwritten end of the newest segment is room that nobody else can take.
	usage := s.Usage()
	if usage.Available -= s.segments.layout().tail; fullness(usage) < 0.85 {
		t.Fatalf("apart from that end, the usage is %+v", usage)
	}
	// No segment dies of these, so only the cleaner can make room.
	for i := range 400 {
		if i%4 != 0 {
			change(&Txn{Ops: []Op{{Kind: OpRemove, Object: named(fmt.Sprint(i))}}})
		}
	}
	eventually(t, "the space is back", func() bool { return s.Usage().Free > 12<<20 })
	change(writing("again", 0, filled(1, 8<<20)))
	m.check(t, s)
}

func TestIdleStoreShrinksToItsBallast(t *testing.T) {
	t.Parallel()
	dir := smallFileSystem(t, 8<<30)
	s := create(t, dir, hurried(Options{Logger: quiet}))
	txn, removal := writing("data", 0, filled(1, 10<<20)), &Txn{}
	values := rand.NewChaCha8([32]byte{})
	for i := range 12 {
		value := make([]byte, MaxValueBytes)
		_, _ = values.Read(value)
		txn.SetKey(named("keys"), Omap, []byte{byte(i)}, value)
	}
	removal.Remove(named("data"))
	removal.Remove(named("keys"))
	must(t, errors.Join(commit(s, txn, writing("kept", 0, filled(2, 10))), s.flushIndex(), commit(s, removal)))
	eventually(t, "the space is back", func() bool { return bytesOnDisk(t, dir) < minReserveBytes+3*ballastStep })
	modelOf(writing("kept", 0, filled(2, 10))).check(t, s)
}

func TestDebtToTheCleanerIsBounded(t *testing.T) {
	s := newStore("disk", largeSegments(vfs.NewMem()))
	s.segments.sum.garbage = 100 << 20
	s.reviewSpace(-1 << 30)
	if !s.paced {
		t.Fatal("a writer in debt is not paced")
	}
	if s.reviewSpace(s.options.SegmentBytes + 1); s.paced {
		t.Fatalf("writers still wait, with a credit of %d", s.credit)
	}
}
