package osdmap

import (
	"fmt"
	"slices"
	"strings"
)

// Flags are the cluster-wide switches of `osd set` and `osd unset`.
type Flags uint32

// The bit of each flag is part of the stored map.
const (
	NoOut Flags = 1 << iota
	NoUp
	NoDown
	NoIn
	NoRecover
	NoBackfill
	NoScrub
	NoDeepScrub
	Pause
)

var flagNames = []string{"noout", "noup", "nodown", "noin", "norecover", "nobackfill", "noscrub", "nodeep-scrub", "pause"}

// ParseFlag returns the flag with a name.
func ParseFlag(name string) (Flags, error) {
	bit := slices.Index(flagNames, name)
	if bit < 0 {
		return 0, fmt.Errorf("there is no flag %q: the flags are %s", name, strings.Join(flagNames, ", "))
	}
	return 1 << bit, nil
}

// Has reports whether any of the given flags is set.
func (f Flags) Has(flags Flags) bool { return f&flags != 0 }

func (f Flags) String() string {
	var names []string
	for bit, name := range flagNames {
		if f.Has(1 << bit) {
			names = append(names, name)
		}
	}
	return strings.Join(names, ",")
}
