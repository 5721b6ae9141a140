package monclient

import (
	"context"

	"shoal/cluster/osdmap"
)

// Verbs of the autoscaler and the balancer.
const (
	VerbAutoscaleStatus Verb = "osd pool autoscale-status"
	VerbBalancerStatus  Verb = "balancer status"
	VerbBalancerReset   Verb = "balancer reset"
)

// PoolScale is the autoscaler's reckoning for one pool. A target that is zero is not set.
type PoolScale struct {
	ID   osdmap.PoolID `json:"pool_id"`
	Name string        `json:"pool_name"`
	// Mode is on, warn or off.
	Mode string `json:"pg_autoscale_mode"`
	// StoredBytes and TargetBytes count no copies or parity. Rate is the raw space that each of them takes.
	StoredBytes uint64  `json:"logical_used"`
	TargetBytes uint64  `json:"target_bytes"`
	Rate        float64 `json:"raw_used_rate"`
	// Capacity is the raw space of the OSDs that the pool's rule reaches, and Ratio the part that the pool takes, or
	// would at TargetBytes.
	Capacity uint64  `json:"subtree_capacity"`
	Ratio    float64 `json:"capacity_ratio"`
	// EffectiveRatio is what TargetRatio comes to, beside the targets of the other pools on those OSDs.
	TargetRatio    float64 `json:"target_ratio"`
	EffectiveRatio float64 `json:"effective_target_ratio"`
	// Overcommitted says that TargetBytes is among those that the OSDs could not hold together.
	Overcommitted bool `json:"overcommitted"`

	// PGNum is the count that the pool has, or is on its way to. BestPGNum is IdealPGNum rounded and bounded.
	PGNum      uint32  `json:"pg_num_target"`
	PGNumMin   uint32  `json:"pg_num_min"`
	IdealPGNum float64 `json:"pg_num_ideal"`
	BestPGNum  uint32  `json:"pg_num_final"`
	// WouldAdjust says that PGNum is far enough from BestPGNum to be changed, in mode on.
	WouldAdjust bool `json:"would_adjust"`
}

// AutoscaleStatus returns the autoscaler's reckoning for every pool, whatever its mode.
func (c *Client) AutoscaleStatus(ctx context.Context) ([]PoolScale, error) {
	return report[[]PoolScale](ctx, c, Call{Verb: VerbAutoscaleStatus})
}

// BalancerStatus says how evenly the PGs are spread, and what the balancer is doing about it.
type BalancerStatus struct {
	Active bool `json:"active"`
	// Balanced says that every OSD is within the tolerance, and State says in words what goes on.
	Balanced   bool       `json:"balanced"`
	State      string     `json:"state"`
	Exceptions int        `json:"exceptions"`
	OSDs       []OSDShare `json:"osds"`
}

// OSDShare is the PGs that belong on an OSD, against what its weight calls for.
type OSDShare struct {
	ID   osdmap.OSDID `json:"id"`
	PGs  int          `json:"pgs"`
	Fair float64      `json:"fair_share"`
	// Balanced says that it is within the tolerance, in all and in each pool.
	Balanced bool `json:"balanced"`
}

// BalancerStatus returns the state of the balancer.
func (c *Client) BalancerStatus(ctx context.Context) (BalancerStatus, error) {
	return report[BalancerStatus](ctx, c, Call{Verb: VerbBalancerStatus})
}

// ResetBalancer turns the balancer off and ends every exception, so that all PGs go where CRUSH puts them.
func (c *Client) ResetBalancer(ctx context.Context) (osdmap.Epoch, error) {
	return c.change(ctx, Call{Verb: VerbBalancerReset})
}
