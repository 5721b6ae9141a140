package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"shoal/fs"
	"shoal/fs/mount"
)

// files opens the cluster's files as a gateway does.
func (c *cluster) files() (context.Context, *fs.FS) {
	ctx, connection, _ := c.connect()
	files := fs.New(connection, fs.Options{Gateway: true, Logger: slog.New(slog.DiscardHandler)})
	c.t.Cleanup(func() { c.must(files.Close(ctx)) })
	return ctx, files
}

func (c *cluster) inode(path string) fs.ID {
	c.t.Helper()
	_, id, err := mount.Identify(path)
	c.must(err)
	return id
}

// objectsOf returns the names of a file's objects.
func (c *cluster) objectsOf(path string) (names []string) {
	for _, o := range decode[struct{ Objects []struct{ Object string } }](c, "file", "locate", path).Objects {
		names = append(names, o.Object)
	}
	return names
}

// removeWhole removes a file and waits until its objects are gone.
func (c *cluster) removeWhole(path string) {
	names := c.objectsOf(path)
	c.must(os.Remove(path))
	for _, name := range names {
		c.until("object "+name+" is deleted", func() bool { return c.try("object", "stat", "data", name, "--namespace", "fs").status != 0 })
	}
}

func (c *cluster) expectSnapshot(ctx context.Context, files *fs.FS, id fs.ID, name, content string) {
	c.t.Helper()
	file, _, err := files.OpenFileSnapshot(ctx, id, name)
	c.must(err)
	got := make([]byte, len(content)+1)
	count, err := file.ReadAt(ctx, got, 0)
	if c.must(file.Close(ctx)); !errors.Is(err, io.EOF) || string(got[:count]) != content {
		c.t.Fatalf("snapshot %s: its %d bytes are not the %d expected (%v)", name, count, len(content), err)
	}
}

func checkSparseTebibyte(c *cluster, second string) {
	c.script(c.file(""), `truncate -s 1T huge
		for at in 0 300 1000; do echo data | dd of=huge bs=1G seek=$at conv=notrunc status=none; done
		test "$(ls -s --block-size=512 "$1/huge" | cut -d' ' -f1) $(stat -c %s "$1/huge")" = "3 $((1 << 40))"
		cp --sparse=always "$1/huge" huge.copy; truncate -s 500G huge.copy; truncate -s 1T huge.copy; rm huge
		for at in 300 1000; do dd if="$1/huge.copy" iflag=skip_bytes skip=${at}G bs=4 count=1 status=none; done | cmp - <(printf 'data\0\0\0\0')`, second)
	if names := c.objectsOf(c.file("huge.copy")); len(names) != 2 {
		c.t.Fatalf("its objects are %q", names)
	}
	c.removeWhole(c.file("huge.copy"))
}

func checkJoinedFile(c *cluster, second string) {
	ctx, files := c.files()
	var parts []fs.ID
	var content string
	for index, size := range []int{5*mebibyte + 1, 0, 77, mebibyte} {
		path, text := c.file(fmt.Sprint("part", index)), noiseText(byte(index), size)
		c.write(path, text)
		parts, content = append(parts, c.inode(path)), content+text
	}
	top := c.inode(c.file(""))
	file, joined, err := files.Join(ctx, top, fs.Spec{Mode: 0o644}, parts)
	c.must(err)
	_, err = files.Link(ctx, joined.ID, top, "joined")
	c.must(errors.Join(err, file.Close(ctx)))
	_, err = files.CreateFileSnapshot(ctx, joined.ID, "joined")
	c.must(err)

	c.write(filepath.Join(c.scratch, "joined"), content)
	c.script(second, `rm part?; cmp "$1" joined
		for f in "$1" joined; do
			touch -r $f "$1.time"; yes | head -c 9000 | dd of=$f oflag=seek_bytes seek=$((5 * 1024 * 1024 - 500)) conv=notrunc status=none || test $? = 141
			fallocate -p -o 4000K -l 1121K $f; truncate -s 5500K $f; truncate -s 7M $f; echo more >>$f; touch -r "$1.time" $f
		done; cmp "$1" "$2"`, filepath.Join(c.scratch, "joined"), c.file("joined"))
	if now, err := files.Stat(ctx, joined.ID); err != nil || now.Revision == joined.Revision {
		c.t.Fatalf("the revision has not changed (%v)", err)
	}
	c.expectSnapshot(ctx, files, joined.ID, "joined", content)
	file, _, err = files.Open(ctx, joined.ID, fs.OpenOptions{Write: true})
	c.must(err)
	c.must(errors.Join(file.Rollback(ctx, "joined"), file.Close(ctx)))
	c.expectFile(filepath.Join(second, "joined"), content)
	c.run("fsck", "data")
	c.removeWhole(c.file("joined"))
}

