package pg

import (
	"fmt"
	"slices"

	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/journal"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/interval"
	"shoal/pg/internal/pglog"
)

// Maps takes maps from the monitors.
func (n *Node) Maps(now Time, message *wire.Maps) {
	n.handle(now, func() {
		n.monitor.newest = max(n.monitor.newest, message.Newest)
		n.takeMaps(message)
		n.boot()
	})
}

func (n *Node) takeMaps(message *wire.Maps) {
	if n.heldMaps = append(n.heldMaps, message); len(n.heldMaps) == 1 {
		n.takeHeldMaps(false)
	}
}

// takeHeldMaps stops at a map that splits or merges some PGs. That reads their logs and objects, so it first suspends
// them, and goes on when the store shows all that they have written.
func (n *Node) takeHeldMaps(suspended bool) {
	for ; len(n.heldMaps) > 0; n.heldMaps, suspended = slices.Delete(n.heldMaps, 0, 1), false {
		misfits := n.advance(n.heldMaps[0], suspended)
		if len(misfits) == 0 {
			continue
		}
		for _, p := range misfits {
			p.suspend()
		}
		n.afterSync(func() {
			n.takeHeldMaps(true)
			n.boot()
		})
		return
	}
}

// advance carries every PG through each new epoch, and only then acts on the last. The maps and what they
// did to the PGs are stored together, so all PGs on a disk are always at one epoch. It returns the PGs that
// keep it from going further.
func (n *Node) advance(message *wire.Maps, suspended bool) (misfits []*PG) {
	txn := new(journal.Txn)
	changed := map[*PG]bool{}
	for step, err := range message.After(n.osdmap) {
		if err != nil {
			disk.Check(fmt.Errorf("refusing the cluster's maps: %w", err))
		}
		if misfits = n.misfits(step.Map); len(misfits) > 0 && !suspended {
			break
		}
		for _, p := range n.reshape(misfits, step) {
			changed[p] = true
		}
		misfits, suspended = nil, false
		n.history.add(txn, step)
		before := n.osdmap
		n.osdmap = step.Map
		if step.Incremental == nil && before.Epoch > 0 {
			n.trace(osdmap.PGID{}, MarkMapGap, "the maps after epoch %d have been trimmed", before.Epoch)
		}
		for _, p := range n.ordered {
			if p.followMap(before, step) {
				changed[p] = true
			}
		}
	}
	if len(txn.Ops) > 0 {
		n.actOnMap(txn, changed)
	}
	return misfits
}

func (n *Node) actOnMap(txn *journal.Txn, changed map[*PG]bool) {
	reborn := n.noteOwnLife()
	n.dropLinks(reborn)
	clear(n.quotas)
	if n.Up() {
		for _, p := range n.createPGs() {
			changed[p] = true
		}
	}
	for _, p := range n.ordered {
		if changed[p] {
			p.endInterval()
			p.log.DropStaged(txn)
			p.log.Save(txn)
		}
	}
	n.history.saveSuperblock(txn)
	n.commit(txn, nil, nil)

	n.monitor.reportDue = true
	n.purgeRemovedPools()
	for _, p := range n.ordered {
		if n.Up() {
			p.noteMap(changed[p] || reborn)
		}
	}
	n.receiveEarlyMessages()
	n.takeEarlyRequests()
}

// followMap reports whether a map begins a new interval.
func (p *PG) followMap(before *osdmap.Map, step wire.MapStep) bool {
	switch {
	case before.Pool(p.id.Pool) == nil:
		return false
	case step.Incremental == nil:
		// The PG has been clean since the last map that we missed, so nothing before it matters.
		p.log.Intervals, p.cause = interval.StartAt(step.Map, p.id), "the OSD was away for longer than maps are kept"
	case p.log.Intervals.Advance(before, step.Map, p.id, p.log.Info.History.Clean):
		p.cause = intervalCause(before, step.Map, p.id)
	default:
		return false
	}
	return true
}

// noteOwnLife reports whether the maps have ended or begun a life of this process.
func (n *Node) noteOwnLife() bool {
	was := n.upFrom
	n.upFrom = 0
	if self := n.osdmap.OSD(n.ID); self.Up && self.Instance == n.Boot.Instance {
		n.upFrom = self.UpFrom
	}
	return n.upFrom != was
}

// belonging is the PGs that belong on this OSD in one map, whoever is up.
type belonging struct {
	in  *osdmap.Map
	pgs []osdmap.PGID
}

// candidates returns, in order, the PGs that may be mapped to this OSD. Most epochs move none, and so cost no walk
// through all the PGs of the cluster.
func (n *Node) candidates() []osdmap.PGID {
	b := &n.belonging
	if b.in == nil || !osdmap.SamePlacement(b.in, n.osdmap) {
		b.pgs = nil
		for id := range n.osdmap.PGs() {
			if slices.Contains(n.osdmap.Raw(id), n.ID) {
				b.pgs = append(b.pgs, id)
			}
		}
	}
	b.in = n.osdmap
	all := slices.Clone(b.pgs)
	for _, temp := range n.osdmap.Temps() {
		if slices.Contains(temp.OSDs, n.ID) && n.osdmap.HasPG(temp.PG) {
			all = append(all, temp.PG)
		}
	}
	slices.SortFunc(all, osdmap.PGID.Compare)
	return slices.Compact(all)
}

// createPGs makes an empty copy of each PG that has newly come to this OSD. Their past intervals are worked
// out from the maps, so a new primary knows whom to wait for even when no old member is up to tell it.
func (n *Node) createPGs() []*PG {
	var created []*PG
	from := n.osdmap.Epoch
	for _, id := range n.candidates() {
		place, pool := n.osdmap.Place(id), n.osdmap.Pool(id.Pool)
		for _, set := range [][]osdmap.OSDID{place.Up, place.Acting} {
			for position, osd := range set {
				if shard := (pglog.Shard{PG: id, Index: pool.ShardAt(position)}); osd == n.ID && n.pgs[shard] == nil {
					created = append(created, n.addPG(pglog.New(n.Store, shard, pool)))
					from = min(from, max(pool.Created, n.osdmap.Floor, n.history.Oldest))
				}
			}
		}
	}
	if len(created) == 0 {
		return nil
	}
	var before *osdmap.Map
	for m := n.history.at(from); ; before, m = m, n.history.next(m) {
		for _, p := range created {
			if before != nil && before.Pool(p.id.Pool) != nil {
				if p.log.Intervals.Advance(before, m, p.id, 0) {
					p.cause = intervalCause(before, m, p.id)
				}
			} else {
				p.log.Intervals, p.cause = interval.StartAt(m, p.id), "the PG was created"
			}
		}
		if m.Epoch == n.osdmap.Epoch {
			return created
		}
	}
}
