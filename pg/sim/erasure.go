package sim

import (
	"bytes"
	"fmt"
	"slices"
	"time"

	"github.com/klauspost/reedsolomon"

	"shoal/cluster/osdmap"
	"shoal/journal"
	"shoal/pg"
	pgdisk "shoal/pg/internal/disk"
	"shoal/pg/internal/pglog"
)

const (
	markShardRolledBack pg.Mark = "erasure: a shard rolls back"
	markSwapped         pg.Mark = "erasure: two shards have swapped places"
	markShardLost       pg.Mark = "erasure: rebuilt with lost bytes"
	markShardPartial    pg.Mark = "erasure: changed columns recovered"
)

var erasureMarks = map[pg.Mark]pg.Mark{
	pg.MarkRolledBack: markShardRolledBack, pg.MarkLostCopied: markShardLost, pg.MarkPartial: markShardPartial,
}

func init() {
	extensions = append(extensions, extension{
		rage: (*storm).troubleShards,
		notice: func(s *storm, _ *osd, event pg.Event) {
			if mark, counted := erasureMarks[event.Mark]; counted && s.coded() {
				s.marks[mark]++
			}
		},
		rare: []pg.Mark{
			markShardRolledBack, markSwapped, markShardLost, markShardPartial,
			pg.MarkDecoded, pg.MarkOvertaken, pg.MarkSecuring,
		},
	})
}

func (w *world) coded() bool { return w.shape.erasure.K > 0 }

// anyErasure makes a shape's pool an erasure one, with units so small that objects have several stripes.
func (s *storm) anyErasure(of *shape) {
	of.erasure = pick(s.world, []osdmap.Erasure{{K: 2, M: 1}, {K: 2, M: 1}, {K: 2, M: 2}, {K: 2, M: 2}, {K: 2, M: 2}, {K: 4, M: 2}})
	of.erasure.StripeUnit = pick(s.world, []int{3, 4, 8, 16, 64})
	of.size = of.erasure.K + of.erasure.M
	of.osds, of.pgs = of.size+s.random.IntN(3), min(of.pgs, 12/of.size)
}

func (s *storm) troubleShards() {
	if !s.coded() {
		return
	}
	if s.chance(0.4) {
		s.whileRaging(s.between(time.Second, 5*time.Second), s.swapShards)
	}
	s.whileRaging(s.between(time.Second, 5*time.Second), s.tearWrites)
}

// swapShards has two OSDs exchange their shards of a PG, so that each holds both for a while.
func (s *storm) swapShards() {
	id := s.anyPG()
	set := slices.Clone(s.monitor.current().Raw(id))
	one, other := s.random.IntN(len(set)), s.random.IntN(len(set))
	if one == other || slices.Contains(set, osdmap.NoOSD) || !slices.Equal(set, s.monitor.current().Place(id).Acting) {
		return
	}
	set[one], set[other] = set[other], set[one]
	s.monitor.change(func(d *osdmap.Draft) error {
		d.Except("two shards swap places", osdmap.Exception{PG: id, OSDs: set})
		return nil
	})
	s.after(time.Second, func() {
		if slices.Equal(s.monitor.current().Place(id).Acting, set) && s.monitor.stats[id].Objects > 0 {
			s.marks[markSwapped]++
		}
	})
}

// tearWrites lets writes reach only some shards, and then fails an OSD on one side of the tear.
func (s *storm) tearWrites() {
	at := s.monitor.current().Place(s.anyPG())
	others := slices.DeleteFunc(slices.Clone(osdmap.Members(at.Acting)), func(id osdmap.OSDID) bool { return id == at.Primary })
	if len(others) == 0 {
		return
	}
	cutOff := pick(s.world, others)
	s.say("writes of %s do not reach %s", at.Primary, cutOff)
	heal := s.partition([]place{place(at.Primary)}, []place{place(cutOff)})
	for range 6 {
		s.work(s.clients[1+s.random.IntN(2)])
	}
	s.after(s.between(0, 20*time.Millisecond), func() {
		if s.raging {
			s.crash(s.osds[pick(s.world, []osdmap.OSDID{at.Primary, cutOff})])
			s.doomed = s.osds[at.Primary]
		}
		heal()
	})
}

