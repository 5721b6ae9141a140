package fs

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
	"shoal/fs/internal/memstore"
)

func TestCosts(t *testing.T) {
	u := connect(t, memstore.New("data"))
	must(t, u.put("big", noise(1, 9<<20)))
	if counts := u.count(func() { must(t, u.put("small", noise(2, 5000))) }); counts.writes != 3 {
		t.Errorf("a small file took %d writes, not the name, the inode and the data", counts.writes)
	}
	attr, err := u.find("small")
	must(t, err)
	counts := u.count(func() {
		file, _, err := u.Open(background, attr.ID, OpenOptions{})
		must(t, err)
		data, err := readAll(file)
		must(t, errors.Join(err, file.Close(background)))
		if !bytes.Equal(data, noise(2, 5000)) {
			t.Error("the small file reads wrongly")
		}
	})
	if counts.writes != 0 || counts.bytesAsked != openFetch {
		t.Errorf("reading a small file took %d writes and asked for %d bytes", counts.writes, counts.bytesAsked)
	}

	file := u.mustOpen("big", OpenOptions{Write: true})
	// The flush by time would add a write of the mtime.
	file.node.tending.Store(true)
	for _, offset := range []int64{4096, 5 << 20, 8<<20 + 4096} {
		counts = u.count(func() {
			must(t, errors.Join(file.WriteAt(background, noise(3, 4096), offset), file.SyncData(background)))
		})
		if counts.writes != 1 || counts.reads != 0 {
			t.Errorf("a synced overwrite at %d took %d writes and %d reads", offset, counts.writes, counts.reads)
		}
		counts = u.count(func() { _, err = file.ReadAt(background, make([]byte, 4096), offset) })
		if err != nil || counts.bytesAsked != 4096 {
			t.Errorf("a 4 KiB read asked for %d bytes (%v)", counts.bytesAsked, err)
		}
	}
}

func TestWritesAreGatheredAndPipelined(t *testing.T) {
	u := connect(t, memstore.New("data"))
	file, err := u.createFile("f")
	must(t, err)
	// A flush by time or by age would split a write.
	file.node.tending.Store(true)
	file.node.first = time.Now().Add(time.Hour)
	var held atomic.Int64
	resume := make(chan struct{})
	u.client.SetHook(func(name object.Name, steps []object.Step) error {
		if last := steps[len(steps)-1]; last.Kind == object.StepWrite && strings.Contains(name.Name, ".") {
			if last.Length != maxGather {
				t.Errorf("%s got a write of %d bytes", name.Name, last.Length)
			}
			held.Add(1)
			<-resume
		}
		return nil
	})
	data := noise(1, 12*maxGather)
	outcome := make(chan error)
	go func() {
		for offset := 0; offset < len(data); offset += 1 << 20 {
			_ = file.WriteAt(background, data[offset:offset+1<<20], int64(offset))
		}
		outcome <- file.Close(background)
	}()
	eventually(t, "eight objects in flight", func() bool { return held.Load() == 8 })
	close(resume)
	must(t, <-outcome)
	u.expectFile("f", data)
}

func TestWritersShareTheBudget(t *testing.T) {
	u := connect(t, stripedCluster(t))
	const scarce = memoryBudget - 2*minChunk
	must(t, u.memory.Acquire(background, scarce))
	defer u.memory.Release(scarce)
	var group sync.WaitGroup
	for index := range uint64(8) {
		group.Go(func() {
			if err := u.put(fmt.Sprint(index), noise(index, 100_001)); err != nil {
				t.Error(err)
			}
		})
	}
	group.Wait()
	for index := range uint64(8) {
		u.expectFile(fmt.Sprint(index), noise(index, 100_001))
	}
}

func TestLostWriteIsReportedAndNotCovered(t *testing.T) {
	u := connect(t, stripedCluster(t))
	file, err := u.createFile("f")
	must(t, err)
	must(t, errors.Join(file.WriteAt(background, []byte("kept"), 0), file.Sync(background)))
	u.client.SetHook(func(name object.Name, _ []object.Step) error {
		if strings.HasSuffix(name.Name, ".4") {
			return object.ErrIO
		}
		return nil
	})
	_ = file.WriteAt(background, noise(1, 60_000), 4)
	expect(t, file.Sync(background), object.ErrIO)
	u.client.SetHook(nil)
	expect(t, file.Sync(background), object.ErrIO)
	expect(t, file.Close(background), object.ErrIO)
	expect(t, file.Sync(background), ErrClosed)
	u.expectFile("f", []byte("kept"))
}

func TestIdleAndUnclosedWritesAreFlushed(t *testing.T) {
	cluster := memstore.New("data")
	a, b := connect(t, cluster), connect(t, cluster)
	file, err := a.createFile("f")
	must(t, err)
	must(t, file.WriteAt(background, []byte("one"), 0))
	eventually(t, "the flush", func() bool { data, _ := b.get("f"); return string(data) == "one" })
	must(t, errors.Join(file.WriteAt(background, []byte("two"), 3), a.Close(background)))
	b.expectFile("f", []byte("onetwo"))
	expect(t, file.WriteAt(background, []byte("x"), 0), ErrClosed)
}

