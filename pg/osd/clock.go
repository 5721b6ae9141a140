package osd

import (
	"fmt"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"shoal/pg"
)

// clock is CLOCK_BOOTTIME, as of one reading of Go's clocks.
var clock struct {
	sync.Mutex
	read       time.Time
	boot, last pg.Time
}

// now follows CLOCK_BOOTTIME. Go's monotonic clock stops while the machine is suspended, and a primary that
// woke would take its lapsed lease for a live one.
//
// That clock takes a system call, so Go's stands in between ticks. A suspension moves the wall clock and not the
// monotonic one, so any disagreement between those two calls for a true reading.
func now() pg.Time {
	const tolerance = time.Millisecond
	clock.Lock()
	defer clock.Unlock()
	present := time.Now()
	passed := present.Sub(clock.read)
	if byWall := time.Duration(present.UnixNano() - clock.read.UnixNano()); passed >= pg.TickInterval || (byWall-passed).Abs() > tolerance {
		var reading unix.Timespec
		if err := unix.ClockGettime(unix.CLOCK_BOOTTIME, &reading); err != nil {
			panic(fmt.Sprintf("reading CLOCK_BOOTTIME: %v", err))
		}
		clock.read, clock.boot, passed = present, time.Duration(reading.Nano()), 0
		// If this thread was held up between the two readings, they do not belong together.
		if time.Since(present) > tolerance {
			clock.read = time.Time{}
		}
	}
	clock.last = max(clock.last, clock.boot+passed)
	return clock.last
}
