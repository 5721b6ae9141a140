package pg

import (
	"slices"
	"time"

	"shoal/cluster/osdmap"
)

// stallAfter is how long a member may acknowledge nothing before its PGs take no more requests. It is longer
// than a busy disk keeps a message waiting, and much shorter than it takes to mark a hung OSD down.
const stallAfter = 3 * time.Second

// stalled reports whether the PG waits for a member that has gone quiet. New requests would only take up the
// room that other PGs need, so they are told to back off.
func (p *PG) stalled() bool {
	return slices.ContainsFunc(p.members, func(m *member) bool {
		l := p.node.links[m.OSD]
		return l != nil && len(l.unacked) > 0 && p.node.now-l.waitingSince >= stallAfter
	})
}

// resumeIfAble calls back the clients that backed off, if nothing stands in their way now.
func (p *PG) resumeIfAble() {
	if len(p.clients.toResume) > 0 && p.servingAll() && !p.stalled() {
		p.sendResumes()
	}
}

// Stalled reports whether a PG that this OSD leads waits for a member that has gone quiet.
func (n *Node) Stalled(id osdmap.PGID) bool {
	p := n.leading(id)
	return p != nil && p.stalled()
}
