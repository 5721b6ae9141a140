package osd

import (
	"fmt"
	"time"

	"golang.org/x/sys/unix"

	"shoal/pg"
)

// now reads CLOCK_BOOTTIME. Go's monotonic clock stops while the machine is suspended, and a primary that
// woke would take its lapsed lease for a live one.
func now() pg.Time {
	var reading unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_BOOTTIME, &reading); err != nil {
		panic(fmt.Sprintf("reading CLOCK_BOOTTIME: %v", err))
	}
	return time.Duration(reading.Nano())
}
