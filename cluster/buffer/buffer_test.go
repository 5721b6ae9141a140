package buffer

import (
	"sync"
	"testing"
)

func TestEverySizeGetsTheSmallestClassThatFits(t *testing.T) {
	for size := 1; size <= maxPooled; size++ {
		index := classIndex(size)
		if classes[index].size < size || index > 0 && classes[index-1].size >= size {
			t.Fatalf("size %d got the class of %d", size, classes[index].size)
		}
	}
}

func TestLengthAndAlignment(t *testing.T) {
	for _, size := range []int{0, 1, 4095, 4096, 4097, 20000, 100000, 4<<20 + 1, maxPooled, maxPooled + 1} {
		b := Get(size)
		if b.Len() != size || cap(b.Bytes()) != size || size >= Alignment && misalignment(b.Bytes()) != 0 {
			t.Errorf("size %d: length %d, misaligned by %d", size, b.Len(), misalignment(b.Bytes()))
		}
		b.Release()
	}
}

func TestSliceKeepsMemoryOutOfThePool(t *testing.T) {
	whole := Get(1 << 20)
	copy(whole.Bytes(), "abcdef")
	outer := whole.Slice(1, 5)
	inner := outer.Slice(1, 3)
	whole.Release()
	outer.Release()
	clear(Get(1 << 20).Bytes())
	if got := string(inner.Bytes()); got != "cd" {
		t.Fatalf("slice holds %q", got)
	}
	inner.Release()
	if Get(1<<20) != whole {
		t.Fatal("the last release did not return the memory")
	}
}

func TestMisusePanics(t *testing.T) {
	for name, misuse := range map[string]func(*Buffer){
		"release": (*Buffer).Release,
		"retain":  func(b *Buffer) { b.Retain() },
		"slice":   func(b *Buffer) { b.Slice(0, 1) },
	} {
		t.Run(name, func(t *testing.T) {
			b := Wrap([]byte("x"))
			b.Release()
			defer func() {
				if recover() == nil {
					t.Error("no panic after the last release")
				}
			}()
			misuse(b)
		})
	}
}

func TestNilIsEmpty(t *testing.T) {
	var b *Buffer
	b.Release()
	if b.Len() != 0 || b.Bytes() != nil || b.Retain() != nil || b.Slice(0, 0) != nil {
		t.Fatal("nil is not empty")
	}
}

func TestSteadyUseAllocatesNothing(t *testing.T) {
	if count := testing.AllocsPerRun(100, func() { Get(4 << 20).Release() }); count != 0 {
		t.Fatalf("%v allocations a round", count)
	}
}

func TestIdleMemoryIsBoundedAndTrimmed(t *testing.T) {
	idleBytes := func() int {
		idle.Lock()
		defer idle.Unlock()
		return idle.bytes
	}
	var held []*Buffer
	for range maxIdleBytes/maxPooled + 2 {
		held = append(held, Get(maxPooled))
	}
	for _, b := range held {
		b.Release()
	}
	if got := idleBytes(); got == 0 || got > maxIdleBytes {
		t.Fatalf("%d bytes idle", got)
	}
	trim()
	trim()
	if got := idleBytes(); got != 0 {
		t.Fatalf("%d bytes idle after trimming", got)
	}
}

func TestOwnersNeverShareMemory(t *testing.T) {
	var group sync.WaitGroup
	for owner := range byte(8) {
		group.Go(func() {
			for round := range 2000 {
				b := Get(1 + round*37)
				b.Bytes()[0] = owner
				part := b.Slice(0, 1)
				b.Release()
				if part.Bytes()[0] != owner {
					t.Error("another owner wrote to the buffer")
				}
				part.Release()
			}
		})
	}
	group.Wait()
}
