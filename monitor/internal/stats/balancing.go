package stats

import (
	"math"
	"slices"
	"time"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/monitor/internal/balance"
)

const (
	// movesPerRound bounds the PG copies that one plan moves, however little they hold.
	movesPerRound = 1024
	// replanAfter is how long an empty plan stands while placement stays the same. Room may have been freed by then.
	replanAfter = 10 * time.Minute
)

// balancing is the plan for the present placement. It is zero until that has been made.
type balancing struct {
	madeAt   time.Time
	plan     []osdmap.Exception
	proposed bool
}

func (b *balancing) idle() bool { return !b.madeAt.IsZero() && len(b.plan) == 0 }

func (b *balancing) advance(before, next *osdmap.Map) {
	switch {
	case b.madeAt.IsZero():
	case !osdmap.SamePlacement(before, next), len(b.plan) > 0 && !b.proposed:
		*b = balancing{}
	default:
		// A plan that changed nothing is not tried again.
		b.plan = nil
	}
}

// nextBalance returns what the balancer would do now. It costs nothing once a placement has been found even.
func (t *Table) nextBalance(now time.Time) []osdmap.Exception {
	b := &t.balancing
	if !t.current.Enabled(osdmap.Balancer) || b.idle() && now.Sub(b.madeAt) < replanAfter || t.unsettled(now) != "" {
		return nil
	}
	if len(b.plan) == 0 {
		*b = balancing{madeAt: now, plan: balance.Plan(t.current, t.balanceLimits())}
	}
	return b.plan
}

// balanceLimits counts on every PG and OSD having reported. No OSD is to be taken to nearfull.
func (t *Table) balanceLimits() balance.Limits {
	var copies float64
	for pg, record := range t.pgs {
		copies += float64(max(record.stat.Objects, 0)) * float64(t.current.Pool(pg.Pool).Size)
	}
	room := make([]float64, len(t.current.OSDs))
	for id := range t.osds {
		room[id] = math.MaxInt64 / 2
	}
	for _, v := range t.volumes() {
		for _, id := range v.osds {
			if room[id] = min(room[id], v.room(t.current.Value(osdmap.NearFullRatio))); t.current.OSDs[id].Fullness > osdmap.NotFull {
				room[id] = 0
			}
		}
	}
	sizes := t.Sizes()
	for _, pool := range t.current.Pools {
		// Sizes include holes, so those of a sparse pool are scaled down to what it can be holding.
		if bytes, _, _ := t.contents(&pool); bytes > 0 {
			solid := float64(t.stored(&pool)) / float64(bytes)
			for seed := range pool.PGNum {
				pg := osdmap.PGID{Pool: pool.ID, Seed: seed}
				sizes[pg] = uint64(solid * float64(sizes[pg]))
			}
		}
	}
	return balance.Limits{
		Moves: movesPerRound, Objects: int64(copies * t.current.Value(osdmap.MaxMisplacedRatio)),
		Contents: func(pg osdmap.PGID) (int64, uint64) { return max(t.record(pg).stat.Objects, 0), sizes[pg] },
		Room:     func(id osdmap.OSDID) uint64 { return uint64(room[id]) },
	}
}

// BalancerStatus says how even the placement is, and why.
func (t *Table) BalancerStatus(now time.Time) monclient.BalancerStatus {
	status := monclient.BalancerStatus{Active: t.current.Enabled(osdmap.Balancer), Exceptions: len(t.current.Exceptions()), OSDs: []monclient.OSDShare{}}
	for id, share := range balance.Shares(t.current) {
		if t.current.OSDs[id].Exists() {
			status.OSDs = append(status.OSDs, monclient.OSDShare{ID: osdmap.OSDID(id), PGs: share.PGs, Fair: share.Fair, Balanced: share.Even})
		}
	}
	status.Balanced = !slices.ContainsFunc(status.OSDs, func(share monclient.OSDShare) bool { return !share.Balanced })
	switch obstacle := t.unsettled(now); {
	case status.Balanced:
		status.State = "every OSD is within 5% of its fair share, or one PG"
	case !status.Active:
		status.State = "some OSDs are off their fair share: `shoal balancer on` evens them out"
	case obstacle != "":
		status.State = "it waits, because " + obstacle
	case len(t.nextBalance(now)) > 0:
		status.State = "it is moving PGs"
	default:
		status.State = "some OSDs are off their fair share, but the rules and the free space allow no move that helps"
	}
	return status
}
