package buffer

import (
	"math/bits"
	"slices"
	"sync"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Sizes double from 64 bytes to 16 KiB. From there each doubling has four steps, so that an object with a
// header in front wastes a quarter at most.
const (
	smallestShift = 6
	steppedShift  = 14
	largestShift  = 24
	doublingCount = steppedShift - smallestShift + 1
	classCount    = doublingCount + 4*(largestShift-steppedShift)
)

const (
	// maxSmall is the largest size kept in a sync.Pool, which takes no lock and is emptied by the collector.
	maxSmall = 32 << 10
	// maxIdleBytes bounds the larger buffers that wait for reuse.
	maxIdleBytes = 128 << 20
	// trimInterval is how long a large buffer may go unneeded before it is left to the collector.
	trimInterval = 5 * time.Second
)

type sizeClass struct {
	size  int
	small sync.Pool
	// free and unneeded are guarded by idle. The first unneeded entries have not been used since the last trim.
	free     []*Buffer
	unneeded int
}

var classes = newClasses()

var idle struct {
	sync.Mutex
	bytes         int
	trimScheduled bool
}

func newClasses() *[classCount]sizeClass {
	all := new([classCount]sizeClass)
	for size, index := 1, 0; index < classCount; index++ {
		if index < doublingCount {
			size = 1 << (smallestShift + index)
		} else {
			size += 1 << (bits.Len(uint(size)) - 3)
		}
		all[index].size = size
	}
	return all
}

func classIndex(size int) int {
	shift := bits.Len(uint(size - 1))
	if shift <= steppedShift {
		return max(shift-smallestShift, 0)
	}
	step := (size - 1) >> (shift - 3) & 3
	return doublingCount + 4*(shift-steppedShift-1) + step
}

func (c *sizeClass) get() *Buffer {
	var b *Buffer
	if c.size <= maxSmall {
		b, _ = c.small.Get().(*Buffer)
	} else {
		b = c.takeLarge()
	}
	if b == nil {
		b = &Buffer{data: allocate(c.size), class: c}
		b.advise(unix.MADV_HUGEPAGE)
	}
	return b
}

func (c *sizeClass) takeLarge() *Buffer {
	idle.Lock()
	defer idle.Unlock()
	last := len(c.free) - 1
	if last < 0 {
		return nil
	}
	b := c.free[last]
	c.free[last] = nil
	c.free = c.free[:last]
	c.unneeded = min(c.unneeded, last)
	idle.bytes -= c.size
	return b
}

func (c *sizeClass) put(b *Buffer) {
	if c.size <= maxSmall {
		c.small.Put(b)
		return
	}
	idle.Lock()
	defer idle.Unlock()
	if idle.bytes+c.size > maxIdleBytes {
		b.advise(unix.MADV_NOHUGEPAGE)
		return
	}
	idle.bytes += c.size
	c.free = append(c.free, b)
	if !idle.trimScheduled {
		idle.trimScheduled = true
		time.AfterFunc(trimInterval, trim)
	}
}

// trim drops the buffers that no one needed since it last ran. It stops running once the pool is empty.
func trim() {
	idle.Lock()
	defer idle.Unlock()
	for index := range classes {
		c := &classes[index]
		idle.bytes -= c.unneeded * c.size
		for _, b := range c.free[:c.unneeded] {
			b.advise(unix.MADV_NOHUGEPAGE)
		}
		c.free = slices.Delete(c.free, 0, c.unneeded)
		c.unneeded = len(c.free)
	}
	idle.trimScheduled = idle.bytes > 0
	if idle.trimScheduled {
		time.AfterFunc(trimInterval, trim)
	}
}

// advise tells the kernel whether to use huge pages round a large buffer. They save page faults, and let a disk take the
// buffer in few pieces. They are given up with the buffer, or the kernel would fill in what the runtime returns to it.
func (b *Buffer) advise(advice uintptr) {
	const hugePage = 2 << 20
	if start := uintptr(unsafe.Pointer(unsafe.SliceData(b.data))); b.class.size >= hugePage/2 {
		first, end := start&^(hugePage-1), (start+uintptr(b.class.size)+hugePage-1)&^(hugePage-1)
		_, _, _ = unix.Syscall(unix.SYS_MADVISE, first, end-first, advice) // It is only advice.
	}
}

func allocate(size int) []byte {
	// The runtime aligns these sizes by itself, but does not promise to.
	data := make([]byte, size)
	if size < Alignment || misalignment(data) == 0 {
		return data
	}
	data = make([]byte, size+Alignment)
	start := Alignment - misalignment(data)
	return data[start : start+size : start+size]
}

func misalignment(data []byte) int {
	return int(uintptr(unsafe.Pointer(unsafe.SliceData(data))) % Alignment)
}
