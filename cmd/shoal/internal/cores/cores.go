// Package cores fits a process to its share of a machine that it has with other daemons.
//
// Go takes every core for its own. Where daemons outnumber cores, each hand-over between goroutines then wakes a
// thread that finds nothing to do, and those context switches cost more than the work. With one processor a daemon is
// an event loop on one thread.
package cores

import (
	"os"
	"runtime"
	"strconv"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// slack is how late a timer may be in a process with one processor. The runtime's monitor thread otherwise wakes every
// 20 µs while there is work. The price is that a system call which blocks holds the rest up for about twice this.
const slack = 2 * time.Millisecond

var all = runtime.GOMAXPROCS(0)

// Share limits this process to its part of the cores, unless the user has set GOMAXPROCS.
func Share(among int) {
	if os.Getenv("GOMAXPROCS") == "" && among > 1 {
		runtime.GOMAXPROCS(max(1, all/among))
	}
	if runtime.GOMAXPROCS(0) == 1 {
		slacken()
	}
}

// slacken does nothing in a program with cgo that lacks CAP_SYS_NICE, which is then only slower.
func slacken() {
	if _, _, errno := syscall.AllThreadsSyscall(unix.SYS_PRCTL, unix.PR_SET_TIMERSLACK, uintptr(slack), 0); errno == 0 {
		return
	}
	threads, _ := os.ReadDir("/proc/self/task")
	for _, thread := range threads {
		_ = os.WriteFile("/proc/"+thread.Name()+"/timerslack_ns", strconv.AppendInt(nil, int64(slack), 10), 0)
	}
}
