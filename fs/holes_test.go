package fs

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
	"shoal/fs/internal/memstore"
)

// In these tests data is never zero, so a file's content says where its holes are.
func TestHolesAgainstAModel(t *testing.T) {
	cluster := stripedCluster(t)
	users := []*user{connect(t, cluster), connect(t, cluster)}
	random := rand.New(rand.NewPCG(seed(t), 0))
	must(t, users[0].put("f", nil))
	var want []byte
	grow := func(size int64) { want = append(want, make([]byte, max(size-int64(len(want)), 0))...) }
	for range 150 {
		u := users[random.IntN(2)]
		file := u.mustOpen("f", OpenOptions{Write: true})
		for range 1 + random.IntN(4) {
			offset, length := random.Int64N(1000)*format.BlockSize, (1+random.Int64N(1<<random.IntN(9)))*format.BlockSize
			data := noise(random.Uint64(), int(length))
			switch random.IntN(8) {
			case 0:
				must(t, u.truncate("f", offset))
				grow(offset)
				want = want[:offset]
			case 1:
				must(t, file.Grow(background, offset))
				grow(offset)
			case 2, 3:
				must(t, file.PunchHole(background, offset, length))
				clear(want[min(offset, int64(len(want))):min(offset+length, int64(len(want)))])
			case 4:
				_, err := file.Append(background, data)
				must(t, err)
				want = append(want, data...)
			default:
				must(t, file.WriteAt(background, data, offset))
				grow(offset + length)
				copy(want[offset:], data)
			}
			compareSeeks(t, file, want, random.Int64N(int64(len(want))+1))
		}
		must(t, file.Close(background))
		reader := users[random.IntN(2)]
		reader.expectFile("f", want)
		attr, err := reader.find("f")
		data := int64(len(want) - bytes.Count(want, []byte{0}))
		if must(t, err); attr.Allocated != data && (data > 0 || attr.Allocated != format.SomeData) {
			t.Fatalf("%d bytes of %d are data, but %d are counted", data, len(want), attr.Allocated)
		}
	}
}

func compareSeeks(t *testing.T, file *File, content []byte, offset int64) {
	t.Helper()
	wantData, wantHole := int64(-1), int64(-1)
	if at := slices.IndexFunc(content[offset:], func(b byte) bool { return b != 0 }); at >= 0 {
		wantData = offset + int64(at)
	}
	if offset < int64(len(content)) {
		wantHole = offset + int64(bytes.IndexByte(append(slices.Clip(content[offset:]), 0), 0))
	}
	found := func(at int64, err error) int64 {
		if errors.Is(err, ErrPastEnd) {
			return -1
		}
		must(t, err)
		return at
	}
	if data, hole := found(file.NextData(background, offset)), found(file.NextHole(background, offset)); data != wantData || hole != wantHole {
		t.Fatalf("from %d of %d, data is at %d and a hole at %d, not %d and %d", offset, len(content), data, hole, wantData, wantHole)
	}
}

func TestSparseTebibyteCostsWhatItsDataDoes(t *testing.T) {
	const size = 1 << 40
	cluster := memstore.New("data")
	u := connect(t, cluster)
	counts := u.count(func() {
		file, err := u.createFile("f")
		must(t, errors.Join(err, file.Grow(background, size)))
		if attr, err := u.find("f"); err != nil || attr.Allocated != 0 {
			t.Fatalf("one hole has %d bytes (%v)", attr.Allocated, err)
		}
		for _, offset := range []int64{size / 4, size / 2} {
			must(t, file.WriteAt(background, noise(1, 4096), offset))
		}
		data, err := file.NextData(background, size/4+4096)
		if must(t, err); data != size/2 {
			t.Fatalf("the next data is at %d", data)
		}
		must(t, errors.Join(file.PunchHole(background, 0, size/2), file.Close(background)))
		if entries, _, err := u.List(background, top, "", 10); err != nil || entries[0].Attr.Allocated != 4096 {
			t.Fatalf("the listing is %+v (%v)", entries, err)
		}
		must(t, errors.Join(u.truncate("f", size/3), u.unlink("f"), u.Close(background)))
	})
	if lost := strays(t, cluster, map[uint64]bool{format.RootNumber: true}, false); len(lost) > 0 || counts.reads+counts.writes > 400 {
		t.Fatalf("%d reads and %d writes left %q", counts.reads, counts.writes, lost)
	}
}