func TestHugeSparseFileIsCheap(t *testing.T) {
	cluster := memstore.New("data")
	u := connect(t, cluster)
	counts := u.count(func() {
		file, err := u.createFile("f")
		must(t, err)
		must(t, file.WriteAt(background, []byte("end"), MaxFileSize-3))
		expect(t, file.WriteAt(background, []byte("end"), MaxFileSize-2), ErrTooLarge)
		got := make([]byte, 5)
		_, err = file.ReadAt(background, got, MaxFileSize-5)
		if must(t, errors.Join(err, file.Close(background))); string(got) != "\x00\x00end" {
			t.Fatalf("read %q", got)
		}
		must(t, errors.Join(u.truncate("f", 1<<40), u.unlink("f"), u.Close(background)))
	})
	if lost := strays(t, cluster, map[uint64]bool{format.RootNumber: true}, false); len(lost) > 0 || counts.writes > 60 {
		t.Fatalf("%d writes left %q", counts.writes, lost)
	}
}

func TestUnlinkedFileStaysUsable(t *testing.T) {
	cluster := stripedCluster(t)
	u := connect(t, cluster)
	data := noise(1, 50_000)
	must(t, errors.Join(u.mkdir("d"), u.put("d/f", data)))
	file := u.mustOpen("d/f", OpenOptions{Write: true})
	must(t, errors.Join(u.unlink("d/f"), u.rmdir("d")))
	size := int64(30_000)
	attr, err := u.SetAttr(background, file.node.id, Change{Size: &size})
	must(t, errors.Join(err, file.WriteAt(background, data[size:], size), file.Sync(background)))
	if got, err := readAll(file); err != nil || attr.Links != 0 || !bytes.Equal(got, data) {
		t.Fatalf("%d links, %d bytes, %v", attr.Links, len(got), err)
	}
	must(t, file.Close(background))
	eventually(t, "the space returns", func() bool {
		return len(strays(t, cluster, map[uint64]bool{format.RootNumber: true}, false)) == 0 &&
			len(cluster.Objects(1)[format.Orphans.Name].Keys[object.Omap]) == 0
	})
}

func TestFileDeletedElsewhereIsStaleNotZeros(t *testing.T) {
	cluster := stripedCluster(t)
	a, b := connect(t, cluster), connect(t, cluster)
	must(t, a.put("f", noise(1, 50_000)))
	file := a.mustOpen("f", OpenOptions{Write: true})
	// Nothing is kept for a client whose session has ended.
	a.client.Fence()
	must(t, errors.Join(b.unlink("f"), b.Close(background)))
	a.sessions.current.Load().end()
	_, err := file.ReadAt(background, make([]byte, 100), 30_000)
	expect(t, err, ErrStale)
	must(t, file.WriteAt(background, []byte("x"), 30_000))
	expect(t, file.SyncData(background), ErrStale)
	if lost := strays(t, cluster, map[uint64]bool{format.RootNumber: true}, false); len(lost) > 0 {
		t.Fatalf("left behind: %q", lost)
	}
}

func TestWritesAreOrderedAgainstTruncationElsewhere(t *testing.T) {
	old := noise(1, 60_000)
	for _, offset := range []int64{100, 4200, 9500, 30_000, 90_000} {
		cluster := stripedCluster(t)
		a, b := connect(t, cluster), connect(t, cluster)
		must(t, a.put("f", old))
		file := a.mustOpen("f", OpenOptions{Write: true})
		must(t, b.truncate("f", 9000))
		must(t, errors.Join(file.WriteAt(background, []byte("after"), offset), file.SyncData(background)))
		want := append(slices.Clone(old[:9000]), make([]byte, max(offset+5-9000, 0))...)
		copy(want[offset:], "after")
		b.expectFile("f", want)
	}

	cluster := stripedCluster(t)
	a, b := connect(t, cluster), connect(t, cluster)
	file, err := a.createFile("f")
	must(t, err)
	must(t, file.WriteAt(background, old, 0))
	_, err = readAll(file)
	must(t, errors.Join(err, b.truncate("f", 0), file.WriteAt(background, []byte("after"), 0), file.Close(background)))
	b.expectFile("f", []byte("after"))
}

func TestAppendsFromTwoClients(t *testing.T) {
	cluster := stripedCluster(t)
	must(t, connect(t, cluster).put("log", nil))
	const lines = 300
	var group sync.WaitGroup
	for client := range 2 {
		file := connect(t, cluster).mustOpen("log", OpenOptions{Write: true})
		group.Go(func() {
			for line := range lines {
				if _, err := file.Append(background, fmt.Appendf(nil, "%030d\n", client*lines+line)); err != nil {
					t.Error(err)
				}
			}
		})
	}
	group.Wait()
	data, err := connect(t, cluster).get("log")
	must(t, err)
	got := slices.Sorted(strings.Lines(string(data)))
	for line := range 2 * lines {
		if len(got) != 2*lines || got[line] != fmt.Sprintf("%030d\n", line) {
			t.Fatalf("line %d of %d is wrong", line, len(got))
		}
	}
}

