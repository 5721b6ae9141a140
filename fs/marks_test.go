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

	"shoal/cluster/object"
	"shoal/fs/internal/format"
	"shoal/fs/internal/memstore"
)

// writeWithoutCommit stores bytes at an offset of "f", and leaves the size as it is.
func writeWithoutCommit(t *testing.T, u *user, data []byte, offset int64) *File {
	file := u.mustOpen("f", OpenOptions{Write: true})
	file.node.tending.Store(true)
	must(t, file.WriteAt(background, data, offset))
	_, err := readAll(file)
	must(t, err)
	return file
}

func TestKilledWritersBytesNeverShow(t *testing.T) {
	const size = 90_000
	old := noise(1, 1000)
	for name, grow := range map[string]func(*user, *File) error{
		"truncate": func(u *user, _ *File) error { return u.truncate("f", size) },
		"allocate": func(_ *user, file *File) error { return file.Grow(background, size) },
		"write":    func(_ *user, file *File) error { return file.WriteAt(background, []byte{0}, size-1) },
	} {
		// The first length stays within the head.
		for _, length := range []int{2000, 60_000} {
			t.Run(name, func(t *testing.T) {
				cluster := stripedCluster(t)
				u, victim := connect(t, cluster), connect(t, cluster)
				must(t, u.put("f", old))
				file := u.mustOpen("f", OpenOptions{Write: true})
				writeWithoutCommit(t, victim, noise(2, length), 1000)
				victim.client.SetHook(func(object.Name, []object.Step) error { return errKilled })

				// The session outlives the process for a while, and until it ends nothing can be decided.
				var looks atomic.Int64
				u.client.SetHook(func(_ object.Name, steps []object.Step) error {
					if steps[len(steps)-1].Key == format.PrefixMark && looks.Add(1) == 4 {
						victim.client.Kill()
					}
					return nil
				})
				must(t, errors.Join(grow(u, file), file.Close(background)))
				u.expectFile("f", append(slices.Clone(old), make([]byte, size-len(old))...))
				expectNoMarks(t, cluster)
			})
		}
	}
}

func expectNoMarks(t *testing.T, cluster *memstore.Cluster) {
	t.Helper()
	eventually(t, "all marks are gone", func() bool {
		for _, o := range cluster.Objects(1) {
			for key := range o.Keys[object.Attrs] {
				if strings.HasPrefix(key, format.PrefixMark) {
					return false
				}
			}
		}
		return true
	})
}

func TestCuttingADeadWriterSparesALivingOne(t *testing.T) {
	cluster := stripedCluster(t)
	u, living, victim := connect(t, cluster), connect(t, cluster), connect(t, cluster)
	must(t, u.put("f", nil))
	data := noise(1, 20_000)
	writeWithoutCommit(t, victim, noise(2, 60_000), 0)
	victim.client.Kill()
	file := writeWithoutCommit(t, living, data[:10_000], 0)
	grown := make(chan error)
	go func() { grown <- u.truncate("f", 90_000) }()
	eventually(t, "the living writer hears of the dead one", file.node.mark.Load().wanted.Load)
	must(t, errors.Join(file.WriteAt(background, data[10_000:], 10_000), file.Close(background), <-grown))
	u.expectFile("f", append(data, make([]byte, 70_000)...))
}

func TestLostBytesOfALivingWriterNeverShow(t *testing.T) {
	cluster := stripedCluster(t)
	u := connect(t, cluster)
	must(t, u.put("f", nil))
	file := writeWithoutCommit(t, u, noise(1, 60_000), 0)
	u.client.SetHook(func(_ object.Name, steps []object.Step) error {
		if steps[0].Key == format.KeyAllocation {
			return object.ErrIO
		}
		return nil
	})
	expect(t, file.Close(background), object.ErrIO)
	u.client.SetHook(nil)
	must(t, u.truncate("f", 70_000))
	u.expectFile("f", make([]byte, 70_000))
}

