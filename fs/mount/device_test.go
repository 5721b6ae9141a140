package mount

import (
	"bytes"
	"context"
	"errors"
	"log/slog"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"shoal/fs"
	"shoal/fs/internal/memstore"
)

// promptly fails if work hangs. A caller whose request is never answered cannot be killed, so the mount is aborted.
func (m *mounted) promptly(t *testing.T, work func() error) {
	t.Helper()
	done := make(chan error, 1)
	go func() { done <- work() }()
	select {
	case err := <-done:
		must(t, err)
	case <-time.After(10 * time.Second):
		t.Errorf("it hung (aborting the mount: %v)", unix.Unmount(m.path, unix.MNT_FORCE|unix.MNT_DETACH))
		t.FailNow()
	}
}

func TestTheLongestLinkCanBeRead(t *testing.T) {
	m := mountPool(t, memstore.New("data"))
	target, got := strings.Repeat("t", fs.MaxTargetLength), ""
	must(t, os.Symlink(target, m.at("link")))
	m.promptly(t, func() (err error) {
		got, err = os.Readlink(m.at("link"))
		return err
	})
	if got != target {
		t.Fatalf("the target has %d bytes", len(got))
	}
}

func TestAReadThatPanicsFailsAlone(t *testing.T) {
	m := mountPool(t, memstore.New("data"))
	must(t, os.WriteFile(m.at("f"), []byte("kept"), 0o644))
	file, err := os.Open(m.at("f"))
	must(t, err)
	defer file.Close()
	// For the length of one read, its handle leads to a nil File.
	open := &m.adapter.open
	exchange := func(with *fs.File) (was *fs.File) {
		open.mu.Lock()
		defer open.mu.Unlock()
		was, open.values[open.last] = open.values[open.last], with
		return was
	}
	was := exchange(nil)
	_, err = file.Read(make([]byte, blockSize))
	exchange(was)
	expect(t, err, unix.EIO)
	expectFile(t, m.at("f"), []byte("kept"))
}

func TestWaitsForALockLeaveRoomToReleaseIt(t *testing.T) {
	const waiters = 4
	m := mountPool(t, memstore.New("data"))
	var files [1 + waiters]*os.File
	for index := range files {
		file, err := os.OpenFile(m.at("f"), os.O_RDWR|os.O_CREATE, 0o644)
		must(t, err)
		defer file.Close()
		files[index] = file
	}
	must(t, unix.Flock(int(files[0].Fd()), unix.LOCK_EX))
	// What is left would hold the waiters, and nothing more.
	const taken = maxRequestBytes - waiters*stackBytes - stackBytes/2
	must(t, m.adapter.room.Acquire(context.Background(), taken))
	defer m.adapter.room.Release(taken)

	granted := make(chan error, waiters)
	for _, file := range files[1:] {
		go func() {
			err := error(unix.EINTR)
			for errors.Is(err, unix.EINTR) {
				err = unix.Flock(int(file.Fd()), unix.LOCK_SH)
			}
			granted <- err
		}()
	}
	m.promptly(t, func() error {
		for waiting := 0; waiting < waiters; time.Sleep(time.Millisecond) {
			m.adapter.callers.mu.Lock()
			waiting = len(m.adapter.callers.waiting)
			m.adapter.callers.mu.Unlock()
		}
		err := unix.Flock(int(files[0].Fd()), unix.LOCK_UN)
		for left := waiters; left > 0 && err == nil; left-- {
			err = <-granted
		}
		return err
	})
}

func TestAwkwardRepliesStillAnswer(t *testing.T) {
	// Like the device, such a socket takes a message whole or not at all.
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	must(t, err)
	defer unix.Close(ends[1])
	must(t, unix.SetsockoptInt(ends[0], unix.SOL_SOCKET, unix.SO_SNDBUF, 4*blockSize))
	d := &device{adapter: &adapter{logger: slog.New(slog.DiscardHandler)}, file: os.NewFile(uintptr(ends[0]), "kernel")}
	defer d.file.Close()
	d.conn, err = d.file.SyscallConn()
	must(t, err)
	expectReply := func(parts [][]byte, status fuse.Status, data []byte) {
		t.Helper()
		d.reply(&fuse.InHeader{Unique: 2}, parts, fuse.OK)
		header := fuse.OutHeader{Unique: 2, Status: -int32(status)}
		header.Length = uint32(len(bytesOf(&header)) + len(data))
		got := make([]byte, blockSize)
		length, err := unix.Read(ends[1], got)
		if err != nil || !bytes.Equal(got[:length], slices.Concat(bytesOf(&header), data)) {
			t.Fatalf("the reply has %d bytes (%v)", length, err)
		}
	}
	// A file that was joined from short runs is read in as many parts.
	content := random(maxParts)
	expectReply(slices.Collect(slices.Chunk(content, 1)), fuse.OK, content)
	expectReply([][]byte{make([]byte, maxRequest)}, fuse.EIO, nil)
}
