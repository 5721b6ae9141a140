package fs

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"shoal/cluster/object"
	"shoal/fs/internal/memstore"
)

// volumeCalls are the requests of a block device, each on one byte.
var volumeCalls = map[string]func(file *File, offset int64) error{
	"read": func(file *File, offset int64) error {
		_, err := file.ReadAt(background, make([]byte, 1), offset)
		return err
	},
	"extents": func(file *File, offset int64) error {
		_, err := file.Extents(background, offset, 1)
		return err
	},
	"punch": func(file *File, offset int64) error { return file.PunchHole(background, offset, 1) },
	"write and fdatasync": func(file *File, offset int64) error {
		return errors.Join(file.WriteAt(background, []byte("x"), offset), file.SyncData(background))
	},
	"write and fsync": func(file *File, offset int64) error {
		return errors.Join(file.WriteAt(background, []byte("x"), offset), file.Sync(background))
	},
	"write and read": func(file *File, offset int64) error {
		err := file.WriteAt(background, []byte("x"), offset)
		_, readErr := file.ReadAt(background, make([]byte, 1), offset)
		return errors.Join(err, readErr)
	},
}

// Every call reaches its object while all those before it are still held up there.
func TestCallsOnOneFileRunInParallel(t *testing.T) {
	cluster := stripedCluster(t)
	must(t, connect(t, cluster).put("f", noise(1, 200_000)))
	u := connect(t, cluster)
	file := openUntended(u)
	file.ahead.off = true
	var held atomic.Int64
	resume := make(chan struct{})
	u.client.SetHook(func(name object.Name, _ []object.Step) error {
		if strings.Contains(name.Name, ".") {
			held.Add(1)
			<-resume
		}
		return nil
	})
	var calls sync.WaitGroup
	defer calls.Wait()
	defer close(resume)
	started := int64(0)
	for range 3 {
		for name, call := range volumeCalls {
			started++
			offset := smallLayout.FileOffset(started, 0)
			calls.Go(func() {
				if err := call(file, offset); err != nil {
					t.Error(name, err)
				}
			})
			eventually(t, name+" reaches its object", func() bool { return held.Load() == started })
		}
	}
}

func TestCostsOfAVolume(t *testing.T) {
	const size = 1 << 40
	u := connect(t, memstore.New("data"))
	must(t, errors.Join(u.put("f", nil), u.truncate("f", size), u.snapshot("s")))
	file := openUntended(u)
	must(t, lockFile(file, Lock{Kind: Exclusive, Whole: true}))
	for _, c := range []struct {
		what, call    string
		offset        int64
		reads, writes int
	}{
		{"the first write to a group", "write and fdatasync", size / 2, 1, 2},
		{"the first write to an object", "write and fdatasync", size/2 + 4<<20, 1, 1},
		{"an overwrite", "write and fdatasync", size / 2, 0, 1},
		{"an overwrite with its times", "write and fsync", size / 2, 0, 2},
		{"finding data", "extents", size / 2, 1, 0},
		{"a punch", "punch", size / 2, 0, 2},
		{"finding a hole", "extents", size / 2, 2, 0},
	} {
		file.node.mu.Lock()
		must(t, file.node.reloadLocked(background))
		file.node.mu.Unlock()
		if counts := u.count(func() { must(t, volumeCalls[c.call](file, c.offset)) }); counts.reads != c.reads || counts.writes != c.writes {
			t.Errorf("%s took %d reads and %d writes", c.what, counts.reads, counts.writes)
		}
	}
	counts := u.count(func() {
		if got, err := file.Extents(background, 0, size); err != nil || !slices.Equal(got, []Extent{{size/2 + 4<<20, 1}}) {
			t.Errorf("the extents are %v (%v)", got, err)
		}
	})
	if counts.reads > 40 {
		t.Errorf("finding one byte in a tebibyte took %d reads", counts.reads)
	}
}

