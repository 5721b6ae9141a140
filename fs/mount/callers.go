package mount

import (
	"context"
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// watchInterval is how often the callers of slow requests are looked at.
const watchInterval = 100 * time.Millisecond

// callers ends the requests of threads that have been killed. The kernel's interrupts cannot serve for that:
// it sends one for any signal, such as the SIGURG with which Go preempts, and none for a fatal signal after it.
type callers struct {
	mu      sync.Mutex
	waiting map[*caller]struct{}
	// watching says that a look is due. An idle mount takes none.
	watching bool
}

type caller struct {
	thread uint32
	cancel context.CancelFunc
	// looks counts how often watch has found the request under way.
	looks atomic.Int64
}

// begin returns the context of a thread's request, and the function that ends it.
func (a *adapter) begin(thread uint32) (context.Context, func()) {
	ctx, cancel := context.WithCancel(a.ctx)
	c, all := &caller{thread: thread, cancel: cancel}, &a.callers
	all.mu.Lock()
	defer all.mu.Unlock()
	if all.waiting == nil {
		all.waiting = make(map[*caller]struct{})
	}
	if all.waiting[c] = struct{}{}; !all.watching {
		all.watching = true
		go all.watch()
	}
	return ctx, func() {
		cancel()
		all.mu.Lock()
		defer all.mu.Unlock()
		delete(all.waiting, c)
	}
}

func (all *callers) watch() {
	for watching := true; watching; {
		time.Sleep(watchInterval)
		all.mu.Lock()
		waiting := slices.Collect(maps.Keys(all.waiting))
		watching = len(waiting) > 0
		all.watching = watching
		all.mu.Unlock()
		for _, c := range waiting {
			// The kernel gives thread 0 for its own requests, and for callers outside this process's namespace.
			if c.looks.Add(1) > 1 && c.thread != 0 && (hasFatalSignal(c.thread) || diedOfSignal(c.thread)) {
				c.cancel()
			}
		}
	}
}

// hasFatalSignal reports whether a thread will die as soon as its call returns.
func hasFatalSignal(thread uint32) bool {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", thread))
	var pending, harmless uint64
	for line := range strings.Lines(string(status)) {
		name, value, _ := strings.Cut(line, ":")
		set, _ := strconv.ParseUint(strings.TrimSpace(value), 16, 64)
		switch name {
		case "SigPnd", "ShdPnd":
			pending |= set
		case "SigBlk", "SigIgn", "SigCgt":
			harmless |= set
		}
	}
	for _, signal := range []unix.Signal{
		unix.SIGCHLD, unix.SIGCONT, unix.SIGURG, unix.SIGWINCH, unix.SIGSTOP, unix.SIGTSTP, unix.SIGTTIN, unix.SIGTTOU,
	} {
		harmless |= 1 << (signal - 1)
	}
	return pending&^harmless != 0
}

// diedOfSignal reports whether a thread is closing its files because it was killed. One that exits by itself
// still waits for them to be flushed, since its parent may go on to read them elsewhere.
func diedOfSignal(thread uint32) bool {
	// These are fields 9 and 52 in proc_pid_stat(5), counted from the one after the name.
	const flagsField, exitField, exiting = 6, 49, 0x4
	stat, _ := os.ReadFile(fmt.Sprintf("/proc/%d/stat", thread))
	fields := strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')')+1:]))
	if len(fields) <= exitField {
		return false
	}
	flags, _ := strconv.ParseUint(fields[flagsField], 10, 64)
	status, _ := strconv.ParseUint(fields[exitField], 10, 32)
	return flags&exiting != 0 && unix.WaitStatus(status).Signaled()
}
