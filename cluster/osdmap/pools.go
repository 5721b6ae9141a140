package osdmap

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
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

// checkPoolName accepts what can be a directory in the root of a mount and be shown on a terminal.
func checkPoolName(name string) error {
	switch {
	case name == "" || name == "." || name == "..":
		return fmt.Errorf("%q cannot name a pool, because it cannot name a directory", name)
	case len(name) > MaxPoolName:
		return fmt.Errorf("a pool's name has at most %d bytes, and this has %d", MaxPoolName, len(name))
	case !utf8.ValidString(name) || strings.ContainsFunc(name, func(r rune) bool { return r == '/' || unicode.IsControl(r) }):
		return fmt.Errorf("%q cannot name a pool: use UTF-8 with no slash or control character", name)
	}
	return nil
}

func (p *Pool) checkShape() error {
	switch {
	case p.Size < 1 || p.Size > MaxPoolSize:
		return fmt.Errorf("size cannot be %d: a pool keeps 1 to %d copies", p.Size, MaxPoolSize)
	case p.MinSize < 1 || p.MinSize > p.Size:
		return fmt.Errorf("min_size cannot be %d: it lies between 1 and the pool's size, %d", p.MinSize, p.Size)
	case p.PGNum < 1 || p.PGNum > MaxPGsPerPool:
		return fmt.Errorf("pg_num cannot be %d: a pool has 1 to %d PGs", p.PGNum, MaxPGsPerPool)
	case p.PGPNum < 1 || p.PGPNum > p.PGNum:
		return fmt.Errorf("pgp_num cannot be %d: it lies between 1 and the pool's pg_num, %d", p.PGPNum, p.PGNum)
	case p.RecoveryPriority < -MaxRecoveryPriority || p.RecoveryPriority > MaxRecoveryPriority:
		return fmt.Errorf("recovery_priority cannot be %d: it lies between -%[2]d and %[2]d", p.RecoveryPriority, MaxRecoveryPriority)
	}
	return nil
}

func (d *Draft) checkPool(pool *Pool) error {
	if _, ok := d.next.Crush.Rule(pool.Rule); !ok {
		return fmt.Errorf("the CRUSH map has no rule %d", pool.Rule)
	}
	return pool.checkShape()
}

// defaultMinSize is a majority, or one of two.
func defaultMinSize(size int) int { return size - size/2 }

// CreatePool adds a pool. The draft chooses ID and Created, and fills in sizes and PG counts left at zero.
func (d *Draft) CreatePool(pool Pool) (PoolID, error) {
	if err := checkPoolName(pool.Name); err != nil {
		return 0, err
	}
	if known := d.next.PoolNamed(pool.Name); known != nil {
		return known.ID, fmt.Errorf("%w: %q", ErrPoolExists, pool.Name)
	}
	if len(d.next.Pools) >= MaxPools {
		return 0, fmt.Errorf("a cluster has at most %d pools", MaxPools)
	}
	if pool.Size == 0 {
		pool.Size = DefaultPoolSize
	}
	if pool.MinSize == 0 {
		pool.MinSize = defaultMinSize(pool.Size)
	}
	if pool.PGNum == 0 {
		pool.PGNum = DefaultPGNum
	}
	if pool.PGPNum == 0 {
		pool.PGPNum = pool.PGNum
	}
	pool.ID, pool.Created = d.next.LastPool+1, d.next.Epoch
	if err := d.checkPool(&pool); err != nil {
		return 0, err
	}
	d.next.LastPool = pool.ID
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
	if err := checkPoolName(to); err != nil {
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
	case "pgp_num":
		changed.PGPNum = uint32(max(value, 0))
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
		return fmt.Errorf("%q cannot be set on a pool: choose size, min_size, pgp_num, crush_rule or recovery_priority", key)
	}
	if err != nil {
		return fmt.Errorf("%s cannot be %q: it takes a whole number", key, text)
	}
	if err := d.checkPool(&changed); err != nil || changed == *pool {
		return err
	}
	*pool = changed
	d.note("pool %q has %s %s", name, key, text)
	return nil
}
