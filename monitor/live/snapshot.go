package live

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/crush"
)

// Snapshot is the cluster at one moment. It is shared between viewers, so it must not be changed.
type Snapshot struct {
	Time   time.Time         `json:"time"`
	Status *monclient.Status `json:"status"`
	// Tree is the CRUSH hierarchy, with each bucket before its items.
	Tree  []Node `json:"tree"`
	Pools []Pool `json:"pools"`
	// States holds the distinct states of the PGs, and Phases their sums, the most urgent first.
	States []string     `json:"states"`
	Phases []PhaseCount `json:"phases"`
	// Moves has the pair with the most PGs first. MoreMoves says that it covers only the first
	// monclient.MaxBusyPGs PGs.
	Moves     []Move `json:"moves"`
	MoreMoves bool   `json:"more_moves"`
	// Progress is nil when every copy is in its place.
	Progress *Progress `json:"progress"`
	// The mean seconds that primaries took over recent operations; nil if there were none.
	ReadLatency  *float64 `json:"read_latency"`
	WriteLatency *float64 `json:"write_latency"`
	// Events is the end of the cluster log, oldest first.
	Events []Event `json:"events"`
}

// Node is a bucket or a device. A bucket's space is the sum of its devices'.
type Node struct {
	Name       string `json:"name"`
	Type       string `json:"type"`
	Depth      int    `json:"depth"`
	UsedBytes  uint64 `json:"bytes_used"`
	TotalBytes uint64 `json:"bytes_total"`
	// OSD is nil for a bucket.
	OSD *monclient.OSDUsage `json:"osd,omitempty"`
}

// Pool is a pool and its PGs.
type Pool struct {
	monclient.PoolUsage
	Size    int `json:"size"`
	MinSize int `json:"min_size"`
	// RawBytes is what the pool holds with its copies or parity.
	RawBytes uint64 `json:"bytes_used"`
	// Erasure is as in "4+2", or empty for a replicated pool.
	Erasure   string `json:"erasure"`
	Snapshots int    `json:"snapshots"`
	// Phases has a Phase for each PG in order, and States an index into Snapshot.States.
	Phases string `json:"phases"`
	States []int  `json:"states"`
}

// Move is the repair that one OSD owes another.
type Move struct {
	From osdmap.OSDID `json:"from"`
	To   osdmap.OSDID `json:"to"`
	// PGs counts those that wait for their turn too; Moving does not.
	PGs    int `json:"pgs"`
	Moving int `json:"moving"`
}

// treeOf lists the hierarchy, and after it any OSD that is in no bucket.
func treeOf(m *osdmap.Map, osds []monclient.OSDUsage) []Node {
	devices := map[osdmap.OSDID]Node{}
	for _, osd := range osds {
		devices[osd.ID] = Node{Name: osd.Name, Type: "osd", UsedBytes: osd.UsedBytes, TotalBytes: osd.TotalBytes, OSD: &osd}
	}
	tree, placed := []Node{}, map[osdmap.OSDID]bool{}
	var walk func(hierarchy *crush.Map, item int32, depth int) Node
	walk = func(hierarchy *crush.Map, item int32, depth int) Node {
		bucket, isBucket := hierarchy.Bucket(item)
		if !isBucket {
			node, exists := devices[osdmap.OSDID(item)]
			if exists {
				node.Depth, placed[node.OSD.ID] = depth, true
				tree = append(tree, node)
			}
			return node
		}
		at := len(tree)
		tree = append(tree, Node{Name: bucket.Name, Type: bucket.Type, Depth: depth})
		for _, inner := range bucket.Items {
			below := walk(hierarchy, inner, depth+1)
			tree[at].UsedBytes += below.UsedBytes
			tree[at].TotalBytes += below.TotalBytes
		}
		return tree[at]
	}
	for _, root := range m.Crush.Roots() {
		walk(m.Crush, root, 0)
	}
	for _, osd := range osds {
		if !placed[osd.ID] {
			tree = append(tree, devices[osd.ID])
		}
	}
	return tree
}

// addPools sorts the PGs into their pools. The map may be an epoch apart from the states, which decide
// what pools there are.
func (s *Snapshot) addPools(m *osdmap.Map, usage []monclient.PoolUsage, states []monclient.PoolStates) {
	s.Pools, s.States = []Pool{}, []string{}
	numbers := map[wire.PGState]int{}
	for _, reported := range states {
		pool := Pool{PoolUsage: monclient.PoolUsage{ID: reported.ID, Name: reported.Name}}
		if index := slices.IndexFunc(usage, func(u monclient.PoolUsage) bool { return u.ID == pool.ID }); index >= 0 {
			pool.PoolUsage = usage[index]
		}
		if inMap := m.Pool(pool.ID); inMap != nil {
			pool.Size, pool.MinSize, pool.Snapshots = inMap.Size, inMap.MinSize, len(m.Snapshots(pool.ID))
			if pool.RawBytes = inMap.RawBytes(pool.UsedBytes); inMap.IsErasure() {
				pool.Erasure = inMap.Erasure.String()
			}
		}
		letters := make([]byte, len(reported.States))
		for seed, state := range reported.States {
			if _, known := numbers[state]; !known {
				numbers[state], s.States = len(s.States), append(s.States, state.String())
			}
			letters[seed], pool.States = byte(phaseOf(state)), append(pool.States, numbers[state])
		}
		pool.Phases = string(letters)
		s.Pools = append(s.Pools, pool)
	}
	s.Phases = countPhases(s.Pools)
}

// movesOf pairs each PG's targets with its primary, which sends to them. A primary that is a target itself is
// shown as drawing on the first member that is none.
func movesOf(pgs []monclient.PGStat) []Move {
	pairs := map[[2]osdmap.OSDID]Move{}
	for _, pg := range pgs {
		if pg.Conditions.Has(wire.Stale) {
			continue
		}
		for _, to := range pg.Targets {
			from := pg.ActingPrimary
			if from == to {
				whole := slices.IndexFunc(pg.Acting, func(id osdmap.OSDID) bool { return id != osdmap.NoOSD && !slices.Contains(pg.Targets, id) })
				if whole < 0 {
					continue
				}
				from = pg.Acting[whole]
			}
			move := pairs[[2]osdmap.OSDID{from, to}]
			move.From, move.To, move.PGs = from, to, move.PGs+1
			if pg.Conditions.Has(wire.Recovering | wire.Backfilling) {
				move.Moving++
			}
			pairs[[2]osdmap.OSDID{from, to}] = move
		}
	}
	moves := slices.AppendSeq([]Move{}, maps.Values(pairs))
	slices.SortFunc(moves, func(a, b Move) int { return cmp.Or(b.PGs-a.PGs, cmp.Compare(a.From, b.From), cmp.Compare(a.To, b.To)) })
	return moves
}
