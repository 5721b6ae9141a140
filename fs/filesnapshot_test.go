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

// snapshot takes a snapshot of "f".
func (u *user) snapshot(name string) error {
	attr, err := u.find("f")
	if err == nil {
		_, err = u.CreateFileSnapshot(background, attr.ID, name)
	}
	return err
}

func (u *user) readSnapshot(name string) []byte {
	u.t.Helper()
	file, attr, err := u.OpenFileSnapshot(background, u.mustFind("f").ID, name)
	must(u.t, err)
	data, err := readAll(file)
	if must(u.t, errors.Join(err, file.Close(background))); attr.Size != int64(len(data)) {
		u.t.Fatalf("snapshot %s has %d bytes and a size of %d", name, len(data), attr.Size)
	}
	return data
}

func (u *user) expectSnapshot(name string, want []byte) {
	u.t.Helper()
	if got := u.readSnapshot(name); !bytes.Equal(got, want) {
		u.t.Fatalf("snapshot %s: its %d bytes are not the %d expected", name, len(got), len(want))
	}
}

func (u *user) rollBack(name string) error {
	file, err := u.openFile("f", OpenOptions{Write: true})
	if err != nil {
		return err
	}
	return errors.Join(file.Rollback(background, name), file.Close(background))
}

// The writer numbers its blocks, and syncs each.
func TestSnapshotsOfAFileThatIsBeingWritten(t *testing.T) {
	const block, blocks = 4096, 12
	cluster := stripedCluster(t)
	u := connect(t, cluster)
	must(t, u.put("f", make([]byte, block*blocks)))
	file := connect(t, cluster).mustOpen("f", OpenOptions{Write: true})
	var issued, synced atomic.Uint64
	ctx, stop := context.WithCancel(background)
	var writer sync.WaitGroup
	writer.Go(func() {
		for ctx.Err() == nil {
			number := issued.Add(1)
			if err := errors.Join(file.WriteAt(background, format.Number(number), int64(number%blocks*block)), file.SyncData(background)); err != nil {
				t.Error(err)
			}
			synced.Store(number)
		}
	})
	var least, most [10]uint64
	for index := range least {
		eventually(t, "more writes", func() bool { return synced.Load() > most[max(index-1, 0)]+blocks })
		least[index] = synced.Load()
		must(t, u.snapshot(fmt.Sprint(index)))
		most[index] = issued.Load()
	}
	eventually(t, "more writes", func() bool { return synced.Load() > most[len(most)-1]+blocks })
	stop()
	writer.Wait()
	for index := range least {
		var numbers []uint64
		for part := range slices.Chunk(u.readSnapshot(fmt.Sprint(index)), block) {
			number, _ := format.ParseNumber(part[:8])
			numbers = append(numbers, number)
		}
		if last := slices.Max(numbers); last < least[index] || last > most[index] || slices.Min(numbers) != last-blocks+1 {
			t.Errorf("a snapshot between writes %d and %d holds %v", least[index], most[index], numbers)
		}
	}
}

func TestSnapshotWaitsForAWriterThatDoesNotAnswer(t *testing.T) {
	for _, ending := range []string{"answers", "loses its session", "loses its session with a write on the way"} {
		t.Run(ending, func(t *testing.T) {
			cluster, old := stripedCluster(t), noise(1, 30_000)
			u, writer := connect(t, cluster), connect(t, cluster)
			must(t, u.put("f", old))
			file := openUntended(writer)
			must(t, errors.Join(file.WriteAt(background, old[:9000], 0), file.Sync(background)))
			restore, resume, late := writer.client.DropWatches(), make(chan struct{}), strings.HasSuffix(ending, "way")
			if late {
				writer.client.SetHook(func(object.Name, []object.Step) error { <-resume; return nil })
				must(t, file.WriteAt(background, noise(2, 4096), 4096))
			}
			taken := make(chan error, 1)
			go func() { taken <- u.snapshot("s") }()
			eventually(t, "the snapshot is listed", func() bool {
				c, _ := u.loadCatalog(background, file.node.id)
				return len(c.table) == 1
			})
			if all, err := u.FileSnapshots(background, file.node.id); err != nil || len(all) > 0 || len(taken) > 0 {
				t.Fatalf("it was taken without the writer (%v)", err)
			}
			if ending == "answers" {
				restore()
			} else {
				writer.client.Fence()
			}
			must(t, <-taken)
			close(resume)
			if err := errors.Join(file.WriteAt(background, noise(3, 30_000), 0), file.Close(background)); late {
				expect(t, err, object.ErrFenced)
			} else {
				must(t, err)
				u.expectFile("f", noise(3, 30_000))
			}
			u.expectSnapshot("s", old)
		})
	}
}

func TestSnapshotCostsTheSameForAnySize(t *testing.T) {
	var costs []int
	for _, size := range []int{1, 500_000} {
		u := connect(t, stripedCluster(t))
		must(t, u.put("f", noise(1, size)))
		counts := u.count(func() { must(t, u.snapshot("s")) })
		costs = append(costs, counts.reads+counts.writes)
	}
	if costs[1] > costs[0] {
		t.Fatalf("the snapshots took %v operations", costs)
	}
}

