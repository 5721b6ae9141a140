package mount

import (
	"bytes"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/posixtest"
	"golang.org/x/sys/unix"

	"shoal/cluster/object"
	"shoal/fs"
	"shoal/fs/internal/memstore"
)

// mounted is a real kernel mount over objects in memory.
type mounted struct {
	path   string
	client *memstore.Client
	cancel func()
	// wait returns what Serve did.
	wait    func() error
	adapter *adapter
}

func (m *mounted) at(name string) string { return filepath.Join(m.path, name) }

func mountAt(t *testing.T, cluster *memstore.Cluster, path string, options Options) (*mounted, error) {
	if os.Getenv("SHOAL_MOUNTS") != "" {
		t.Skip("it needs objects in memory")
	}
	ctx, cancel := context.WithCancel(context.Background())
	ready, outcome := make(chan struct{}), make(chan error, 1)
	m := &mounted{path, cluster.Connect(), cancel, sync.OnceValue(func() error { return <-outcome }), nil}
	options.Ready, options.Logger = func() { close(ready) }, slog.New(slog.DiscardHandler)
	files := fs.Over(m.client, fs.Options{ReadOnly: options.ReadOnly, Logger: options.Logger})
	m.adapter = newAdapter(files, "test", options.Logger)
	go func() { outcome <- m.adapter.serve(ctx, path, options) }()
	select {
	case err := <-outcome:
		cancel()
		return nil, err
	case <-ready:
	}
	t.Cleanup(func() {
		cancel()
		must(t, m.wait())
	})
	return m, nil
}

func mountPool(t *testing.T, cluster *memstore.Cluster) *mounted {
	m, err := mountAt(t, cluster, filepath.Join(t.TempDir(), "a mount"), Options{Pool: "data"})
	must(t, err)
	return m
}

// twoMounts returns one empty directory as two mounts show it. SHOAL_MOUNTS may name, with a colon between them, two
// mounts of a pool of a real cluster, in which case only path is set.
func twoMounts(t *testing.T) (a, b *mounted) {
	first, second, given := strings.Cut(os.Getenv("SHOAL_MOUNTS"), ":")
	if !given {
		cluster := memstore.New("data")
		return mountPool(t, cluster), mountPool(t, cluster)
	}
	dir, err := os.MkdirTemp(first, "test")
	must(t, err)
	t.Cleanup(func() { must(t, os.RemoveAll(dir)) })
	return &mounted{path: dir}, &mounted{path: filepath.Join(second, filepath.Base(dir))}
}

func oneMount(t *testing.T) *mounted {
	if os.Getenv("SHOAL_MOUNTS") == "" {
		return mountPool(t, memstore.New("data"))
	}
	m, _ := twoMounts(t)
	return m
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func expect(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got %v, want %v", err, want)
	}
}

func expectFile(t *testing.T, path string, want []byte) {
	t.Helper()
	if got, err := os.ReadFile(path); err != nil || !bytes.Equal(got, want) {
		t.Fatalf("%s: its %d bytes are not the %d expected (%v)", path, len(got), len(want), err)
	}
}

func random(length int) []byte {
	data := make([]byte, length)
	_, _ = rand.Read(data)
	return data
}

// shell runs a script in a directory. The shell changes to it, since a fork that did could deadlock with
// the mount that this process serves.
func shell(t *testing.T, dir, script string) {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	if output, err := exec.CommandContext(ctx, "sh", "-ec", `cd "$0"; `+script, dir).CombinedOutput(); err != nil {
		t.Fatalf("%s: %v: %s", script, err, output)
	}
}

func TestPOSIX(t *testing.T) {
	m := oneMount(t)
	for _, name := range slices.Sorted(maps.Keys(posixtest.All)) {
		if name == "FcntlFlockLocksFile" {
			// It expects a process's fcntl locks to conflict with each other, which POSIX forbids.
			continue
		}
		t.Run(name, func(t *testing.T) {
			must(t, os.Mkdir(m.at(name), 0o755))
			posixtest.All[name](t, m.at(name))
		})
	}
}