func TestCountingBlocksGivesWayToCalls(t *testing.T) {
	u := connect(t, stripedCluster(t))
	must(t, errors.Join(u.put("f", nil), u.truncate("f", 100_000)))
	file := u.mustOpen("f", OpenOptions{Write: true})
	var counting atomic.Bool
	resume := make(chan struct{})
	defer close(resume)
	u.client.SetHook(func(_ object.Name, steps []object.Step) error {
		if steps[0].Kind == object.StepExtents {
			counting.Store(true)
			<-resume
		}
		return nil
	})
	must(t, volumeCalls["write and fsync"](file, 50_000))
	eventually(t, "the count", counting.Load)
	must(t, volumeCalls["read"](file, 0))
}

// Each worker has its own part of the file, which shares objects with those of others. What it has synced must be
// there for another client, while snapshots are taken.
func TestConcurrentCallsAgainstAModel(t *testing.T) {
	const workers, share = 8, 10_000
	cluster, start := stripedCluster(t), seed(t)
	u, other := connect(t, cluster), connect(t, cluster)
	must(t, errors.Join(u.put("f", nil), u.truncate("f", workers*share)))
	file, want := u.mustOpen("f", OpenOptions{Write: true}), make([]byte, workers*share)
	var group sync.WaitGroup
	for worker := range int64(workers) {
		group.Go(func() {
			random, own, got := rand.New(rand.NewPCG(start, uint64(worker))), want[worker*share:][:share], make([]byte, share)
			for round := range 100 {
				offset := random.Int64N(share)
				data, reader := noise(random.Uint64(), random.IntN(int(share-offset))), file
				var err error
				if random.IntN(4) == 0 {
					err = file.PunchHole(background, worker*share+offset, int64(len(data)))
					clear(data)
				} else {
					err = file.WriteAt(background, data, worker*share+offset)
				}
				if copy(own[offset:], data); random.IntN(2) == 0 && err == nil {
					if err = file.sync(background, round%2 == 0); err == nil {
						reader, _, err = other.Open(background, file.node.id, OpenOptions{Random: true})
					}
				}
				if err == nil && round == 50 {
					err = other.snapshot(fmt.Sprint(worker))
				}
				if err == nil {
					_, err = reader.ReadAt(background, got, worker*share)
				}
				if err != nil || !bytes.Equal(got, own) {
					t.Errorf("worker %d reads other bytes than it wrote in round %d (%v)", worker, round, err)
					return
				}
			}
		})
	}
	group.Wait()
	must(t, file.Close(background))
	other.expectFile("f", want)
}

func TestTooManyExtentsEndInOneThatCoversTheRest(t *testing.T) {
	s := survey{end: 10 * MaxExtents}
	for offset := int64(0); s.add(Extent{offset, 1}); offset += 2 {
	}
	if last := s.extents[len(s.extents)-1]; len(s.extents) != MaxExtents || last.Offset+last.Length != s.end {
		t.Fatalf("the last of %d is %v", len(s.extents), last)
	}
}

// Each sync here is overtaken by a later write, so none of them commits.
func TestSyncsDoNotPutOffTheFlushWithoutBound(t *testing.T) {
	u := connect(t, stripedCluster(t))
	must(t, u.put("f", noise(1, 30_000)))
	file := openUntended(u)
	n := file.node
	for _, objects := range []int64{1, maxUncounted} {
		must(t, file.WriteAt(background, []byte("x"), 20_000))
		must(t, file.with(background, func(*node) error {
			n.reach = make(map[int64]int64)
			for index := range objects {
				n.reach[index] = 1
			}
			first, overtaken := n.first, overwriteSync{times: true, call: finished{}}
			err := overtaken.concludeLocked(n)
			if putOff := n.first != first; putOff != (objects == 1) {
				t.Errorf("with %d objects remembered, the flush was put off: %v", objects, putOff)
			}
			n.reach = nil
			return err
		}))
	}
}
