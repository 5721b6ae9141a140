package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

// loopDisk is an ext4 file system on a loop device.
type loopDisk struct {
	t           *testing.T
	image, path string
}

// newLoopDisk must come before the cluster, so that it outlasts it.
func newLoopDisk(t *testing.T, bytes int64) *loopDisk {
	d := &loopDisk{t, filepath.Join(t.TempDir(), "image"), t.TempDir()}
	if err := errors.Join(os.WriteFile(d.image, nil, 0o600), os.Truncate(d.image, bytes)); err != nil {
		t.Fatal(err)
	}
	if err := errors.Join(system("mkfs.ext4", "-q", "-m0", "-b4096", d.image), d.tryMount()); err != nil {
		t.Skipf("no loop file system can be mounted here: %v", err)
	}
	t.Cleanup(func() {
		_ = system("fsfreeze", "--unfreeze", d.path)
		_ = unix.Unmount(d.path, unix.MNT_DETACH)
	})
	return d
}

func system(command ...string) error {
	if output, err := exec.Command(command[0], command[1:]...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s: %w: %s", command, err, output)
	}
	return nil
}

func (d *loopDisk) tryMount() error {
	return system("mount", "-o", "loop,errors=remount-ro", d.image, d.path)
}

func (d *loopDisk) free() int64 {
	var stat unix.Statfs_t
	if err := unix.Statfs(d.path, &stat); err != nil {
		d.t.Fatal(err)
	}
	return int64(stat.Bavail) * stat.Bsize
}

// fillUp is another program that takes every free block.
func (d *loopDisk) fillUp() {
	file, err := os.Create(filepath.Join(d.path, "other"))
	if err != nil {
		d.t.Fatal(err)
	}
	defer file.Close()
	for size, step := int64(0), int64(16<<20); step >= 4096; {
		if unix.Fallocate(int(file.Fd()), 0, size, step) == nil {
			size += step
		} else {
			step /= 2
		}
	}
	if free := d.free(); free > 64<<10 {
		d.t.Fatalf("%d bytes are still free", free)
	}
}

// shutDown makes every I/O fail, as when the device has gone.
func (d *loopDisk) shutDown() error {
	const shutdown, noLogFlush = 0x8004587d, 2
	dir, err := os.Open(d.path)
	if err != nil {
		return err
	}
	defer dir.Close()
	return unix.IoctlSetPointerInt(int(dir.Fd()), shutdown, noLogFlush)
}

// turnReadOnly has ext4 act as it does when it finds damage in itself.
func (d *loopDisk) turnReadOnly() error {
	var stat unix.Stat_t
	if err := unix.Stat(d.path, &stat); err != nil {
		return err
	}
	device, err := os.Readlink(fmt.Sprintf("/sys/dev/block/%d:%d", unix.Major(stat.Dev), unix.Minor(stat.Dev)))
	if err != nil {
		return err
	}
	return os.WriteFile("/sys/fs/ext4/"+filepath.Base(device)+"/trigger_fs_error", []byte("a drill"), 0)
}

// remount waits until nothing has the file system open.
func (d *loopDisk) remount(c *cluster) {
	c.until("the disk is unmounted", func() bool { return unix.Unmount(d.path, 0) == nil })
	c.must(d.tryMount())
}

// expectDown waits until health names an OSD's disk and the cause.
func (c *cluster) expectDown(osd int, path string, causes ...string) {
	c.t.Helper()
	c.until(fmt.Sprintf("health says %q of %s", causes, path), func() bool {
		health := c.run("health", "detail")
		return c.osdMap().OSDs[osd].Up == 0 && strings.Contains(health, path) &&
			slices.ContainsFunc(causes, func(cause string) bool { return strings.Contains(health, cause) })
	})
}

func (c *cluster) expectBack(osd int) {
	c.t.Helper()
	c.until("the OSD is up again", func() bool { return c.osdMap().OSDs[osd].Up == 1 })
	c.waitClean()
}

