package sim

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"

	"shoal/cluster/inflight"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/journal"
	"shoal/pg"
	pgdisk "shoal/pg/internal/disk"
)

func init() {
	extensions = append(extensions, extension{
		rage: (*storm).takeSnapshots, check: (*storm).checkSnapshots,
		notice: func(s *storm, _ *osd, event pg.Event) {
			if event.Mark == pg.MarkApart && strings.Contains(event.Detail, tailedName) {
				s.marks[markTailApart]++
			}
		},
		rare: []pg.Mark{pg.MarkCloneFound, pg.MarkRollback, pg.MarkLent, pg.MarkOmapLent, pg.MarkTrimmed, markSharingChecked},
	})
}

const (
	markSharingChecked pg.Mark = "sharing checked on clones"
	markTailApart      pg.Mark = "sharing excused"
	// tailedName is an object whose tail is written once, so that every clone of it must share that.
	tailedName, tailOffset = "tailed", 400
)

var cloneSuffix = regexp.MustCompile(`@\d+`)

// snapshot is checked as if it were a read of each object, which lasts from taken until every client knows of it.
// The first real read of an object says what that read returned, and all later ones must agree.
type snapshot struct {
	osdmap.Snapshot
	taken, known uint64
	seen         map[string]observation
	listings     [][]string
}

func (w *world) hasSnapshot(id osdmap.SnapID) bool {
	_, live := w.monitor.current().Snapshot(poolID, id)
	return live
}

func (s *storm) takeSnapshots() {
	if s.chance(0.4) {
		return
	}
	s.whileRaging(s.between(200*time.Millisecond, 3*time.Second), func() {
		if live := s.monitor.current().Snapshots(poolID); s.random.IntN(8) < len(live) {
			s.removeSnapshot(pick(s.world, live))
		} else {
			s.takeSnapshot(s.chance(0.7))
		}
	})
	s.whileRaging(s.between(50*time.Millisecond, 500*time.Millisecond), func() {
		if c := pick(s.world, s.clients); len(s.snapshots) > 0 && c.outstanding < 5 {
			s.useSnapshot(c, s.snapshots[max(0, len(s.snapshots)-1-s.random.IntN(6))])
		}
	})
	writer := s.clients[1]
	tail := writer.perform(tailedName, action{verb: writeText, offset: tailOffset, text: strings.Repeat("tail", 30)})
	s.whileRaging(time.Second, func() {
		if tail.answered != 0 && !tail.observed.refused() && writer.outstanding < 5 {
			writer.perform(tailedName, action{verb: writeText, offset: s.random.IntN(50), text: fmt.Sprintf("<%d>", s.next())})
		}
	})
}

func (s *storm) takeSnapshot(ofPool bool) {
	taken := s.next()
	s.monitor.change(func(d *osdmap.Draft) (err error) {
		if ofPool {
			_, err = d.MakeSnapshot(poolName, fmt.Sprint("s", taken), time.Unix(0, 0))
		} else {
			_, err = d.MakeSelfManagedSnapshot(poolID, "", time.Unix(0, 0))
		}
		return err
	})
	live := s.monitor.current().Snapshots(poolID)
	added := &snapshot{Snapshot: live[len(live)-1], taken: taken, seen: map[string]observation{}}
	s.snapshots = append(s.snapshots, added)
	s.say("snapshot %d %q is taken in epoch %d", added.ID, added.Name, added.Created)
	s.noteKnown(added)
}

func (s *storm) noteKnown(snap *snapshot) {
	if slices.ContainsFunc(s.clients, func(c *client) bool { return c.current.Epoch < snap.Created }) {
		s.after(20*time.Millisecond, func() { s.noteKnown(snap) })
	} else {
		snap.known = s.next()
	}
}

func (s *storm) removeSnapshot(gone osdmap.Snapshot) {
	s.say("snapshot %d is removed", gone.ID)
	s.monitor.change(func(d *osdmap.Draft) error {
		if gone.Name == "" {
			return d.RemoveSelfManagedSnapshot(poolID, gone.ID)
		}
		return d.RemoveSnapshot(poolName, gone.Name)
	})
}

// fixedAt returns the stamp by which a snapshot of an object has been taken for certain, or zero. A self-managed
// one follows the object for as long as a change that does not name it may be on its way.
func (s *storm) fixedAt(snap *snapshot, name string) uint64 {
	fixed := snap.known
	for _, o := range s.history[name] {
		if snap.Name == "" && fixed != 0 && o.action.verb != readAll && o.epoch < snap.Created {
			if o.answered == 0 {
				return 0
			}
			fixed = max(fixed, o.answered)
		}
	}
	return fixed
}