func TestKilledLargeAppendIsWholeOrAbsent(t *testing.T) {
	old, added, later := noise(1, 3000), noise(2, maxPending+5000), noise(3, 100)
	for step, killed := int64(1), true; killed; step++ {
		cluster := stripedCluster(t)
		u, victim := connect(t, cluster), connect(t, cluster)
		must(t, u.put("log", old))
		file := victim.mustOpen("log", OpenOptions{Write: true})
		var changes atomic.Int64
		victim.client.SetHook(func(_ object.Name, steps []object.Step) error {
			if object.Changes(steps) && changes.Add(1) >= step {
				return errKilled
			}
			return nil
		})
		_, err := file.Append(background, added)
		victim.client.Kill()
		want := slices.Concat(old, added)
		if killed = err != nil; killed {
			want = old
		}
		connectWith(t, cluster, Options{ReadOnly: true}).expectFile("log", want)
		file = u.mustOpen("log", OpenOptions{Write: true})
		_, err = file.Append(background, later)
		must(t, errors.Join(err, file.Grow(background, 100_000), file.Close(background)))
		u.expectFile("log", slices.Concat(want, later, make([]byte, 100_000-len(want)-len(later))))
	}
}

func TestLargeAndSmallAppendsDoNotMix(t *testing.T) {
	cluster := stripedCluster(t)
	u := connect(t, cluster)
	must(t, u.put("log", nil))
	lengths := []int{maxPending + 1, maxPending + 777, 50}
	outcomes := make(chan error)
	for writer, length := range lengths {
		file := connect(t, cluster).mustOpen("log", OpenOptions{Write: true})
		go func() {
			var err error
			for count := 0; count < 10 && err == nil; count++ {
				_, err = file.Append(background, bytes.Repeat([]byte{byte(writer + 1)}, length))
			}
			outcomes <- errors.Join(err, file.Close(background))
		}()
	}
	must(t, errors.Join(<-outcomes, <-outcomes, <-outcomes))
	data, err := u.get("log")
	must(t, err)
	for range 10 * len(lengths) {
		length := lengths[data[0]-1]
		if bytes.Count(data[:length], data[:1]) != length {
			t.Fatalf("the record %d bytes from the end is mixed", len(data))
		}
		data = data[length:]
	}
	if len(data) > 0 {
		t.Fatalf("%d bytes are left over", len(data))
	}
}

// A caller that is killed while it waits must not take the data of the file's other writers with it.
func TestGivingUpLosesNoData(t *testing.T) {
	for step, stopped := int64(1), true; stopped; step++ {
		u, data := connect(t, stripedCluster(t)), noise(1, 30_000)
		file, err := u.createFile("f")
		must(t, errors.Join(err, file.WriteAt(background, data, 0)))
		ctx, cancel := context.WithCancel(background)
		resume := make(chan struct{})
		var operations atomic.Int64
		u.client.SetHook(func(object.Name, []object.Step) error {
			if operations.Add(1) == step {
				cancel()
				<-resume
			}
			return nil
		})
		size := int64(20_000)
		err = file.Sync(ctx)
		if err == nil {
			_, err = u.SetAttr(ctx, file.node.id, Change{Size: &size})
		}
		if stopped = ctx.Err() != nil; err != nil {
			expect(t, err, context.Canceled)
		}
		close(resume)
		cancel()
		must(t, errors.Join(file.WriteAt(background, data[size:], size), file.Close(background)))
		u.expectFile("f", data)
	}
}

