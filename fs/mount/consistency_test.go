package mount

import (
	"errors"
	"fmt"
	"io"
	"os"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"shoal/cluster/object"
	"shoal/fs/internal/memstore"
)

func TestOpenFollowsNamesChangedElsewhere(t *testing.T) {
	a, b := twoMounts(t)
	for index, c := range []struct{ before, change, path string }{
		{"echo old >f", "mv f g; echo new >f", "f"},
		{"echo old >f; ln f g", "rm f; echo new >f", "f"},
		{"echo old >f; ln f g", "echo new >h; mv h f", "f"},
		{"mkdir -p d/e; echo old >d/e/f", "mv d x; mkdir -p d/e; echo new >d/e/f", "d/e/f"},
		{"mkdir d; echo old >d/f", "mv d/f f; echo new >d/f", "d/f"},
		{"echo old >g; ln -s g f", "echo new >h; ln -sf h f", "f"},
	} {
		dir := fmt.Sprint(index)
		shell(t, a.path, "mkdir "+dir+"; cd "+dir+"; "+c.before)
		shell(t, b.path, "cat "+dir+"/"+c.path)
		shell(t, a.at(dir), c.change)
		shell(t, b.path, fmt.Sprintf(`test "$(cat %s/%s)" = new`, dir, c.path))
	}
}

// The kernel does not look again when the name that it is to make gives ESTALE.
func TestNamesCanBeMadeInADirectoryJustMovedElsewhere(t *testing.T) {
	a, b := twoMounts(t)
	shell(t, b.path, "mkdir d; touch d/f")
	must(t, os.Rename(a.at("d"), a.at("e")))
	shell(t, b.path, "cd e; mkdir sub; ln f hard; ln -s f soft; mkfifo pipe; cat soft; mv hard other")
}

func TestCopyFileRangeMindsSync(t *testing.T) {
	cluster := memstore.New("data")
	m := mountPool(t, cluster)
	must(t, os.WriteFile(m.at("source"), random(100), 0o644))
	source, err := os.Open(m.at("source"))
	must(t, err)
	defer source.Close()
	for _, flag := range []int{unix.O_SYNC, unix.O_DSYNC} {
		file, err := os.OpenFile(m.at(fmt.Sprint(flag)), os.O_CREATE|os.O_WRONLY|flag, 0o644)
		must(t, err)
		m.client.SetHook(func(_ object.Name, steps []object.Step) error {
			if steps[len(steps)-1].Kind.IsChange() {
				return object.ErrIO
			}
			return nil
		})
		_, err = unix.CopyFileRange(int(source.Fd()), new(int64), int(file.Fd()), nil, 100, 0)
		m.client.SetHook(nil)
		_ = file.Close()
		expect(t, err, unix.EIO)
	}
}

func TestReadsShareALimit(t *testing.T) {
	const readers = maxReadBytes/maxRequest + 8
	m := mountPool(t, memstore.New("data"))
	shell(t, m.path, "truncate -s 1G f")
	file, err := os.OpenFile(m.at("f"), os.O_RDONLY|unix.O_DIRECT, 0)
	must(t, err)
	defer file.Close()
	var fetching atomic.Int64
	resume := make(chan struct{})
	m.client.SetHook(func(_ object.Name, steps []object.Step) error {
		if steps[0].Kind == object.StepRead {
			fetching.Add(1)
			<-resume
		}
		return nil
	})
	var all sync.WaitGroup
	for index := range int64(readers) {
		all.Go(func() {
			if _, err := file.ReadAt(make([]byte, maxRequest), (index+1)*4<<20); err != nil {
				t.Error(err)
			}
		})
	}
	waiting := func() int {
		m.adapter.callers.mu.Lock()
		defer m.adapter.callers.mu.Unlock()
		return len(m.adapter.callers.waiting)
	}
	for deadline := time.Now().Add(time.Minute); (waiting() < readers || fetching.Load() < readers-8) && time.Now().Before(deadline); {
		time.Sleep(time.Millisecond)
	}
	if count := fetching.Load(); count != readers-8 {
		t.Errorf("%d reads of 1 MiB were under way at once", count)
	}
	close(resume)
	all.Wait()
	// A read at the end returns its room too.
	for range readers {
		if _, err := file.ReadAt(make([]byte, maxRequest), 1<<30); !errors.Is(err, io.EOF) {
			t.Fatal(err)
		}
	}
}
