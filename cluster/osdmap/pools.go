package osdmap

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"shoal/crush"
)

// Defaults for a new pool.
const (
	DefaultPoolSize = 3
	DefaultPGNum    = 32
)

// MaxRecoveryPriority bounds a pool's recovery_priority in both directions.
const MaxRecoveryPriority = 10

// ErrPoolExists means that a pool's name is taken.
var ErrPoolExists = errors.New("the pool already exists")

// checkName accepts, for a pool or a snapshot, what can be a directory on a mount and be shown on a terminal.
func checkName(kind, name string) error {
	switch {
	case name == "" || name == "." || name == "..":
		return fmt.Errorf("%q cannot name a %s, because it cannot name a directory", name, kind)
	case len(name) > MaxPoolName:
		return fmt.Errorf("a %s's name has at most %d bytes, and this has %d", kind, MaxPoolName, len(name))
	case !utf8.ValidString(name) || strings.ContainsFunc(name, func(r rune) bool { return r == '/' || unicode.IsControl(r) }):
		return fmt.Errorf("%q cannot name a %s: use UTF-8 with no slash or control character", name, kind)
	}
	return nil
}

func (p *Pool) checkShape() error {
	if p.Erasure != (Erasure{}) {
		if err := p.Erasure.check(); err != nil {
			return err
		}
	}
	switch {
	case p.IsErasure() && p.Size != p.Erasure.K+p.Erasure.M:
		return fmt.Errorf("size cannot be %d: a %s pool always has %d shards; for another profile, copy the data to a new pool", p.Size, p.Erasure, p.Erasure.K+p.Erasure.M)
	case p.IsErasure() && (p.MinSize < p.Erasure.K || p.MinSize > p.Size):
		return fmt.Errorf("min_size cannot be %d: in a %s pool it lies between %d and %d", p.MinSize, p.Erasure, p.Erasure.K, p.Size)
	case !p.IsErasure() && (p.Size < 1 || p.Size > MaxPoolSize):
		return fmt.Errorf("size cannot be %d: a pool keeps 1 to %d copies", p.Size, MaxPoolSize)
	case p.MinSize < 1 || p.MinSize > p.Size:
		return fmt.Errorf("min_size cannot be %d: it lies between 1 and the pool's size, %d", p.MinSize, p.Size)
	case p.PGNum < 1 || p.PGNum > MaxPGsPerPool:
		return fmt.Errorf("pg_num cannot be %d: a pool has 1 to %d PGs", p.PGNum, MaxPGsPerPool)
	case p.PGPNum < 1 || p.PGPNum > p.PGNum:
		return fmt.Errorf("pgp_num cannot be %d: it lies between 1 and the pool's pg_num, %d", p.PGPNum, p.PGNum)
	case p.PGNumTarget > MaxPGsPerPool || p.PGPNumTarget > MaxPGsPerPool:
		return fmt.Errorf("a pool has 1 to %d PGs", MaxPGsPerPool)
	case p.RecoveryPriority < -MaxRecoveryPriority || p.RecoveryPriority > MaxRecoveryPriority:
		return fmt.Errorf("recovery_priority cannot be %d: it lies between -%[2]d and %[2]d", p.RecoveryPriority, MaxRecoveryPriority)
	}
	return p.Scaling.check()
}

func (p *Pool) check(rules *crush.Map) error {
	rule, ok := rules.Rule(p.Rule)
	if !ok {
		return fmt.Errorf("the CRUSH map has no rule %d", p.Rule)
	}
	if p.IsErasure() && !rule.Erasure {
		return fmt.Errorf("rule %q is for copies, and would not keep each shard in its place: make one with `shoal osd crush rule create-erasure`", rule.Name)
	}
	return p.checkShape()
}

// defaultMinSize is a majority, or one of two.
func defaultMinSize(size int) int { return size - size/2 }

