package mount

import (
	"errors"
	"os"
	"os/exec"
	"runtime"
	"sync/atomic"
	"testing"

	"golang.org/x/sys/unix"

	"shoal/cluster/object"
	"shoal/fs/internal/memstore"
)

func setLock(file *os.File, command int, kind int16, start, length int64) error {
	return unix.FcntlFlock(file.Fd(), command, &unix.Flock_t{Type: kind, Start: start, Len: length})
}

// requests counts those that a mount is working on.
func (m *mounted) requests() int {
	m.adapter.callers.mu.Lock()
	defer m.adapter.callers.mu.Unlock()
	return len(m.adapter.callers.waiting)
}

func TestRangeLocksAcrossMounts(t *testing.T) {
	a, b := twoMounts(t)
	first, second := openFile(t, a.at("f"), os.O_RDWR), openFile(t, b.at("f"), os.O_RDWR)
	must(t, errors.Join(setLock(first, unix.F_SETLK, unix.F_WRLCK, 10, 10), setLock(second, unix.F_SETLK, unix.F_WRLCK, 0, 10)))
	expect(t, setLock(second, unix.F_SETLK, unix.F_RDLCK, 19, 0), unix.EAGAIN)
	found := unix.Flock_t{Type: unix.F_RDLCK}
	if must(t, unix.FcntlFlock(second.Fd(), unix.F_GETLK, &found)); found.Type != unix.F_WRLCK || found.Start != 10 || found.Len != 10 {
		t.Fatalf("F_GETLK gave %+v", found)
	}
	found = unix.Flock_t{Type: unix.F_RDLCK, Start: 10}
	if must(t, unix.FcntlFlock(first.Fd(), unix.F_OFD_GETLK, &found)); found.Type != unix.F_WRLCK {
		t.Fatalf("F_OFD_GETLK gave %+v", found)
	}

	_, err := first.WriteString("written under the lock")
	must(t, err)
	granted := make(chan error)
	go func() { granted <- setLock(second, unix.F_SETLKW, unix.F_RDLCK, 0, 0) }()
	// Closing any descriptor of a file releases the process's locks on it.
	must(t, errors.Join(openFile(t, a.at("f"), os.O_RDONLY).Close(), <-granted))
	if info, err := second.Stat(); err != nil || info.Size() != int64(len("written under the lock")) {
		t.Fatalf("the new holder sees %+v (%v)", info, err)
	}

	must(t, errors.Join(setLock(second, unix.F_SETLK, unix.F_UNLCK, 0, 0), setLock(first, unix.F_OFD_SETLK, unix.F_WRLCK, 0, 0)))
	must(t, openFile(t, a.at("f"), os.O_RDONLY).Close())
	expect(t, setLock(second, unix.F_SETLK, unix.F_RDLCK, 0, 0), unix.EAGAIN)
	must(t, errors.Join(first.Close(), setLock(second, unix.F_SETLKW, unix.F_WRLCK, 0, 0)))
}

func TestFlockWaitsCanBeInterrupted(t *testing.T) {
	cluster := memstore.New("data")
	a, b := mountPool(t, cluster), mountPool(t, cluster)
	holder := openFile(t, a.at("f"), os.O_RDONLY)
	must(t, unix.Flock(int(holder.Fd()), unix.LOCK_EX))
	for _, m := range []*mounted{a, b} {
		// With -w, flock(1) interrupts itself by a timer.
		shell(t, m.path, "for how in -n '-s -n' '-w 0.05'; do flock -E 9 $how f false || test $? = 9; done")
	}

	waiter, thread, granted := openFile(t, b.at("f"), os.O_RDONLY), make(chan int), make(chan error)
	go func() {
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		thread <- unix.Gettid()
		granted <- unix.Flock(int(waiter.Fd()), unix.LOCK_EX)
	}()
	id := <-thread
	for range 20 {
		until(t, "it waits", func() bool { return b.requests() > 0 })
		must(t, unix.Tgkill(os.Getpid(), id, unix.SIGURG))
	}
	must(t, errors.Join(holder.Close(), <-granted))
}

func TestLostLockGivesEIO(t *testing.T) {
	cluster := memstore.New("data")
	a, b := mountPool(t, cluster), mountPool(t, cluster)
	must(t, os.WriteFile(a.at("f"), []byte("old"), 0o644))
	holder, waiter := openFile(t, a.at("f"), os.O_RDWR), openFile(t, b.at("f"), os.O_RDWR)
	must(t, unix.Flock(int(holder.Fd()), unix.LOCK_EX))
	a.client.Fence()
	must(t, unix.Flock(int(waiter.Fd()), unix.LOCK_EX))
	expect(t, holder.Truncate(0), unix.EIO)
	_, err := holder.WriteString("bad")
	expect(t, err, unix.EIO)
	expect(t, holder.Close(), unix.EIO)
	expectFile(t, b.at("f"), []byte("old"))
	must(t, os.WriteFile(a.at("g"), []byte("it carries on"), 0o644))
}

func TestWaitingCallsEndOnlyWhenKilled(t *testing.T) {
	for name, script := range map[string]string{
		"read":  `exec 3<"$0"; echo; read go; read line <&3; test "$line" = old`,
		"close": `exec 3<>"$0"; echo new >&3; echo; read go; echo new >&3; exec 3>&-`,
		"open":  `echo; read go; exec 3<"$0"`,
	} {
		for _, fatal := range []unix.Signal{0, unix.SIGKILL, unix.SIGTERM} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				m := mountPool(t, memstore.New("data"))
				must(t, os.WriteFile(m.at("f"), append([]byte("old\n"), make([]byte, 100_000)...), 0o644))
				child := exec.Command("sh", "-ec", "trap : USR1; "+script, m.at("f"))
				input, _ := child.StdinPipe()
				output, _ := child.StdoutPipe()
				must(t, child.Start())
				_, err := output.Read(make([]byte, 1))
				// This discards what was read ahead.
				must(t, errors.Join(err, os.Truncate(m.at("f"), 100_000)))

				var stuck atomic.Bool
				resume := make(chan struct{})
				m.client.SetHook(func(object.Name, []object.Step) error { stuck.Store(true); <-resume; return nil })
				_, err = input.Write([]byte("\n"))
				must(t, err)
				until(t, "the call waits", func() bool { return stuck.Load() && m.looks() > 1 })
				must(t, errors.Join(child.Process.Signal(unix.SIGUSR1), child.Process.Signal(unix.SIGURG)))
				if fatal != 0 {
					must(t, child.Process.Signal(fatal))
					_ = child.Wait()
					close(resume)
					return
				}
				before := m.looks()
				until(t, "the signals have been seen", func() bool { return m.looks() > before+2 })
				close(resume)
				must(t, child.Wait())
			})
		}
	}
}

// looks returns how often the longest request's caller has been looked at.
func (m *mounted) looks() (most int64) {
	m.adapter.callers.mu.Lock()
	defer m.adapter.callers.mu.Unlock()
	for c := range m.adapter.callers.waiting {
		most = max(most, c.looks.Load())
	}
	return most
}