// The session ends while a call waits for another writer, and the call is the first to notice.
func TestSessionLostWhileWaitingForAWriter(t *testing.T) {
	for name, call := range map[string]func(*File) error{
		"write": func(file *File) error { return file.WriteAt(background, []byte("bad"), 50_000) },
		"grow":  func(file *File) error { return file.Grow(background, 50_000) },
		"truncate": func(file *File) error {
			_, err := file.Truncate(background, 50_000)
			return err
		},
	} {
		for _, locked := range []bool{false, true} {
			t.Run(fmt.Sprint(name, " locked=", locked), func(t *testing.T) {
				cluster := stripedCluster(t)
				u, victim := connect(t, cluster), connect(t, cluster)
				must(t, u.put("f", nil))
				file := u.mustOpen("f", OpenOptions{Write: true})
				file.node.tending.Store(true)
				if locked {
					must(t, lockFile(file, everything))
				}
				writeWithoutCommit(t, victim, noise(2, 20_000), 0)
				victim.client.Kill()
				var once sync.Once
				u.client.SetHook(func(_ object.Name, steps []object.Step) error {
					if steps[len(steps)-1].Key == format.PrefixMark {
						once.Do(u.client.EndSession)
					}
					return nil
				})
				err := errors.Join(call(file), file.Close(background))
				if locked {
					expect(t, err, object.ErrFenced)
					u.expectFile("f", nil)
				} else if must(t, err); u.mustFind("f").Size < 50_000 {
					t.Fatal("the file did not grow")
				}
			})
		}
	}
}

// An overwrite needs no mark, but one that is sent again after a truncation may lie past the size.
func TestCuttingADeadWriterSparesAWriteThatWasSentAgain(t *testing.T) {
	cluster := stripedCluster(t)
	u, writer, victim := connect(t, cluster), connect(t, cluster), connect(t, cluster)
	old := noise(1, 12_000)
	must(t, u.put("f", old))
	file := writer.mustOpen("f", OpenOptions{Write: true})
	file.node.tending.Store(true)
	must(t, u.truncate("f", 5000))
	writeWithoutCommit(t, victim, []byte("x"), 5000)
	must(t, file.WriteAt(background, []byte("after"), 5000))
	_, err := readAll(file)
	must(t, err)
	victim.client.Kill()

	var looks atomic.Int64
	u.client.SetHook(func(_ object.Name, steps []object.Step) error {
		if steps[len(steps)-1].Key == format.PrefixMark && looks.Add(1) == 2 {
			return file.Close(background)
		}
		return nil
	})
	must(t, u.sweepWriters(background, file.node.id))
	u.expectFile("f", append(old[:5000], "after"...))
}

// A write that makes a new object cannot notice a truncation, and so has no mark.
func TestCuttingADeadWriterNeverLosesAnUnmarkedWriteInSilence(t *testing.T) {
	cluster := stripedCluster(t)
	u, writer, victim := connect(t, cluster), connect(t, cluster), connect(t, cluster)
	must(t, u.put("f", noise(1, 12_000)))
	file := writer.mustOpen("f", OpenOptions{Write: true})
	n := file.node
	n.tending.Store(true)
	must(t, u.truncate("f", 0))
	writeWithoutCommit(t, victim, []byte("x"), 0)
	victim.client.Kill()
	must(t, file.WriteAt(background, []byte("after"), 5000))
	n.mu.Lock()
	err := n.drainLocked(background)
	n.mu.Unlock()
	must(t, errors.Join(err, u.sweepWriters(background, n.id)))
	expect(t, file.Close(background), errSwept)
}

func TestLivingWriterIsSeenBehindManyDeadOnes(t *testing.T) {
	cluster := stripedCluster(t)
	u, living := connect(t, cluster), connect(t, cluster)
	must(t, u.put("f", nil))
	data := noise(1, 20_000)
	file := writeWithoutCommit(t, living, data, 0)
	op := object.NewOp()
	for id := range uint64(maxMarks) {
		op.SetKey(object.Attrs, format.Mark{ID: id}.Key(), format.Number(format.Abandoned))
	}
	_, err := u.do(background, file.node.id, op)
	must(t, err)
	var looks atomic.Int64
	u.client.SetHook(func(_ object.Name, steps []object.Step) error {
		if steps[len(steps)-1].Key == format.PrefixMark && looks.Add(1) == 2 {
			return file.Close(background)
		}
		return nil
	})
	must(t, u.sweepWriters(background, file.node.id))
	u.expectFile("f", data)
	expectNoMarks(t, cluster)
}
