package fs

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
	"shoal/fs/internal/store"
)

// openUntended opens "f" for writing, with no flush by time.
func openUntended(u *user) *File {
	file := u.mustOpen("f", OpenOptions{Write: true})
	file.node.tending.Store(true)
	return file
}

// land waits until what was written has reached its objects, and commits nothing.
func land(t *testing.T, file *File) {
	t.Helper()
	file.node.mu.Lock()
	defer file.node.mu.Unlock()
	must(t, file.node.drainLocked(background))
}

// overlaid returns a copy of content with data written at an offset.
func overlaid(content, data []byte, offset int64) []byte {
	content = append(slices.Clone(content), make([]byte, max(int(offset)+len(data)-len(content), 0))...)
	copy(content[offset:], data)
	return content
}

// A third client that helps with a truncation is held up at each of its operations on one object in turn.
func TestSlowCutSparesAnObjectThatAStaleWriterMadeAgain(t *testing.T) {
	const size = 5000
	// The cut deletes the first of these objects. It would shorten the second, which is a hole.
	for _, offset := range []int64{30_000, 6000} {
		for step, held := int64(1), true; held; step++ {
			t.Run(fmt.Sprint(offset, "/", step), func(t *testing.T) {
				cluster := stripedCluster(t)
				u, writer, helper := connect(t, cluster), connect(t, cluster), connect(t, cluster)
				must(t, errors.Join(u.put("f", nil), u.truncate("f", 60_000)))
				old := openUntended(u)
				must(t, errors.Join(old.WriteAt(background, noise(1, 30_000), 30_000), old.Close(background)))
				file := openUntended(writer)
				target := format.Object(file.node.id.number(), smallLayout.Locate(offset).Index)
				u.client.SetHook(func(name object.Name, _ []object.Step) error {
					if _, index, _ := format.ParseObject(name.Name); index > 0 {
						return errKilled
					}
					return nil
				})
				expect(t, u.truncate("f", size), errKilled)
				u.client.SetHook(nil)

				var operations atomic.Int64
				reached, resume, helped := make(chan bool, 2), make(chan struct{}), make(chan error, 1)
				helper.client.SetHook(func(name object.Name, _ []object.Step) error {
					if name == target && operations.Add(1) == step {
						reached <- true
						<-resume
					}
					return nil
				})
				go func() {
					_, err := helper.get("f")
					reached <- false
					helped <- err
				}()
				held = <-reached
				u.expectFile("f", make([]byte, size))
				must(t, file.WriteAt(background, []byte("after"), offset))
				land(t, file)
				close(resume)
				must(t, errors.Join(<-helped, file.Close(background)))
				u.expectFile("f", overlaid(make([]byte, size), []byte("after"), offset))
			})
		}
	}
}

func TestSyncCoversAWriteToAnObjectThatAnotherStaleWriterMade(t *testing.T) {
	cluster := stripedCluster(t)
	u := connect(t, cluster)
	must(t, u.put("f", noise(1, 60_000)))
	first, second := openUntended(connect(t, cluster)), openUntended(connect(t, cluster))
	must(t, errors.Join(u.truncate("f", 0), first.WriteAt(background, []byte("one"), 30_000)))
	land(t, first)
	must(t, errors.Join(second.WriteAt(background, []byte("two"), 30_003), second.SyncData(background)))
	u.expectFile("f", overlaid(nil, []byte("onetwo"), 30_000))
}

// The holder is frozen before a call, or in the middle of a read, and never hears that its session has ended.
func TestNothingWorksUnderALockThatWasLostUnnoticed(t *testing.T) {
	read := func(file *File) error {
		_, err := file.ReadAt(background, make([]byte, 3), 0)
		return err
	}
	calls := map[string]func(*File) error{
		"read":      read,
		"read past": func(file *File) error { _, err := file.Read(background, 1000, 1); return err },
		"seek":      func(file *File) error { _, err := file.NextData(background, 0); return err },
		"extents":   func(file *File) error { _, err := file.Extents(background, 0, 3); return err },
		"write":     func(file *File) error { return file.WriteAt(background, []byte("bad"), 0) },
		"punch":     func(file *File) error { return file.PunchHole(background, 0, 3) },
		"sync":      func(file *File) error { return file.SyncData(background) },
	}
	for name, call := range calls {
		for _, during := range []bool{false, true} {
			if during && name != "read" && name != "seek" && name != "extents" {
				continue
			}
			t.Run(fmt.Sprint(name, " during=", during), func(t *testing.T) {
				a, b, holder, next := twoOpeners(t)
				holder.node.tending.Store(true)
				must(t, lockFile(holder, Lock{Kind: Exclusive, Whole: true}))
				takeOver := sync.OnceValue(func() error {
					a.client.SetHook(nil)
					a.client.Fence()
					return errors.Join(lockFile(next, Lock{Kind: Exclusive, Whole: true}), next.WriteAt(background, []byte("new"), 0), next.Close(background))
				})
				if during {
					a.client.SetHook(func(object.Name, []object.Step) error { return takeOver() })
				} else {
					must(t, takeOver())
				}
				expect(t, call(holder), object.ErrFenced)
				// A new session, and a new lock through another File, do not bring this one back.
				again := a.mustOpen("f", OpenOptions{Write: true})
				if changed, err := again.TryLock(background, Lock{Kind: Exclusive, Whole: true, Owner: 1}); err != nil || !changed {
					t.Fatalf("the next lock says changed=%v (%v)", changed, err)
				}
				for _, later := range calls {
					expect(t, later(holder), object.ErrFenced)
				}
				b.expectFile("f", []byte("new"))
			})
		}
	}
}

