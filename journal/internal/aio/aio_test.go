package aio

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"
)

func TestOnARealFile(t *testing.T) {
	const block, count = 4096, 2 * depth
	q := Shared()
	if q == nil {
		t.Skip("the kernel offers no asynchronous I/O")
	}
	file, err := os.Create(filepath.Join(t.TempDir(), "file"))
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	descriptor := file.Fd()
	_, _ = unix.FcntlInt(descriptor, unix.F_SETFL, unix.O_DIRECT) // Without it the results are the same.
	memory, err := unix.Mmap(-1, 0, 2*count*block, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_ANON|unix.MAP_PRIVATE)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = unix.Munmap(memory) }()
	written, read := memory[:count*block], memory[count*block:]
	for at := range written {
		written[at] = byte(at/block + at%251)
	}
	if n, err := q.WriteSyncedAt(descriptor, [][]byte{written[:block], written[block:]}, block); n != len(written) || err != nil {
		t.Fatalf("wrote %d bytes: %v", n, err)
	}

	// There are more reads than slots, and those that the kernel refuses share batches with the rest.
	var reads errgroup.Group
	for index := range count {
		into := read[index*block:][:block]
		reads.Go(func() error {
			if index%5 == 0 {
				if _, err := q.ReadAt(1<<30, into, 0); !errors.Is(err, unix.EBADF) {
					return errors.Join(errors.New("a read of no file was not refused"), err)
				}
			}
			if n, err := q.ReadAt(descriptor, into, int64(index+1)*block); n != block || err != nil {
				return errors.Join(fmt.Errorf("read %d bytes", n), err)
			}
			return nil
		})
	}
	if err := reads.Wait(); err != nil || !bytes.Equal(read, written) {
		t.Fatalf("the data did not come back: %v", err)
	}
	if n, err := q.ReadAt(descriptor, read[:2*block], count*block); n != block || err != nil {
		t.Fatalf("read %d bytes across the end: %v", n, err)
	}
	if len(q.free) != depth {
		t.Fatalf("%d slots are free, want %d", len(q.free), depth)
	}
}

func TestNoQueueIfEpollRefusesItsDescriptor(t *testing.T) {
	// Epoll takes no regular file.
	descriptor, err := unix.Open(filepath.Join(t.TempDir(), "file"), unix.O_RDWR|unix.O_CREAT|unix.O_NONBLOCK|unix.O_CLOEXEC, 0o600)
	if err != nil {
		t.Fatal(err)
	}
	if newQueue(descriptor) != nil {
		t.Fatal("there is a queue whose completions nobody would hear of")
	}
}