// tar does not read a file that has no blocks.
func TestSyncedDataIsNeverCountedAsNone(t *testing.T) {
	for _, offset := range []int64{0, 50_000} {
		cluster := stripedCluster(t)
		victim := connect(t, cluster)
		must(t, errors.Join(victim.put("f", nil), victim.truncate("f", 100_000)))
		file := victim.mustOpen("f", OpenOptions{Write: true})
		must(t, errors.Join(file.WriteAt(background, []byte("x"), offset), file.SyncData(background)))
		victim.client.Kill()
		if attr, err := connect(t, cluster).find("f"); err != nil || attr.Allocated == 0 {
			t.Fatalf("after a write at %d the file has %d bytes (%v)", offset, attr.Allocated, err)
		}
	}
}

func TestFullPoolRefusesWritesAndLetsSpaceBeFreed(t *testing.T) {
	for _, code := range []object.Code{object.ErrNoSpace, object.ErrQuota} {
		cluster := stripedCluster(t)
		u, data := connect(t, cluster), noise(1, 60_000)
		must(t, u.put("old", data))
		file, err := u.createFile("f")
		must(t, err)
		file.node.tending.Store(true)
		must(t, file.WriteAt(background, data, 0))
		_, err = readAll(file)
		must(t, err)
		cluster.SetFull(code)
		expect(t, errors.Join(file.WriteAt(background, data, 60_000), file.Sync(background)), code)
		expect(t, file.WriteAt(background, data, 0), code)
		u.expectFile("f", data)

		old := u.mustOpen("old", OpenOptions{Write: true})
		_, err = old.TryLock(background, Lock{Kind: Exclusive, Whole: true})
		must(t, errors.Join(err, old.PunchHole(background, 0, 10_000), u.truncate("old", 20_000), old.Close(background)))
		u.expectFile("old", append(make([]byte, 10_000), data[10_000:20_000]...))
		must(t, u.truncate("f", 0))

		cluster.SetFull(0)
		again := u.mustOpen("f", OpenOptions{Write: true})
		must(t, errors.Join(again.WriteAt(background, data, 0), again.Close(background)))
		expect(t, file.Close(background), code)
		u.expectFile("f", data)
	}
}

// The writer has not heard that the file is counted, and so does not count it again.
func TestDataIsNotCountedAsNoneWhenAnotherClientMadeTheHole(t *testing.T) {
	for _, offset := range []int64{0, 50_000} {
		for step, reached := int64(1), true; reached; step++ {
			cluster := stripedCluster(t)
			a, b := connect(t, cluster), connect(t, cluster)
			must(t, a.put("f", nil))
			file := b.mustOpen("f", OpenOptions{Write: true})
			write := sync.OnceValue(func() error {
				return errors.Join(file.WriteAt(background, []byte("x"), offset), file.Sync(background))
			})
			var operations atomic.Int64
			a.client.SetHook(func(object.Name, []object.Step) error {
				if operations.Add(1) == step {
					return write()
				}
				return nil
			})
			must(t, a.truncate("f", 100_000))
			reached = operations.Load() >= step
			must(t, write())
			b.client.Kill()
			if connect(t, cluster).mustFind("f").Allocated == 0 {
				t.Fatalf("a write at %d before step %d left no blocks", offset, step)
			}
		}
	}
}

// cp would take the missing objects for holes, and succeed with a copy that is all zeros.
func TestFileDeletedElsewhereIsStaleNotHoles(t *testing.T) {
	cluster := stripedCluster(t)
	a, b := connect(t, cluster), connect(t, cluster)
	must(t, a.put("f", noise(1, 10_000)))
	file := a.mustOpen("f", OpenOptions{})
	a.client.Fence()
	must(t, errors.Join(b.unlink("f"), b.Close(background)))
	_, err := file.NextData(background, 0)
	expect(t, err, ErrStale)
	_, err = file.NextHole(background, 0)
	expect(t, err, ErrStale)
}