// CreatePool adds a pool. The draft chooses ID and Created, and fills in sizes and PG counts left at zero.
// An erasure pool needs only K and M, and gets ErasureRule in place of a default rule that is for copies.
// A pool with neither PGNum nor Scaling gets DefaultScaling.
func (d *Draft) CreatePool(pool Pool) (PoolID, error) {
	if err := checkName("pool", pool.Name); err != nil {
		return 0, err
	}
	if known := d.next.PoolNamed(pool.Name); known != nil {
		return known.ID, fmt.Errorf("%w: %q", ErrPoolExists, pool.Name)
	}
	if len(d.next.Pools) >= MaxPools {
		return 0, fmt.Errorf("a cluster has at most %d pools", MaxPools)
	}
	rules := d.next.Crush
	if pool.Erasure != (Erasure{}) {
		pool.Erasure = pool.Erasure.withDefaults()
		pool.Size, pool.MinSize = cmp.Or(pool.Size, pool.Erasure.K+pool.Erasure.M), cmp.Or(pool.MinSize, pool.Erasure.defaultMinSize())
		var err error
		if rules, pool.Rule, err = d.next.ruleForShards(pool.Rule); err != nil {
			return 0, err
		}
	}
	if pool.Size == 0 {
		pool.Size = DefaultPoolSize
	}
	if pool.MinSize == 0 {
		pool.MinSize = defaultMinSize(pool.Size)
	}
	if pool.PGNum == 0 {
		pool.Scaling = cmp.Or(pool.Scaling, DefaultScaling())
		pool.PGNum = max(DefaultPGNum, pool.Scaling.PGNumMin)
	}
	if pool.PGPNum == 0 {
		pool.PGPNum = pool.PGNum
	}
	pool.SnapSeq, pool.SnapsRemoved, pool.PGNumTarget, pool.PGPNumTarget, pool.Merge = 0, 0, 0, 0, Merge{}
	pool.ID, pool.Created = d.next.LastPool+1, d.next.Epoch
	if err := pool.check(rules); err != nil {
		return 0, err
	}
	d.next.Crush, d.next.LastPool = rules, pool.ID
	d.next.Pools = append(d.next.Pools, pool)
	d.note("pool %q created", pool.Name)
	return pool.ID, nil
}

func (d *Draft) pool(name string) (*Pool, error) {
	pool := d.next.PoolNamed(name)
	if pool == nil {
		return nil, fmt.Errorf("there is no pool %q: `shoal osd pool ls` lists the pools", name)
	}
	return pool, nil
}

func (d *Draft) poolWithID(id PoolID) (*Pool, error) {
	pool := d.next.Pool(id)
	if pool == nil {
		return nil, fmt.Errorf("there is no pool with id %d: `shoal osd pool ls` lists the pools", id)
	}
	return pool, nil
}

// RemovePool removes a pool. The OSDs then delete its objects.
func (d *Draft) RemovePool(name string) error {
	if _, err := d.pool(name); err != nil {
		return err
	}
	d.next.Pools = slices.DeleteFunc(d.next.Pools, func(pool Pool) bool { return pool.Name == name })
	d.note("pool %q removed", name)
	return nil
}

// RenamePool gives a pool another name.
func (d *Draft) RenamePool(name, to string) error {
	pool, err := d.pool(name)
	if err != nil || name == to {
		return err
	}
	if err := checkName("pool", to); err != nil {
		return err
	}
	if d.next.PoolNamed(to) != nil {
		return fmt.Errorf("%w: %q", ErrPoolExists, to)
	}
	pool.Name = to
	d.note("pool %q renamed to %q", name, to)
	return nil
}

// PoolName returns the name that the pool with an id has in the draft, if it is there.
func (d *Draft) PoolName(id PoolID) (string, bool) {
	if pool := d.next.Pool(id); pool != nil {
		return pool.Name, true
	}
	return "", false
}

// PoolID is the inverse of PoolName.
func (d *Draft) PoolID(name string) (PoolID, bool) {
	if pool := d.next.PoolNamed(name); pool != nil {
		return pool.ID, true
	}
	return 0, false
}

// PoolKeys lists the properties that SetPool changes.
func PoolKeys() []string {
	return []string{"size", "min_size", "pg_num", "pgp_num", "crush_rule", "recovery_priority", "pg_autoscale_mode", "target_size_bytes", "target_size_ratio", "pg_num_min"}
}

// SetPool changes one property of a pool, both given as the operator typed them. A new size brings its
// default min_size with it.
func (d *Draft) SetPool(name, key, text string) error {
	pool, err := d.pool(name)
	if err != nil {
		return err
	}
	changed := *pool
	value, err := strconv.ParseInt(text, 10, 32)
	switch key {
	case "size":
		if changed.Size = int(value); changed.Size != pool.Size {
			changed.MinSize = defaultMinSize(changed.Size)
		}
	case "min_size":
		changed.MinSize = int(value)
	case "pg_num":
		if err == nil {
			return d.setPGNumByHand(pool, int(value))
		}
	case "pgp_num":
		if err == nil {
			return d.SetPGPNum(name, int(value))
		}
	case "recovery_priority":
		changed.RecoveryPriority = int(value)
	case "crush_rule":
		changed.Rule = int(value)
		if rule, named := d.next.Crush.RuleByName(text); named {
			changed.Rule, err = rule.ID, nil
		} else if err != nil {
			return fmt.Errorf("the CRUSH map has no rule %q", text)
		}
	default:
		var known bool
		if known, err = changed.Scaling.set(key, text); !known {
			return fmt.Errorf("%q cannot be set on a pool: choose one of %s", key, strings.Join(PoolKeys(), ", "))
		} else if err != nil {
			return err
		}
	}
	if err != nil {
		return fmt.Errorf("%s cannot be %q: it takes a whole number", key, text)
	}
	if err := changed.check(d.next.Crush); err != nil || changed == *pool {
		return err
	}
	*pool = changed
	d.note("pool %q has %s %s", name, key, text)
	return nil
}