// A session that an operator ends is valid until its client hears of that.
func TestOSDsRefuseAReadUnderALostLock(t *testing.T) {
	a := connectTuned(t, stripedCluster(t), Options{}, func(f *FS) { f.store = trusting{f.store} })
	must(t, a.put("f", []byte("old")))
	holder := a.mustOpen("f", OpenOptions{})
	must(t, lockFile(holder, everything))
	a.client.Fence()
	for range 2 {
		_, err := readAll(holder)
		expect(t, err, object.ErrFenced)
	}
}

// trusting is a store whose sessions are always valid.
type trusting struct{ store.Store }

func (s trusting) OpenSession(ctx context.Context) (store.Session, error) {
	opened, err := s.Store.OpenSession(ctx)
	return alwaysValid{opened}, err
}

type alwaysValid struct{ store.Session }

func (alwaysValid) Valid() bool { return true }

// An appender is held up at each of its changes in turn, while others finish the append and cut it off.
func TestSlowAppendSparesAnObjectThatAStaleWriterMadeAgain(t *testing.T) {
	old := noise(1, 5000)
	// The first change is the one that takes the place, so until then the append has not happened.
	for step, held := int64(2), true; held; step++ {
		cluster := stripedCluster(t)
		u := connect(t, cluster)
		must(t, u.put("log", old))
		file := connect(t, cluster).mustOpen("log", OpenOptions{Write: true})
		file.node.tending.Store(true)
		held = interruptAppend(t, cluster, noise(2, 100), step, func(first bool) error {
			if first {
				if err := errors.Join(u.truncate("log", 0), file.WriteAt(background, []byte("after"), 4500)); err != nil {
					t.Error(err)
				}
				land(t, file)
			}
			return nil
		})
		if must(t, file.Close(background)); held {
			must(t, u.truncate("log", 6000))
			u.expectFile("log", overlaid(make([]byte, 6000), []byte("after"), 4500))
		}
	}
}

// abandonWrite closes a file from openUntended, and gives up on a write to its second block. That lands after resume.
func abandonWrite(u *user, file *File, data []byte) (resume func()) {
	held := make(chan struct{})
	resume = sync.OnceFunc(func() { close(held) })
	u.t.Cleanup(resume)
	u.client.SetHook(func(name object.Name, _ []object.Step) error {
		if name == format.Object(file.node.id.number(), 1) {
			<-held
		}
		return nil
	})
	must(u.t, file.WriteAt(background, data, smallLayout.StripeUnit))
	cancelled, cancel := context.WithCancel(background)
	cancel()
	expect(u.t, file.Close(cancelled), context.Canceled)
	file.node.tending.Store(false)
	return resume
}

func TestAnAbandonedWriteDoesNotChangeASnapshot(t *testing.T) {
	cluster, old, late := stripedCluster(t), noise(1, 30_000), noise(2, 4096)
	u, writer := connect(t, cluster), connect(t, cluster)
	must(t, u.put("f", old))
	resume := abandonWrite(writer, openUntended(writer), late)
	// A snapshot that does not wait for the write has been read by then.
	defer time.AfterFunc(3*tendInterval, resume).Stop()
	must(t, u.snapshot("s"))
	first := u.readSnapshot("s")
	resume()
	writer.expectFile("f", overlaid(old, late, 4096))
	u.expectSnapshot("s", first)
}

func TestAnAbandonedWriteDoesNotOutlastItsLock(t *testing.T) {
	cluster, old, next := stripedCluster(t), noise(1, 30_000), noise(3, 4096)
	u, writer := connect(t, cluster), connect(t, cluster)
	must(t, u.put("f", old))
	first, second := openUntended(writer), u.mustOpen("f", OpenOptions{Write: true})
	must(t, lockFile(first, everything))
	resume := abandonWrite(writer, first, noise(2, 4096))
	// A lock that does not wait for the write has been passed on by then.
	defer time.AfterFunc(3*tendInterval, resume).Stop()
	_, err := second.WaitLock(background, everything, nil)
	must(t, errors.Join(err, second.WriteAt(background, next, 4096), second.Close(background)))
	resume()
	writer.expectFile("f", overlaid(old, next, 4096))
	eventually(t, "the writer forgets the file", func() bool { return !writer.inUse(first.node.id) })
}