func shardName(name string, shard int) journal.Object {
	stored := storedName(name)
	stored.Shard = int8(shard)
	return stored
}

// unreadableShards reports whether a scrubbed object has bytes that cannot be read. A column may then be bad only
// if fewer than k shards have it.
func (w *world) unreadableShards(acting []osdmap.OSDID, name string) (unreadable bool) {
	bad := map[int]int{}
	for shard, member := range acting {
		o := w.osds[member]
		spoilt := slices.Clone(o.disk.object(shardName(name, shard)).rotten)
		for _, lost := range o.lostIn(shardName(name, shard)) {
			copy(spoilt[lost.Offset:], slices.Repeat([]bool{true}, int(lost.Length)))
		}
		for column := range spoilt {
			if spoilt[column] {
				bad[column]++
			}
		}
	}
	for column, count := range bad {
		if count <= w.shape.erasure.M {
			w.fail("after a deep scrub %s has bad columns that could be mended, such as %d", name, column)
		}
	}
	return len(bad) > 0
}

// checkShards verifies a PG on disks that have settled, with arithmetic of its own: each member has just its shard,
// all agree on everything but data, nothing is padded or kept for rollback, and the parity fits. It returns what
// the PG should list and report.
func (w *world) checkShards(id osdmap.PGID) (heads []string, objects, size int64) {
	pool, acting := w.monitor.pool(), w.monitor.current().Place(id).Acting
	outlines, data := make([]string, len(acting)), map[journal.Object][][]byte{}
	for _, o := range w.osds {
		mine := slices.Index(acting, o.id)
		for _, log := range pglog.LoadAll(o.disk) {
			switch {
			case log.Shard.PG != id || o.process == nil:
			case int(log.Shard.Index) != mine || len(log.Lost)+len(log.Undos)+len(log.Missing) > 0 || log.Info.Incomplete:
				w.fail("%s keeps shard %d of pg %s, with lost %v, undos %v and missing %v", o.id, log.Shard.Index, id, log.Lost, log.Undos, log.Missing)
			default:
				outlines[mine] = fmt.Sprintf("log to %s\n", log.Info.LastUpdate)
			}
		}
		for _, name := range o.disk.names() {
			if pool.PGOf(name.Hash) != id || o.process == nil {
				continue
			}
			if int(name.Shard) != mine || name.Generation != 0 {
				w.fail("%s has kept %s", o.id, name)
				continue
			}
			s := o.disk.objects[name]
			if name.Shard = 0; data[name] == nil {
				data[name] = make([][]byte, len(acting))
			}
			outlines[mine], data[name][mine] = outlines[mine]+fmt.Sprintf("%s %x %q\n", name, s.info, s.keys), s.data
		}
	}
	if len(slices.Compact(slices.Clone(outlines))) != 1 {
		w.fail("the shards of pg %s on %d differ: %q", id, acting, outlines)
		return nil, 0, 0
	}
	first := w.osds[acting[0]].disk
	for _, name := range first.names() {
		if shards := data[name]; shards != nil {
			stored := pgdisk.Stat(first, name)
			if name.Snap == 0 {
				heads, objects, size = append(heads, name.Name), objects+1, size+stored.Size
			}
			w.checkParity(name, int(stored.Size), shards)
		}
	}
	return heads, objects, size
}

func (w *world) checkParity(name journal.Object, size int, shards [][]byte) {
	profile := w.shape.erasure
	lengths := make([]int, len(shards))
	for at := range size {
		lengths[at/profile.StripeUnit%profile.K]++
	}
	for shard := range shards {
		if shard >= profile.K {
			lengths[shard] = lengths[0]
		}
		if len(shards[shard]) != lengths[shard] {
			w.fail("shard %d of %s has %d bytes, not %d", shard, name, len(shards[shard]), lengths[shard])
			return
		}
		shards[shard] = slices.Concat(shards[shard], bytes.Repeat([]byte{0}, 1+lengths[0]-lengths[shard]))
	}
	encoder, err := reedsolomon.New(profile.K, profile.M)
	if err != nil {
		w.fail("%w", err)
	} else if fits, err := encoder.Verify(shards); !fits {
		w.fail("the parity of %s does not fit (%v): %q", name, err, shards)
	}
}