// trusted is false where the operator's verdict may have changed what a snapshot holds.
func (s *storm) trusted(name string) bool { return s.hazard != recklessness && !s.salvaged[name] }

func (s *storm) useSnapshot(c *client, snap *snapshot) {
	name := pick(s.world, s.names)
	switch seen, known := snap.seen[name]; {
	case c.current.Epoch < snap.Created:
	case snap.Name != "" && s.chance(0.1):
		s.listSnapshot(c, snap, wire.Command{From: new(uint32)}, nil)
	case known && c != s.clients[0] && !strings.HasPrefix(name, ledgerPrefix) && s.chance(0.6):
		a := action{verb: pick(s.world, []verb{rollBack, rollBackData}), snap: uint64(snap.ID), then: seen.seen}
		a.text, a.key = fmt.Sprintf("<%d>", s.next()), s.random.IntN(len(keyNames))
		c.perform(name, a)
	default:
		s.readSnapshot(c, snap, name)
	}
}

func (s *storm) readSnapshot(c *client, snap *snapshot, name string) {
	if snap.Name == "" && s.fixedAt(snap, name) == 0 {
		return
	}
	read := action{verb: readAll}
	c.doAt(snap.ID, name, read.op(), func(result *object.Result) {
		got, now := read.observe(result), s.next()
		s.say("client %d reads %s in snapshot %d: %+q", c.place, name, snap.ID, fmt.Sprint(got))
		switch first, known := snap.seen[name]; {
		case got.code == object.ErrNoSnapshot && s.hasSnapshot(snap.ID), got.code == object.ErrIO && !s.harmed(name):
			s.fail("a read of %s in snapshot %d gets %v", name, snap.ID, result.Err())
		case got.refused():
		case !known:
			snap.seen[name] = got
			if fixed := s.fixedAt(snap, name); fixed != 0 {
				now = min(now, fixed)
			}
			s.history[name] = append(s.history[name], &operation{action: read, called: snap.taken, answered: now, observed: got})
		case got != first && s.trusted(name):
			s.fail("%s in snapshot %d was %+q, and now is %+q", name, snap.ID, fmt.Sprint(first), fmt.Sprint(got))
		}
	})
}

// listSnapshot goes on through the pool as package client does.
func (s *storm) listSnapshot(c *client, snap *snapshot, next wire.Command, names []string) {
	next.Kind = wire.ListObjects
	c.start(&inflight.Request{PG: osdmap.PGID{Pool: poolID}, Command: &next, Snap: snap.ID}, func(reply *wire.Reply) {
		page := reply.Listing
		if page == nil {
			if reply.Result.Code != object.ErrNoSnapshot || s.hasSnapshot(snap.ID) {
				s.fail("a listing of snapshot %d gets %v", snap.ID, reply.Result.Err())
			}
			return
		}
		s.after(0, func() {
			switch names = append(names, page.Names...); {
			case page.Next != nil:
				s.listSnapshot(c, snap, wire.Command{After: page.Next, From: new(osdmap.HashObject("", page.Next.Name))}, names)
			case page.Onward.More:
				s.listSnapshot(c, snap, wire.Command{From: &page.Onward.From}, names)
			default:
				snap.listings = append(snap.listings, names)
			}
		})
	})
}

func (s *storm) checkSnapshots() {
	if len(s.snapshots) == 0 {
		return
	}
	for _, snap := range s.snapshots {
		if !s.hasSnapshot(snap.ID) {
			continue
		}
		s.runUntil(patience, func() bool { return snap.known != 0 })
		for _, name := range append(slices.Clone(s.names), tailedName) {
			s.readSnapshot(s.clients[0], snap, name)
		}
		if snap.Name != "" {
			s.listSnapshot(s.clients[0], snap, wire.Command{From: new(uint32)}, nil)
		}
	}
	s.run(time.Second)
	s.settle()
	for _, snap := range s.snapshots {
		s.checkListings(snap)
		s.checkCausality(snap)
	}
	s.awaitTrimming()
	s.checkSharing()
	for id := range s.monitor.current().PGs() {
		s.scrub(id, wire.DeepScrub)
	}
	// Bytes that no copy can read stay for as long as a snapshot has them, and the other checks expect none.
	for _, live := range s.monitor.current().Snapshots(poolID) {
		s.removeSnapshot(live)
	}
	s.clients[0].perform(tailedName, action{verb: remove})
	s.run(time.Second)
	s.settle()
	s.awaitTrimming()
}

