package osdmap

import (
	"fmt"
	"slices"
	"strconv"
)

// AutoscaleMode says what the leader does about a pool whose pg_num is far from the best.
type AutoscaleMode uint8

// The numbers are part of the stored map.
const (
	AutoscaleOff AutoscaleMode = iota
	AutoscaleWarn
	AutoscaleOn
	// AutoscaleDefault is on until an operator sets pg_num, since nobody has asked for it.
	AutoscaleDefault
)

var autoscaleNames = []string{"off", "warn", "on", "on"}

func (mode AutoscaleMode) String() string { return autoscaleNames[min(mode, AutoscaleDefault)] }

// ParseAutoscaleMode reads on, warn or off.
func ParseAutoscaleMode(text string) (AutoscaleMode, error) {
	index := slices.Index(autoscaleNames, text)
	if index < 0 {
		return 0, fmt.Errorf("pg_autoscale_mode cannot be %.64q: choose on, warn or off", text)
	}
	return AutoscaleMode(index), nil
}

const (
	maxTargetBytes = 1 << 60
	maxTargetRatio = 1e6
)

// Scaling is what an operator has told the autoscaler about a pool. A figure that is zero is not set.
type Scaling struct {
	Mode AutoscaleMode `msgpack:"mode"`
	// TargetBytes is what the pool is expected to store. TargetRatio is its expected share of the space, relative to
	// that of the other pools on the same OSDs, and wins if both are set.
	TargetBytes uint64  `msgpack:"target_bytes"`
	TargetRatio float64 `msgpack:"target_ratio"`
	PGNumMin    uint32  `msgpack:"pg_num_min"`
}

// DefaultScaling is for a pool whose PG count nobody has chosen.
func DefaultScaling() Scaling { return Scaling{Mode: AutoscaleDefault, PGNumMin: DefaultPGNum} }

func (s Scaling) check() error {
	switch inRange := s.TargetRatio >= 0 && s.TargetRatio <= maxTargetRatio; {
	case s.Mode > AutoscaleDefault:
		return fmt.Errorf("there is no pg_autoscale_mode %d", s.Mode)
	case s.TargetBytes > maxTargetBytes:
		return fmt.Errorf("target_size_bytes cannot be %d: it is at most 1 EiB", s.TargetBytes)
	case !inRange:
		return fmt.Errorf("target_size_ratio cannot be %v: it lies between 0 and %d", s.TargetRatio, int(maxTargetRatio))
	case s.PGNumMin > MaxPGsPerPool:
		return fmt.Errorf("pg_num_min cannot be %d: a pool has at most %d PGs", s.PGNumMin, MaxPGsPerPool)
	}
	return nil
}

// set changes one of the properties, and reports whether key names one.
func (s *Scaling) set(key, text string) (known bool, err error) {
	switch key {
	case "pg_autoscale_mode":
		s.Mode, err = ParseAutoscaleMode(text)
		return true, err
	case "target_size_ratio":
		s.TargetRatio, err = strconv.ParseFloat(text, 64)
	case "target_size_bytes":
		s.TargetBytes, err = strconv.ParseUint(text, 10, 64)
	case "pg_num_min":
		var count uint64
		count, err = strconv.ParseUint(text, 10, 32)
		s.PGNumMin = uint32(count)
	default:
		return false, nil
	}
	if err != nil {
		return true, fmt.Errorf("%s cannot be %.64q: it takes a number, or 0 for none", key, text)
	}
	return true, nil
}

// setPGNumByHand takes a pool from the autoscaler, unless an operator gave it to that.
func (d *Draft) setPGNumByHand(pool *Pool, count int) error {
	err := d.SetPGNum(pool.Name, count)
	if err == nil && pool.Scaling.Mode == AutoscaleDefault {
		pool.Scaling.Mode = AutoscaleOff
		d.note("pool %q has pg_autoscale_mode off, since its pg_num was set by hand", pool.Name)
	}
	return err
}
