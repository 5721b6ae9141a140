package mount

import (
	"context"
	"testing"
	"time"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"shoal/fs"
	"shoal/fs/internal/memstore"
)

func TestAReadThatWaitsGivesUpItsBuffer(t *testing.T) {
	ctx, a, page := context.Background(), mountPool(t, memstore.New("data")).adapter, unix.Getpagesize()
	file, _, err := a.files.Create(ctx, a.root, "f", fs.Spec{Mode: 0o644})
	must(t, err)
	const pages = 8
	memory, err := unix.Mmap(-1, 0, pages*page, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	must(t, err)
	defer func() { must(t, unix.Munmap(memory)) }()
	for index := range memory {
		memory[index] = 1
	}
	resident := func() (flags [pages]byte) {
		_, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&memory[0])), uintptr(len(memory)), uintptr(unsafe.Pointer(&flags)))
		if errno != 0 {
			t.Error(errno)
		}
		return flags
	}

	must(t, a.reading.Acquire(ctx, maxReadBytes))
	// The buffer shares its first and last pages with others' bytes.
	buffer, outcome := memory[1:len(memory)-1], make(chan fuse.Status)
	go func() {
		_, status := a.Read(nil, &fuse.ReadIn{Fh: a.addOpen(file, 0), Size: uint32(len(buffer))}, buffer)
		outcome <- status
	}()
	want := [pages]byte{0: 1, pages - 1: 1}
	for deadline := time.Now().Add(20 * time.Second); resident() != want && time.Now().Before(deadline); {
		time.Sleep(time.Millisecond)
	}
	got := resident()
	a.reading.Release(maxReadBytes)
	if status := <-outcome; !status.Ok() || got != want {
		t.Fatalf("the read gave %v, and had the pages %v while it waited", status, got)
	}
}
