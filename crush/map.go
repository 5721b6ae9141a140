// Package crush decides which devices hold a placement group. It has the CRUSH
// map, Ceph's text format for it, and the mapper.
//
// The package is pure: it does no I/O, and a result depends on the arguments
// alone, on every CPU. Placement for a given map never changes between
// releases, because stored data is found by computing it again.
//
// A Map is immutable and safe for concurrent use. Edits return a new Map, and
// Parse(m.Text()) behaves exactly as m does, under later edits too.
package crush

import (
	"fmt"
	"math"
	"strconv"
)

// None marks a position that an indep rule could not fill.
const None int32 = 0x7fffffff

// MaxCount is the most devices that Place can be asked for.
const MaxCount = 256

// MaxTextBytes is the size limit of a map's text.
const MaxTextBytes = 8 << 20

const (
	maxNameBytes = 255
	maxDeviceID  = 65535
	maxTypeID    = 65535
	maxRuleID    = 255
	minBucketID  = -1 << 20
	maxBuckets   = 8192 // Shadow buckets are not counted.
	maxItems     = 1 << 17
	maxClasses   = 32
	maxDepth     = 16
	maxSteps     = 64
	maxTries     = 1000
	// Ceph treats a straw2 weight as signed, so larger ones have no agreed meaning.
	maxWeight = 32767 * One

	deviceType int32 = 0
)

// Weight is a fixed-point number with 16 bits of fraction.
type Weight uint32

// One is the weight 1.0. As a reweight it means that a device is fully in.
const One Weight = 0x10000

// ParseWeight reads a decimal weight from 0 to 32767. It rounds as crushtool
// does, to single precision and then down, since the last bit affects placement.
func ParseWeight(text string) (Weight, error) {
	value, err := strconv.ParseFloat(text, 32)
	if err != nil || !isDecimal(text) || value < 0 || value > maxWeight.Float() {
		return 0, fmt.Errorf("weight %q is not a decimal number from 0 to %d, such as 1.5", text, maxWeight/One)
	}
	return Weight(value * float64(One)), nil
}

// isDecimal rules out the other things that strconv reads: NaN, hex, underscores.
func isDecimal(text string) bool {
	for _, c := range text {
		if (c < '0' || c > '9') && c != '.' && c != 'e' && c != 'E' && c != '+' && c != '-' {
			return false
		}
	}
	return true
}

// Float returns the weight as a number.
func (w Weight) Float() float64 { return float64(w) / float64(One) }

// String returns a short decimal that ParseWeight reads back as w. Above 256
// not every weight has one, and the result is then the exact value.
func (w Weight) String() string {
	for digits := 3; ; digits++ {
		text := strconv.FormatFloat(w.Float(), 'f', digits, 64)
		if back, err := ParseWeight(text); (err == nil && back == w) || digits == 16 {
			return text
		}
	}
}

// spellable returns the nearest weight that ParseWeight can produce.
func (w Weight) spellable() Weight {
	return Weight(math.Min(float64(float32(w)), math.MaxUint32))
}

// Map is a hierarchy of buckets and devices, with the rules that place data on it.
type Map struct {
	tunables tunables
	types    map[int32]string
	devices  map[int32]Device
	buckets  map[int32]*bucket
	rules    map[int]rule
	classes  []string

	// The rest is derived by build.
	parents map[int32][]int32 // Each list is in the order -1, -2, ...
	nodes   map[int32]*node   // Buckets and their shadows, ready for the mapper.
	text    []byte
}

// bucket is a bucket as declared. Ids of buckets are negative.
type bucket struct {
	id        int32
	name      string
	typeID    int32
	algorithm string
	items     []int32
	weights   []Weight
	shadows   map[string]int32 // The id of its copy for each device class.
	line      int              // For errors; zero once the map is built.
}

const (
	straw  = "straw"
	straw2 = "straw2"
)

func sum(weights []Weight) (total uint64) {
	for _, w := range weights {
		total += uint64(w)
	}
	return total
}

func checkName(name string) error {
	if name == "" || len(name) > maxNameBytes {
		return fmt.Errorf("a name must have 1 to %d bytes, not %d", maxNameBytes, len(name))
	}
	for _, c := range name {
		letter := c >= 'a' && c <= 'z' || c >= 'A' && c <= 'Z'
		if !letter && (c < '0' || c > '9') && c != '-' && c != '_' && c != '.' {
			return fmt.Errorf("name %q has the character %q; use ASCII letters, digits, '-', '_' and '.'", name, c)
		}
	}
	return nil
}

// keyOf finds the one key of a map whose value matches.
func keyOf[K comparable, V any](values map[K]V, matches func(V) bool) (key K, ok bool) {
	for k, v := range values {
		if matches(v) {
			return k, true
		}
	}
	return key, false
}

func (m *Map) typeNamed(name string) (int32, bool) {
	return keyOf(m.types, func(other string) bool { return other == name })
}

// itemNamed finds a device or a bucket; the two share one set of names.
func (m *Map) itemNamed(name string) (int32, bool) {
	if id, ok := keyOf(m.buckets, func(b *bucket) bool { return b.name == name }); ok {
		return id, true
	}
	return keyOf(m.devices, func(d Device) bool { return d.Name == name })
}

func (m *Map) itemName(id int32) string {
	if id < 0 {
		return m.buckets[id].name
	}
	return m.devices[id].Name
}