// expectStored stops an OSD, and checks its disk and what that holds.
func (c *cluster) expectStored(osd int, names ...string) {
	c.t.Helper()
	path := c.daemon(osdName(osd)).Path
	c.run("daemon", "stop", osdName(osd))
	c.expectText(c.run("store", "fsck", "--path", path), " 0 errors")
	c.expectText(c.run("store", "list", "--path", path), names...)
}

func (c *cluster) expectEmpty(dir string) {
	c.t.Helper()
	if entries, err := os.ReadDir(dir); err != nil || len(entries) > 0 {
		c.t.Fatalf("%s holds %v (%v)", dir, entries, err)
	}
}

// withLoopOSD returns a cluster in which osd.2 is on a loop device and has a copy of everything.
func withLoopOSD(t *testing.T) (*cluster, *loopDisk) {
	disk := newLoopDisk(t, 256<<20)
	c := startCluster(t, "--osds", "2", "--mons", "1", "--no-mount")
	c.run("disk", "add", disk.path)
	c.run("osd", "crush", "reweight", "osd.2", "1")
	c.run("osd", "pool", "create", "all", "4", "--size", "3")
	c.waitClean()
	return c, disk
}

func TestARealFileSystemFailsAndReturns(t *testing.T) {
	t.Parallel()
	c, disk := withLoopOSD(t)
	var names []string
	outage := func(name string, causes ...string) {
		t.Helper()
		c.expectDown(2, disk.path, causes...)
		c.put("all", name, name)
		names = append(names, name)
	}
	c.must(disk.turnReadOnly())
	outage("while-read-only", "read-only")
	disk.remount(c)
	c.expectBack(2)

	c.must(disk.shutDown())
	outage("while-failing", "input/output error")
	disk.remount(c)
	c.expectBack(2)

	c.must(unix.Unmount(disk.path, unix.MNT_DETACH))
	outage("while-unmounted", "unmounted", "missing")
	c.expectEmpty(disk.path)
	c.must(disk.tryMount())
	c.expectBack(2)
	c.expectStored(2, names...)
}

func TestAFrozenFileSystemIsGivenUp(t *testing.T) {
	t.Parallel()
	c, disk := withLoopOSD(t)
	c.must(system("fsfreeze", "--freeze", disk.path))
	defer system("fsfreeze", "--unfreeze", disk.path) //nolint:errcheck // It is thawed already unless the test fails.
	c.put("all", "while-frozen", "it waits for the OSD to take itself down")
	c.expectDown(2, disk.path, "hangs")
	c.must(system("fsfreeze", "--unfreeze", disk.path))
	c.expectBack(2)
	c.expectStored(2, "while-frozen")
}

func TestARealFileSystemFillsUp(t *testing.T) {
	t.Parallel()
	disk := newLoopDisk(t, 256<<20)
	c := startCluster(t, "--disk", disk.path, "--no-mount")
	empty, content, count := disk.free(), noiseText(1, 8<<20), 0
	put := func(name string) result {
		return c.feed(strings.NewReader(content), "object", "put", "data", name, "-")
	}
	refusal, pid := result{}, c.daemon("osd.0").PID
	for ; refusal.status == 0; count++ {
		refusal = put(fmt.Sprint(count))
	}
	if count--; int64(count*len(content)) < empty*3/4 || !strings.Contains(refusal.stderr, "space") || c.daemon("osd.0").PID != pid {
		t.Fatalf("after %d objects in %d bytes: %+v", count, empty, refusal)
	}

	disk.fillUp()
	c.run("daemon", "kill", "osd.0")
	c.run("daemon", "start", "osd.0")
	c.expectObject("data", "0", content)
	for index := 1; index < count; index++ {
		c.run("object", "rm", "data", fmt.Sprint(index))
	}
	c.until("the space is back in the file system", func() bool { return disk.free() > int64((count-3)*len(content)) })
	c.until("writes resume", func() bool { return put("again").status == 0 })
	c.expectStored(0, "again")
}