func (s *storm) checkListings(snap *snapshot) {
	for _, listed := range snap.listings {
		if len(slices.Compact(slices.Sorted(slices.Values(listed)))) != len(listed) {
			s.fail("snapshot %d lists an object twice: %q", snap.ID, listed)
		}
		for _, name := range slices.Sorted(maps.Keys(snap.seen)) {
			if exists := snap.seen[name].seen.exists; s.trusted(name) && slices.Contains(listed, name) != exists {
				s.fail("snapshot %d lists %q, but that %s is in it is %t", snap.ID, listed, name, exists)
			}
		}
	}
}

// checkCausality verifies that a pool's snapshot has no append that a client began after one that it lacks had ended.
func (s *storm) checkCausality(snap *snapshot) {
	firstMissed, lastHeld := map[*client]uint64{}, map[*client]uint64{}
	for name, seen := range snap.seen {
		if snap.Name == "" || !strings.HasPrefix(name, ledgerPrefix) || !s.trusted(name) {
			continue
		}
		for _, o := range s.history[name] {
			switch {
			case o.action.verb != appendText:
			case strings.Contains(seen.seen.data, o.action.text):
				lastHeld[o.client] = max(lastHeld[o.client], o.called)
			case o.answered != 0 && o.observed.code == 0 && (firstMissed[o.client] == 0 || o.answered < firstMissed[o.client]):
				firstMissed[o.client] = o.answered
			}
		}
	}
	for _, c := range s.clients {
		if missed := firstMissed[c]; missed != 0 && missed < lastHeld[c] {
			s.fail("snapshot %d has request #%d of client %d, but lacks one that had ended at #%d", snap.ID, lastHeld[c], c.place, missed)
		}
	}
}

// placedObjects visits what running OSDs hold of the PGs whose members they are.
func (w *world) placedObjects(visit func(*osd, journal.Object, *stored)) {
	m := w.monitor.current()
	for _, o := range w.osds {
		for _, name := range o.disk.names() {
			acting := m.Place(w.monitor.pool().PGOf(name.Hash)).Acting
			member := slices.Contains(acting, o.id) && (name.Shard < 0 || acting[name.Shard] == o.id)
			if member && name.Generation == 0 {
				visit(o, name, o.disk.objects[name])
			}
		}
	}
}

// awaitTrimming waits until every clone serves a live snapshot, and is counted.
func (s *storm) awaitTrimming() {
	var complaint string
	trimmed := func() bool {
		var copies, counted int64
		complaint = ""
		s.placedObjects(func(o *osd, name journal.Object, _ *stored) {
			if name.Snap == 0 {
				return
			}
			if copies++; !slices.ContainsFunc(pgdisk.Stat(o.disk, name).Snaps.OrNone().Serves, s.hasSnapshot) {
				complaint = fmt.Sprintf("%s still has %s", o.id, name)
			}
		})
		for id := range s.monitor.current().PGs() {
			counted += s.monitor.stats[id].Clones
		}
		if size := int64(s.monitor.pool().Size); copies != counted*size {
			complaint = fmt.Sprintf("%d clones are counted, and there are %d copies for a size of %d", counted, copies, size)
		}
		return complaint == "" && s.settled()
	}
	if !s.runUntil(patience, trimmed) {
		s.fail("trimming does not finish: %s%s", complaint, s.describe())
	}
}

// checkSharing verifies that each disk has the tail once, however its clones came there. It excuses mending, which
// does not share what it writes, and a copy made when the OSDs that had both siblings were out of reach.
func (s *storm) checkSharing() {
	type holder struct {
		osd   osdmap.OSDID
		shard int8
	}
	origins := map[holder]int{}
	s.placedObjects(func(o *osd, name journal.Object, copied *stored) {
		if name.Name != tailedName || s.harmed(tailedName) || s.hazard == recklessness || s.marks[markTailApart] > 0 || len(copied.origin) == 0 {
			return
		}
		tail := copied.origin[len(copied.origin)-1]
		if first, known := origins[holder{o.id, name.Shard}]; !known {
			origins[holder{o.id, name.Shard}] = tail
		} else if s.marks[markSharingChecked]++; tail != first {
			s.fail("%s on %s has a tail of its own", name, o.id)
		}
	})
}
