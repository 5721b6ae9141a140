// Package units reads sizes and durations as users type them. Size and Duration are flag values.
package units

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
)

// Size is a number of bytes. Every suffix is a power of 1024, as in Ceph; go-humanize would read 4k as 4000.
type Size uint64

var sizePattern = regexp.MustCompile(`^(\d+(?:\.\d+)?) ?(?:([kmgtp])i?)?b?$`)

// Set reads 4096, 4k, 1.5G or 2GiB.
func (s *Size) Set(text string) error {
	parts := sizePattern.FindStringSubmatch(strings.ToLower(strings.TrimSpace(text)))
	if parts == nil || (parts[2] == "" && strings.Contains(parts[1], ".")) {
		return fmt.Errorf("%q is not a size: write it as 4096, 4k, 1.5G or 2GiB", text)
	}
	value, err := strconv.ParseFloat(parts[1], 64)
	if parts[2] != "" {
		value = math.Ldexp(value, 10*(1+strings.Index("kmgtp", parts[2])))
	}
	if err != nil || value > 1<<53 {
		return fmt.Errorf("%q is too large: a size is at most 8 PiB", text)
	}
	*s = Size(value)
	return nil
}

func (s Size) String() string {
	if s == 0 {
		return "0"
	}
	return humanize.IBytes(uint64(s))
}

// Type names the value in help.
func (Size) Type() string { return "SIZE" }

// Duration is a length of time that is not negative.
type Duration time.Duration

// Set reads 90, 90s or 5m.
func (d *Duration) Set(text string) error {
	spelled := strings.TrimSpace(text)
	if strings.Trim(spelled, "0123456789.") == "" {
		spelled += "s"
	}
	value, err := time.ParseDuration(spelled)
	if err != nil || value < 0 {
		return fmt.Errorf("%q is not a duration: write it as 90, 90s or 5m", text)
	}
	*d = Duration(value)
	return nil
}

func (d Duration) String() string { return time.Duration(d).String() }

// Type names the value in help.
func (Duration) Type() string { return "DURATION" }