func TestADiskIsPulledRenamedDeletedAndDamaged(t *testing.T) {
	t.Parallel()
	c := startCluster(t, "--mons", "1", "--no-mount")
	c.run("osd", "pool", "create", "all", "4", "--size", "4")
	c.put("all", "first", "first")
	c.waitClean()
	path := c.daemon("osd.1").Path

	// Backfill is barred, so it is from the log that the disk catches up.
	c.run("osd", "set", "nobackfill")
	c.must(errors.Join(os.Rename(path, path+".away"), os.Mkdir(path, 0o700)))
	c.expectDown(1, path, "replaced", "renamed", "missing")
	c.put("all", "while-away", "second")
	c.expectEmpty(path)
	c.must(errors.Join(os.Remove(path), os.Rename(path+".away", path)))
	c.expectBack(1)
	c.run("disk", "pull", "osd.1")
	c.expectDown(1, path, "pulled")
	c.put("all", "while-pulled", "third")
	c.run("disk", "plug", "osd.1")
	c.expectBack(1)
	c.run("osd", "unset", "nobackfill")

	// This time its PGs are given to the others meanwhile.
	c.run("osd", "pool", "set", "all", "size", "3")
	c.waitClean()
	c.run("config", "set", "global", "mon_osd_down_out_interval", "1s")
	c.run("disk", "pull", "osd.1")
	c.until("the OSD is out", func() bool { return c.osdMap().OSDs[1].In == 0 })
	c.waitClean()
	c.put("all", "while-out", "fourth")
	c.run("config", "set", "global", "mon_osd_down_out_interval", "10m")
	c.run("disk", "plug", "osd.1")
	c.run("osd", "pool", "set", "all", "size", "4")
	c.expectBack(1)
	names := []string{"first", "while-away", "while-pulled", "while-out"}
	c.expectStored(1, names...)

	tables, err := filepath.Glob(path + "/index/*.sst")
	c.must(err)
	for _, table := range tables {
		c.flipByte(table, 10)
	}
	if result := c.try("store", "fsck", "--path", path); result.status != exitFailure || !strings.Contains(result.stdout, "damaged") {
		t.Fatalf("fsck of a damaged index: %+v", result)
	}
	c.try("daemon", "start", "osd.1")
	c.expectDown(1, path, "disk replace")
	c.run("disk", "replace", "osd.1", path, "--yes")
	c.expectBack(1)

	c.until("the directory is deleted", func() bool { return os.RemoveAll(path) == nil })
	c.expectDown(1, path, "deleted", "missing")
	c.expectObject("all", "while-out", "fourth")
	if _, err := os.Stat(path); !errors.Is(err, os.ErrNotExist) {
		t.Fatalf("the deleted directory was made again: %v", err)
	}
	c.run("disk", "replace", "osd.1", filepath.Join(c.scratch, "new"))
	c.expectBack(1)
	c.expectStored(1, names...)
}

func (c *cluster) flipByte(path string, offset int64) {
	c.t.Helper()
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	c.must(err)
	defer file.Close()
	value := []byte{0}
	_, err = io.ReadFull(io.NewSectionReader(file, offset, 1), value)
	c.must(err)
	_, err = file.WriteAt([]byte{^value[0]}, offset)
	c.must(err)
}

func TestFilesAreRemovedFromADiskThatAnotherProgramFilled(t *testing.T) {
	t.Parallel()
	disk := newLoopDisk(t, 256<<20)
	c := startCluster(t, "--disk", disk.path)
	c.script(c.file(""), `echo kept >kept; mkdir dir; for n in 1 2 3 4; do head -c 20M /dev/zero >dir/$n; done`)
	disk.fillUp()
	c.untilHealth("OSD_FULL", true)
	c.run("down")
	disk.fillUp()
	c.up()
	c.script(c.file(""), `fails dd if=/dev/zero of=dir/1 bs=1M count=8 conv=notrunc 2>/dev/null; test "$(cat kept)" = kept; truncate -s 1M dir/1; rm -r dir; sync .`)
	c.until("writes resume", func() bool { return os.WriteFile(c.file("new"), make([]byte, 8<<20), 0o644) == nil })
	c.run("fsck", "data")
}