func TestPoolsAreDirectories(t *testing.T) {
	cluster := memstore.New("data")
	m, err := mountAt(t, cluster, t.TempDir(), Options{})
	must(t, err)
	must(t, os.WriteFile(m.at("data/f"), random(blockSize), 0o644))
	cluster.AddPool("later")
	expect(t, os.Rename(m.at("data/f"), m.at("later/f")), unix.EXDEV)
	expect(t, os.WriteFile(m.at("f"), nil, 0o644), unix.EPERM)
	cluster.AddPool("last")
	shell(t, m.path, `test "$(echo *)" = "data last later"`)
	var space unix.Statfs_t
	if must(t, unix.Statfs(m.at("data"), &space)); space.Blocks != memstore.Capacity/blockSize || space.Bavail != space.Blocks-1 {
		t.Fatalf("statfs gave %+v", space)
	}
	_, err = mountAt(t, cluster, t.TempDir(), Options{Pool: "absent"})
	if err == nil || !strings.Contains(err.Error(), `no pool "absent"`) {
		t.Fatalf("mounting an absent pool gave %v", err)
	}
}

func TestErrnos(t *testing.T) {
	cluster := memstore.New("data")
	m := mountPool(t, cluster)
	shell(t, m.path, "mkdir d; touch d/f f g; mkfifo p; test -p p")
	expect(t, unix.Rmdir(m.at("d")), unix.ENOTEMPTY)
	expect(t, os.Mkdir(m.at(strings.Repeat("n", 256)), 0o755), unix.ENAMETOOLONG)
	expect(t, unix.Setxattr(m.at("f"), "system.other", nil, 0), unix.ENOTSUP)
	expect(t, unix.Renameat2(unix.AT_FDCWD, m.at("f"), unix.AT_FDCWD, m.at("g"), unix.RENAME_WHITEOUT), unix.EINVAL)
	expect(t, os.Truncate(m.at("f"), fs.MaxFileSize+1), unix.EFBIG)

	file, err := os.Create(m.at("lost"))
	must(t, err)
	m.client.SetHook(func(_ object.Name, steps []object.Step) error {
		if object.Changes(steps) {
			return object.ErrIO
		}
		return nil
	})
	_, err = file.WriteString("x")
	must(t, err)
	expect(t, file.Close(), unix.EIO)
	m.client.SetHook(nil)

	reader, err := mountAt(t, cluster, t.TempDir(), Options{ReadOnly: true})
	must(t, err)
	expect(t, os.Remove(reader.at("data/f")), unix.EROFS)
}

func TestCloseToOpen(t *testing.T) {
	a, b := twoMounts(t)
	for round, size := range []int{10, 5 << 20, 3, 100_000, 0, 7} {
		data := random(size)
		if round < 4 {
			must(t, os.WriteFile(a.at("f"), data, 0o644))
		} else {
			must(t, errors.Join(os.WriteFile(b.at("new"), data, 0o644), os.Rename(b.at("new"), b.at("f"))))
		}
		file, err := os.Open(b.at("f"))
		must(t, err)
		info, err := file.Stat()
		if must(t, errors.Join(err, file.Close())); info.Size() != int64(size) {
			t.Fatalf("the size is %d, not %d", info.Size(), size)
		}
		expectFile(t, b.at("f"), data)
	}
	shell(t, a.path, fmt.Sprintf(`for i in 1 2 3; do echo a >>log; echo b >>%q; done; test "$(echo $(cat log))" = "a b a b a b"`, b.at("log")))
}