func TestInterruptedWriteDoesNotMisplaceTheNext(t *testing.T) {
	u := connect(t, stripedCluster(t))
	file, err := u.createFile("f")
	must(t, err)
	file.node.tending.Store(true)
	resume := make(chan struct{})
	u.client.SetHook(func(object.Name, []object.Step) error { <-resume; return nil })
	unit := smallLayout.StripeUnit
	data := noise(1, int(2*unit))
	must(t, file.WriteAt(background, data[:unit], 0))
	// This write fills its stripe unit, and is interrupted while it waits for the one that it overlaps.
	ended, cancel := context.WithCancel(background)
	cancel()
	expect(t, file.WriteAt(ended, data[:unit], 0), context.Canceled)
	close(resume)
	must(t, errors.Join(file.WriteAt(background, data[unit:], unit), file.Close(background)))
	u.expectFile("f", data)
}

func TestBusyFileIsFlushedByAge(t *testing.T) {
	cluster := memstore.New("data")
	file, err := connect(t, cluster).createFile("f")
	must(t, err)
	// The flush by time skips a node whose lock is taken, as that of a busy file always is.
	file.node.tending.Store(true)
	must(t, file.WriteAt(background, []byte("one"), 0))
	file.node.first = time.Now().Add(-maxDirtyAge)
	must(t, file.WriteAt(background, []byte("two"), 3))
	connect(t, cluster).expectFile("f", []byte("onetwo"))
}

// Bytes past the size may be a live writer's, so growing a file must not cut them.
func TestGrowingSparesUnflushedWritesElsewhere(t *testing.T) {
	cluster := stripedCluster(t)
	a, b := connect(t, cluster), connect(t, cluster)
	data := noise(1, 60_000)
	slow, err := a.createFile("f")
	must(t, err)
	slow.node.tending.Store(true)
	must(t, slow.WriteAt(background, data[:50_000], 0))
	_, err = readAll(slow)
	must(t, errors.Join(err, b.truncate("f", 10_000)))
	fast := b.mustOpen("f", OpenOptions{Write: true})
	must(t, errors.Join(fast.WriteAt(background, data[50_000:], 50_000), fast.Close(background), slow.Close(background)))
	b.expectFile("f", data)
}

func TestDamageFailsOnlyTheReadsThatTouchIt(t *testing.T) {
	const block, damaged = 4096, 10
	u, data := connect(t, memstore.New("data")), noise(1, 100*block)
	must(t, u.put("f", data))
	u.client.SetHook(func(_ object.Name, steps []object.Step) error {
		if read := steps[len(steps)-1]; read.Kind == object.StepRead && read.Offset <= damaged*block && damaged*block < read.Offset+read.Length {
			return object.ErrIO
		}
		return nil
	})
	file, got := u.mustOpen("f", OpenOptions{}), make([]byte, block)
	for index := range 100 {
		_, err := file.ReadAt(background, got, int64(index*block))
		if index == damaged {
			expect(t, err, object.ErrIO)
		} else if err != nil || !bytes.Equal(got, data[index*block:][:block]) {
			t.Fatalf("block %d is wrong (%v)", index, err)
		}
	}
}

// fsync covers the file, whichever descriptor it is called on.
func TestSyncThroughAReaderReportsLostData(t *testing.T) {
	cluster := stripedCluster(t)
	u := connect(t, cluster)
	must(t, u.put("f", []byte("old")))
	writer, reader := u.mustOpen("f", OpenOptions{Write: true}), u.mustOpen("f", OpenOptions{})
	cluster.SetFull(object.ErrNoSpace)
	expect(t, errors.Join(writer.WriteAt(background, []byte("new"), 3), writer.Sync(background)), object.ErrNoSpace)
	expect(t, reader.Sync(background), object.ErrNoSpace)
	if data, err := readAll(reader); err != nil || string(data) != "old" {
		t.Fatalf("the reader read %q (%v)", data, err)
	}
	must(t, reader.Close(background))
}

func TestPrivilegesAreDroppedFromTheModeThatIsStored(t *testing.T) {
	cluster := stripedCluster(t)
	a, b := connect(t, cluster), connect(t, cluster)
	must(t, errors.Join(a.put("f", nil), a.chmod("f", 0o4777)))
	file := b.mustOpen("f", OpenOptions{Write: true})
	for _, mode := range []uint32{0o4700, 0o6750} {
		must(t, a.chmod("f", mode))
		eventually(t, "a write drops the privileges", func() bool {
			dropped, err := file.DropPrivileges(background)
			must(t, err)
			return dropped
		})
		if got := a.mustFind("f").Mode & format.Permissions; got != mode&0o777 {
			t.Fatalf("mode %o became %o", mode, got)
		}
	}
}

func TestTruncationByNameOutlivesAnIdleWritersSession(t *testing.T) {
	u := connect(t, stripedCluster(t))
	file, err := u.createFile("f")
	must(t, errors.Join(err, file.WriteAt(background, []byte("old"), 0), file.Sync(background)))
	u.client.Fence()
	must(t, u.truncate("f", 1))
	u.expectFile("f", []byte("o"))
}