// A loop device holds the descriptor that has the lock, and its mount is frozen until its session has lapsed.
func checkFrozenVolumeHolder(c *cluster, second string) {
	ctx, files := c.files()
	frozenPath, frozen := c.mountAgain("holder")
	old := noiseText(1, 5*mebibyte)
	c.write(filepath.Join(second, "held"), old)
	id := c.inode(filepath.Join(second, "held"))
	lost, next := c.open(filepath.Join(frozenPath, "held")), c.open(filepath.Join(second, "held"))
	c.must(unix.Flock(int(lost.Fd()), unix.LOCK_EX))
	device := c.loopOver(lost)

	_, err := files.CreateFileSnapshot(ctx, id, "awake")
	c.must(err)
	block, err := unix.Mmap(-1, 0, 4096, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
	c.must(err)
	_, err = device.WriteAt(block, 4*mebibyte)
	c.must(errors.Join(err, device.Sync(), syscall.Kill(frozen, syscall.SIGSTOP)))
	// Until it is thawed, this process must start no other: that would close its copies of these descriptors, and wait.
	defer func() { _ = syscall.Kill(frozen, syscall.SIGCONT) }()
	_, err = files.CreateFileSnapshot(ctx, id, "frozen")
	c.must(errors.Join(err, unix.Flock(int(next.Fd()), unix.LOCK_EX)))
	_, err = next.WriteAt([]byte("new"), 0)
	c.must(errors.Join(err, next.Close(), syscall.Kill(frozen, syscall.SIGCONT)))

	for range 2 {
		_, err = device.ReadAt(block, 0)
		c.expectErrno(err, unix.EIO)
		_, err = device.WriteAt(block, 0)
		c.expectErrno(err, unix.EIO)
		c.expectErrno(device.Sync(), unix.EIO)
		// The mount has a new session by the second time.
		c.write(filepath.Join(frozenPath, "awake"), "again")
	}
	synced := old[:4*mebibyte] + strings.Repeat("\x00", len(block)) + old[4*mebibyte+len(block):]
	c.expectSnapshot(ctx, files, id, "awake", old)
	c.expectSnapshot(ctx, files, id, "frozen", synced)
	c.expectFile(next.Name(), "new"+synced[3:])
}

// loopOver returns a loop device that bypasses the page cache, and ends when it is closed.
func (c *cluster) loopOver(file *os.File) *os.File {
	control, err := os.Open("/dev/loop-control")
	if err != nil {
		c.t.Skip("there are no loop devices:", err)
	}
	defer control.Close()
	for {
		number, err := unix.IoctlRetInt(int(control.Fd()), unix.LOOP_CTL_GET_FREE)
		c.must(err)
		device, err := os.OpenFile(fmt.Sprint("/dev/loop", number), os.O_RDWR|unix.O_DIRECT, 0)
		c.must(err)
		c.t.Cleanup(func() { device.Close() })
		err = unix.IoctlLoopConfigure(int(device.Fd()), &unix.LoopConfig{Fd: uint32(file.Fd()), Info: unix.LoopInfo64{Flags: unix.LO_FLAGS_AUTOCLEAR}})
		// Another process may have taken the device.
		if !errors.Is(err, unix.EBUSY) {
			c.must(err)
			return device
		}
	}
}
