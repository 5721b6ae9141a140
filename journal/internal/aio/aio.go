// Package aio reads and writes files through Linux's asynchronous I/O.
//
// Its calls block their goroutine, as a socket's do, and not its thread. A thread that blocks costs the Go scheduler
// about eight context switches, which is more than a small I/O costs otherwise. Only direct I/O is really
// asynchronous: on any other file, and to make a file longer, the kernel does the work when it is submitted.
//
// A Queue may be used from any goroutine, and lasts as long as the process.
package aio

import (
	"errors"
	"os"
	"runtime"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// depth is the most operations that a process has with the kernel. Others wait their turn.
const depth = 128

// These are from linux/aio_abi.h.
const (
	commandRead        = 0
	commandWriteVector = 8
	flagNotify         = 1
)

// control is a struct iocb, on a little-endian machine.
type control struct {
	data           uint64
	_, rwFlags     uint32
	command, _     uint16
	file           uint32
	buffer, length uint64
	offset         int64
	_              uint64
	flags, notify  uint32
}

// event is a struct io_event.
type event struct {
	data, _   uint64
	result, _ int64
}

// slot is the place of one operation.
type slot struct {
	control control
	vector  []unix.Iovec
	result  chan int64
}

// Queue is a process's context in the kernel.
type Queue struct {
	context uintptr
	slots   [depth]slot
	free    chan *slot

	mu sync.Mutex
	// reads holds those that are about to be submitted together.
	reads []*control
}

// Shared returns nil if the kernel does not offer asynchronous I/O, or has no room left under fs.aio-max-nr
// or fs.epoll.max_user_watches.
var Shared = sync.OnceValue(func() *Queue {
	notify, err := unix.Eventfd(0, unix.EFD_CLOEXEC|unix.EFD_NONBLOCK)
	if err != nil {
		return nil
	}
	return newQueue(notify)
})

// newQueue takes over the eventfd that is to announce completions.
func newQueue(notify int) *Queue {
	bell := os.NewFile(uintptr(notify), "aio")
	rung, err := bell.SyscallConn()
	// NewFile does not say if epoll refused the descriptor, but the file then takes no deadline.
	if err != nil || bell.SetReadDeadline(time.Time{}) != nil {
		bell.Close()
		return nil
	}
	q := &Queue{free: make(chan *slot, depth)}
	if _, _, errno := unix.Syscall(unix.SYS_IO_SETUP, depth, uintptr(unsafe.Pointer(&q.context)), 0); errno != 0 {
		bell.Close()
		return nil
	}
	for index := range q.slots {
		s := &q.slots[index]
		s.control, s.result = control{data: uint64(index), flags: flagNotify, notify: uint32(notify)}, make(chan int64, 1)
		q.free <- s
	}
	go func() {
		// Each completion is a new edge for the poller, so the counter need never be read.
		err := rung.Read(func(uintptr) bool { q.reap(); return false })
		panic(errors.Join(errors.New("cannot wait for asynchronous I/O"), err))
	}()
	return q
}

func (q *Queue) reap() {
	var events [depth]event
	var noWait unix.Timespec
	for {
		count, _, errno := unix.RawSyscall6(unix.SYS_IO_GETEVENTS, q.context, 0, depth, uintptr(unsafe.Pointer(&events)), uintptr(unsafe.Pointer(&noWait)), 0)
		if errno == unix.EINTR {
			continue
		} else if errno != 0 {
			panic(os.NewSyscallError("io_getevents", errno))
		}
		for _, e := range events[:count] {
			q.slots[e.data].result <- e.result
		}
		return
	}
}

// ReadAt is pread(2). Reads that become ready at the same moment reach the device together.
func (q *Queue) ReadAt(file uintptr, into []byte, offset int64) (int, error) {
	var pinned runtime.Pinner
	defer pinned.Unpin()
	pinned.Pin(unsafe.SliceData(into))
	s := <-q.free
	c := s.prepare(commandRead, 0, file, unsafe.Pointer(unsafe.SliceData(into)), len(into), offset)
	q.mu.Lock()
	q.reads = append(q.reads, c)
	first := len(q.reads) == 1
	q.mu.Unlock()
	if first {
		runtime.Gosched()
		var batch [depth]*control
		q.mu.Lock()
		count := copy(batch[:], q.reads)
		q.reads = q.reads[:0]
		q.mu.Unlock()
		q.submit(batch[:count])
	}
	return q.await(s)
}

// WriteSyncedAt is pwritev2(2) with RWF_DSYNC: what it has written is durable, as after fdatasync.
func (q *Queue) WriteSyncedAt(file uintptr, vector [][]byte, offset int64) (int, error) {
	s := <-q.free
	for _, part := range vector {
		entry := unix.Iovec{Base: unsafe.SliceData(part)}
		entry.SetLen(len(part))
		s.vector = append(s.vector, entry)
	}
	q.submit([]*control{s.prepare(commandWriteVector, unix.RWF_DSYNC, file, unsafe.Pointer(unsafe.SliceData(s.vector)), len(s.vector), offset)})
	return q.await(s)
}

func (s *slot) prepare(command uint16, flags uint32, file uintptr, buffer unsafe.Pointer, length int, offset int64) *control {
	c := &s.control
	c.command, c.rwFlags, c.file, c.buffer, c.length, c.offset = command, flags, uint32(file), uint64(uintptr(buffer)), uint64(length), offset
	return c
}

// submit sees to it that each operation gets one result.
func (q *Queue) submit(batch []*control) {
	for len(batch) > 0 {
		taken, _, errno := unix.Syscall(unix.SYS_IO_SUBMIT, q.context, uintptr(len(batch)), uintptr(unsafe.Pointer(&batch[0])))
		if errno != 0 {
			q.slots[batch[0].data].result <- -int64(errno)
			taken = 1
		}
		batch = batch[taken:]
	}
}

func (q *Queue) await(s *slot) (int, error) {
	result := <-s.result
	clear(s.vector)
	s.vector = s.vector[:0]
	q.free <- s
	if result < 0 {
		return 0, unix.Errno(-result)
	}
	return int(result), nil
}
