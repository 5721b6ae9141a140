// Package wallclock tells the time of day, for what is shown to people and for warnings about clocks.
//
// Linux cannot give one process a wall clock of its own. So that a clock's jump can be rehearsed, the
// variable SHOAL_TEST_CLOCK may name a file with a duration, such as 720h, that is added at each reading.
package wallclock

import (
	"os"
	"strings"
	"time"
)

var offsetFile = os.Getenv("SHOAL_TEST_CLOCK")

// Now returns the time of day. It has no monotonic reading, so it cannot time anything.
func Now() time.Time {
	var offset time.Duration
	if offsetFile != "" {
		text, _ := os.ReadFile(offsetFile)
		offset, _ = time.ParseDuration(strings.TrimSpace(string(text)))
	}
	return time.Now().Round(0).Add(offset)
}