func TestSnapshotWorkKilledAtEveryStep(t *testing.T) {
	old, later := noise(1, 30_000), overlaid(noise(2, 9000), []byte("far"), 60_000)
	for name, work := range map[string]func(*user) error{
		"create":    func(u *user) error { return u.snapshot("t") },
		"remove":    func(u *user) error { return u.RemoveFileSnapshot(background, u.mustFind("f").ID, "s") },
		"roll back": func(u *user) error { return u.rollBack("s") },
		"delete":    func(u *user) error { return u.unlink("f") },
	} {
		t.Run(name, func(t *testing.T) {
			for step, killed := int64(1), true; killed; step++ {
				cluster := stripedCluster(t)
				u := connect(t, cluster)
				must(t, errors.Join(u.put("f", old), u.snapshot("s"), u.truncate("f", 0)))
				file := u.mustOpen("f", OpenOptions{Write: true})
				must(t, errors.Join(file.WriteAt(background, later[:9000], 0), file.WriteAt(background, later[60_000:], 60_000), u.Close(background)))
				victim := connect(t, cluster)
				victim.mustFind("f")
				end := victim.killFrom(step)
				err := work(victim)
				killed = end()

				// One who cannot finish a rollback reads the same as one who has.
				seen, _ := connectWith(t, cluster, Options{ReadOnly: true}).walk()
				u = sweepAll(t, cluster)
				var listed []FileSnapshot
				if content, exists := seen["f"]; exists {
					u.expectFile("f", []byte(content))
					if rolled := content == string(old); !rolled && content != string(later) || err == nil && rolled != (name == "roll back") {
						t.Fatalf("killed at change %d, the file has %d bytes (%v)", step, len(content), err)
					}
					listed, _ = u.FileSnapshots(background, u.mustFind("f").ID)
				}
				for _, s := range listed {
					u.expectSnapshot(s.Name, map[string][]byte{"s": old, "t": later}[s.Name])
				}
				want := map[string]int{"create": 2, "roll back": 1}[name]
				if live := u.client.Snapshots(1); len(live) != len(listed) || len(listed) != want && (err == nil || len(listed) != 1) {
					t.Fatalf("killed at change %d, the file lists %v and the pool %v (%v)", step, listed, live, err)
				}
				u.expectNothingLeft()
			}
		})
	}
}

// The bytes that a dead writer left past the size are in the snapshot's objects, but are no part of it.
func TestRollbackDoesNotBringBackBytesPastTheSize(t *testing.T) {
	cluster := stripedCluster(t)
	u, victim, old := connect(t, cluster), connect(t, cluster), noise(1, 5000)
	must(t, u.put("f", old))
	writeWithoutCommit(t, victim, noise(2, 40_000), 5000)
	victim.client.Kill()
	must(t, errors.Join(u.snapshot("s"), u.truncate("f", 50_000), u.rollBack("s"), u.truncate("f", 50_000)))
	u.expectSnapshot("s", old)
	u.expectFile("f", overlaid(old, nil, 50_000))
}

func TestSnapshotErrors(t *testing.T) {
	cluster := memstore.New("data")
	u := connect(t, cluster)
	must(t, errors.Join(u.put("f", []byte("old")), u.snapshot("s")))
	id := u.mustFind("f").ID
	expect(t, u.snapshot("s"), ErrExists)
	expect(t, u.snapshot("a/b"), ErrInvalid)
	expect(t, u.snapshot(strings.Repeat("n", MaxNameLength+1)), ErrNameTooLong)
	expect(t, u.rollBack("t"), ErrNoFileSnapshot)
	_, err := u.CreateFileSnapshot(background, top, "s")
	expect(t, err, ErrIsDirectory)
	reader := connectWith(t, cluster, Options{ReadOnly: true})
	expect(t, reader.snapshot("t"), ErrReadOnly)
	file, _, err := reader.OpenFileSnapshot(background, id, "s")
	must(t, err)
	expect(t, file.WriteAt(background, []byte("x"), 0), ErrInvalid)
	must(t, u.RemoveFileSnapshot(background, id, "s"))
	expect(t, u.RemoveFileSnapshot(background, id, "s"), ErrNoFileSnapshot)
	_, err = readAll(file)
	expect(t, err, object.ErrNoSnapshot)

	// One that its caller gives up on is taken back.
	silent := connect(t, cluster)
	silent.mustFind("f")
	silent.client.DropWatches()
	brief, cancel := context.WithTimeout(background, 20*time.Millisecond)
	defer cancel()
	_, err = u.CreateFileSnapshot(brief, id, "s")
	expect(t, err, context.DeadlineExceeded)
	silent.client.Kill()
	eventually(t, "the id is retired", func() bool { return len(u.client.Snapshots(1)) == 0 })

	// A removal that fails is reported at once, and finished later.
	must(t, u.snapshot("s"))
	var failed atomic.Bool
	u.client.SetHook(func(name object.Name, _ []object.Step) error {
		if name == memstore.Monitors && !failed.Swap(true) {
			return object.ErrDenied
		}
		return nil
	})
	expect(t, u.RemoveFileSnapshot(background, id, "s"), object.ErrDenied)
	eventually(t, "the id is retired", func() bool { return len(u.client.Snapshots(1)) == 0 })

	for index := range MaxFileSnapshots {
		must(t, u.snapshot(fmt.Sprintf("%0*d", MaxNameLength, index)))
	}
	expect(t, u.snapshot("s"), ErrTooManyFileSnapshots)
}

func TestAnOpenSnapshotCannotTruncateItsFile(t *testing.T) {
	u, data := connect(t, stripedCluster(t)), noise(1, 30_000)
	must(t, errors.Join(u.put("f", data), u.snapshot("s")))
	file, _, err := u.OpenFileSnapshot(background, u.mustFind("f").ID, "s")
	must(t, err)
	_, err = file.Truncate(background, 0)
	u.expectFile("f", data)
	expect(t, err, ErrReadOnly)
}
