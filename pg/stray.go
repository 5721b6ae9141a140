package pg

import (
	"slices"

	"shoal/journal"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/pglog"
)

// purgeBatch is how many objects one transaction of a purge deletes.
const purgeBatch = 64

// noteStray records an instance of the PG that is not a member.
func (p *PG) noteStray(stray peer) {
	if !slices.Contains(p.strays, stray) {
		p.strays = append(p.strays, stray)
	}
	if p.phase == active {
		p.suspectFindings()
		p.reconsiderRepairs()
	}
}

// purgeStrays is for a clean PG only: until then a stray may hold the last copy of something. So it may while
// there is damage.
func (p *PG) purgeStrays() {
	if p.log.Info.History.Damage.Objects() > 0 || p.scrub.exam != nil || len(p.scrub.suspects) > 0 {
		return
	}
	for _, stray := range p.strays {
		p.sendPeering(stray, peeringBody{Purge: true})
	}
	p.strays = nil
}

func (n *Node) purgeRemovedPools() {
	for _, p := range n.ordered {
		if n.osdmap.Pool(p.id.Pool) == nil {
			p.purge()
		}
	}
}

// purge deletes this copy. It first stops claiming to be whole, so that it can be cut short at any point,
// by a crash or by being made a member again.
func (p *PG) purge() {
	if p.purging {
		return
	}
	p.purging = true
	txn := new(journal.Txn)
	p.log.DropStaged(txn)
	p.log.Restart(txn, &pglog.Info{}, &pglog.Results{})
	p.node.commit(txn, nil, p.purgeSome)
}

func (p *PG) purgeSome() {
	if !p.purging {
		return
	}
	txn := new(journal.Txn)
	p.log.Objects(pglog.ID{}, func(id pglog.ID, _ disk.Object) bool {
		p.log.Remove(txn, id)
		return len(txn.Ops) < purgeBatch
	})
	if len(txn.Ops) > 0 {
		p.node.commit(txn, nil, p.purgeSome)
		return
	}
	p.trace(MarkStrayPurged, "its objects are deleted")
	p.purging = false
	p.log.Erase(txn)
	p.node.removePG(p)
	p.node.commit(txn, nil, nil)
}

// answerForAbsent speaks for a PG of which this OSD has nothing.
func (n *Node) answerForAbsent(from peer, shard pglog.Shard, content *body) {
	switch {
	case content.Peering != nil && content.Peering.Query:
		n.send(from, shard, body{Peering: &peeringBody{Notify: &notify{Info: pglog.Info{Incomplete: true}}}}, nil)
	case content.Question != nil:
		n.send(from, shard, body{Response: &response{Token: content.Question.Token}}, nil)
	case content.Repair != nil && content.Repair.Pull != nil:
		n.send(from, shard, body{Repair: &repairBody{Lacks: &listed{Object: content.Repair.Pull.Object}}}, nil)
	}
}