func TestCopyKeepsItsTimesAndMode(t *testing.T) {
	cluster := memstore.New("data")
	a, source := mountPool(t, cluster), filepath.Join(t.TempDir(), "source")
	then := time.Unix(1_000_000_000, 123_456_789)
	must(t, errors.Join(os.WriteFile(source, random(5<<20), 0o600), os.Chtimes(source, then, then)))
	shell(t, a.path, fmt.Sprintf("cp -p %q f", source))
	a.cancel()
	must(t, a.wait())
	info, err := os.Stat(mountPool(t, cluster).at("f"))
	if must(t, err); !info.ModTime().Equal(then) || info.Mode() != 0o600 {
		t.Fatalf("the copy has mtime %v and mode %v", info.ModTime(), info.Mode())
	}
}

func TestZerosAfterACut(t *testing.T) {
	t.Parallel()
	m, data := oneMount(t), random(10<<20)
	must(t, errors.Join(os.WriteFile(m.at("f"), data, 0o644), os.Truncate(m.at("f"), 4<<20+5), os.Truncate(m.at("f"), 10<<20)))
	clear(data[4<<20+5:])
	expectFile(t, m.at("f"), data)
}

func TestRenameOverAFileBeingRead(t *testing.T) {
	t.Parallel()
	a, b := twoMounts(t)
	const size, rounds = 100_000, 100
	must(t, errors.Join(os.WriteFile(a.at("f"), bytes.Repeat([]byte{1}, size), 0o644), os.Mkdir(a.at("d"), 0o755)))
	held, err := os.Open(a.at("f"))
	must(t, err)
	defer held.Close()
	var readers sync.WaitGroup
	done, stop := context.WithCancel(context.Background())
	defer readers.Wait()
	defer stop()
	for _, m := range []*mounted{a, b} {
		readers.Go(func() {
			for done.Err() == nil {
				data, err := os.ReadFile(m.at("f"))
				if err != nil || len(data) != size || bytes.Count(data, data[:1]) != size {
					t.Errorf("read %d bytes, perhaps mixed (%v)", len(data), err)
					return
				}
			}
		})
	}
	for round := range byte(rounds) {
		temporary, data := a.at([]string{"new", "d/new"}[round%2]), bytes.Repeat([]byte{round + 2}, size)
		must(t, errors.Join(os.WriteFile(temporary, data, 0o644), os.Rename(temporary, a.at("f"))))
		expectFile(t, a.at("f"), data)
	}
	last := make([]byte, 1)
	if _, err := held.ReadAt(last, size-1); err != nil || last[0] != 1 {
		t.Fatalf("the open descriptor read %v (%v)", last, err)
	}
}

func TestProgramsRunAndFilesMap(t *testing.T) {
	a, b := twoMounts(t)
	shell(t, a.path, `cp /bin/sh sh; test "$(./sh -c 'echo ran')" = ran; head -c 8192 /dev/zero >mapped`)
	file, err := os.OpenFile(a.at("mapped"), os.O_RDWR, 0)
	must(t, err)
	mapped, err := unix.Mmap(int(file.Fd()), 0, 8192, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	must(t, err)
	// The kernel fills the mapping: a fault in Go code would hold up the runtime that has to answer it.
	source, err := os.Open("/dev/urandom")
	must(t, err)
	_, err = source.Read(mapped)
	must(t, errors.Join(err, source.Close()))
	want := bytes.Clone(mapped)
	must(t, errors.Join(unix.Msync(mapped, unix.MS_SYNC), unix.Munmap(mapped), file.Close()))
	expectFile(t, b.at("mapped"), want)
}

func TestUnlinkedPipeStaysUsable(t *testing.T) {
	t.Parallel()
	cluster := memstore.New("data")
	m := mountPool(t, cluster)
	before := len(cluster.Objects(1))
	shell(t, m.path, "mkfifo p; ls -l")
	pipe, err := unix.Open(m.at("p"), unix.O_RDWR|unix.O_CLOEXEC, 0)
	must(t, err)
	defer unix.Close(pipe)
	must(t, os.Remove(m.at("p")))
	// What stays is the register and the record of inode numbers.
	for deadline := time.Now().Add(time.Minute); len(cluster.Objects(1)) > before+2; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the inode was never deleted")
		}
	}
	var status unix.Statx_t
	must(t, unix.Statx(pipe, "", unix.AT_EMPTY_PATH|unix.AT_STATX_FORCE_SYNC, unix.STATX_BASIC_STATS, &status))
	if status.Mode&unix.S_IFMT != unix.S_IFIFO || status.Nlink != 0 {
		t.Fatalf("it has mode %o and %d links", status.Mode, status.Nlink)
	}
}

