// Package buffer provides the pooled, reference-counted memory that payloads live in from socket to disk.
//
// Buffers are on the Go heap, so a forgotten Release costs only garbage. A buffer from Get of Alignment
// bytes or more starts on an Alignment boundary, as direct I/O needs. References may be taken and released
// from any goroutine; the bytes must not change once a buffer is shared. A nil *Buffer is an empty buffer.
package buffer

import "sync/atomic"

const (
	// Alignment is the boundary on which buffers of at least this size start.
	Alignment = 4 << 10
	// maxPooled is the size of the largest buffer that is reused.
	maxPooled = 16 << 20
)

// Buffer is a counted reference to bytes. Neither it nor its bytes may be used after the last Release.
type Buffer struct {
	data       []byte
	references atomic.Int32
	// parent owns the memory of a Slice.
	parent *Buffer
	// class is where pooled memory returns to.
	class *sizeClass
}

// Get returns a buffer of size bytes, with one reference. Its contents are undefined.
func Get(size int) *Buffer {
	if size == 0 {
		return Wrap(nil)
	}
	if size > maxPooled {
		return Wrap(allocate(size))
	}
	b := classes[classIndex(size)].get()
	b.data = b.data[:size]
	b.references.Store(1)
	return b
}

// Wrap returns a buffer over data, with one reference. The memory is never pooled.
func Wrap(data []byte) *Buffer {
	b := &Buffer{data: data}
	b.references.Store(1)
	return b
}

// Bytes returns the contents, which are valid while a reference is held.
func (b *Buffer) Bytes() []byte {
	if b == nil {
		return nil
	}
	return b.data[:len(b.data):len(b.data)]
}

// Len returns the size in bytes.
func (b *Buffer) Len() int {
	if b == nil {
		return 0
	}
	return len(b.data)
}

// Retain takes another reference, and returns b.
func (b *Buffer) Retain() *Buffer {
	if b != nil && b.references.Add(1) <= 1 {
		panic("buffer: retained after its last release")
	}
	return b
}

// Release drops a reference. Releasing too often panics, unless Get has handed the buffer out again.
func (b *Buffer) Release() {
	if b == nil {
		return
	}
	switch left := b.references.Add(-1); {
	case left > 0:
	case left < 0:
		panic("buffer: released more often than retained")
	case b.parent != nil:
		b.parent.Release()
	case b.class != nil:
		b.class.put(b)
	}
}

// Slice returns a new reference to the bytes [from, to) of b. It is released apart from b.
func (b *Buffer) Slice(from, to int) *Buffer {
	data := b.Bytes()[from:to]
	if b == nil {
		return nil
	}
	if b.references.Load() <= 0 {
		panic("buffer: sliced after its last release")
	}
	owner := b
	if b.parent != nil {
		owner = b.parent
	}
	part := Wrap(data)
	part.parent = owner.Retain()
	return part
}