func TestListingWhileRemoving(t *testing.T) {
	t.Parallel()
	m := oneMount(t)
	const count = 400
	for index := range count {
		must(t, os.WriteFile(m.at(fmt.Sprint(index, strings.Repeat("x", index%250))), nil, 0o644))
	}
	dir, err := os.Open(m.path)
	must(t, err)
	defer dir.Close()
	removed := 0
	for names, _ := dir.Readdirnames(7); len(names) > 0; names, _ = dir.Readdirnames(7) {
		for _, name := range names {
			must(t, os.Remove(m.at(name)))
			removed++
		}
	}
	if removed != count {
		t.Fatalf("the listing gave %d of %d names", removed, count)
	}
}

func TestEndingABusyMountFlushes(t *testing.T) {
	cluster := memstore.New("data")
	m := mountPool(t, cluster)
	file, err := os.Create(m.at("f"))
	must(t, err)
	defer file.Close()
	_, err = file.WriteString("unclosed")
	must(t, err)
	m.cancel()
	must(t, m.wait())
	if _, err := file.WriteString("late"); err == nil || IsMounted(m.path) {
		t.Fatalf("a write gave %v, and mounted is %v", err, IsMounted(m.path))
	}
	expectFile(t, mountPool(t, cluster).at("f"), []byte("unclosed"))
}

func TestUnmountFromOutside(t *testing.T) {
	cluster := memstore.New("data")
	m := mountPool(t, cluster)
	if _, err := mountAt(t, cluster, m.path, Options{}); err == nil || !strings.Contains(err.Error(), "already mounted") {
		t.Fatalf("mounting twice gave %v", err)
	}
	must(t, errors.Join(Unmount(m.path), m.wait()))
	if IsMounted(m.path) || Unmount(m.path) == nil {
		t.Fatal("it is still mounted")
	}
}

// TestMain serves a mount until it is killed, when a test runs this program for that.
func TestMain(m *testing.M) {
	if path := os.Getenv("SHOAL_TEST_MOUNT"); path != "" {
		ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
		defer cancel()
		files := fs.Over(memstore.New("data").Connect(), fs.Options{})
		fmt.Fprintln(os.Stderr, newAdapter(files, "test", nil).serve(ctx, path, Options{Ready: func() { fmt.Println("ready") }}))
		return
	}
	m.Run()
}

func TestDeadMountIsCleared(t *testing.T) {
	if os.Getenv("SHOAL_MOUNTS") != "" {
		t.Skip("it needs objects in memory")
	}
	path := t.TempDir()
	child := exec.Command(os.Args[0])
	child.Env, child.Stderr = append(os.Environ(), "SHOAL_TEST_MOUNT="+path), os.Stderr
	output, err := child.StdoutPipe()
	must(t, errors.Join(err, child.Start()))
	_, err = output.Read(make([]byte, 1))
	must(t, errors.Join(err, child.Process.Kill()))
	if _ = child.Wait(); !IsMounted(path) {
		t.Fatal("the killed process left no mount")
	}
	m, err := mountAt(t, memstore.New("data"), path, Options{})
	must(t, err)
	must(t, os.WriteFile(m.at("data/f"), nil, 0o644))
}

func TestMissingDeviceIsExplained(t *testing.T) {
	if err := checkDevice(filepath.Join(t.TempDir(), "fuse")); err == nil || !strings.Contains(err.Error(), "modprobe fuse") {
		t.Fatalf("got %v", err)
	}
}
