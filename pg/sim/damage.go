package sim

import (
	"encoding/json"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"shoal/cluster/explain"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/journal"
	"shoal/pg"
	"shoal/pg/internal/pglog"
)

func storedName(name string) journal.Object {
	return pglog.Shard{PG: osdmap.PGID{Pool: poolID}, Index: osdmap.NoShard}.Stored(pglog.IDOf(object.Named(name)))
}

// rot spoils the bytes that a range of this copy, or of its shards, holds, so that they fail their checksums.
func (o *osd) rot(name string, offset, length int) {
	profile := o.world.shape.erasure
	offset /= max(profile.K, 1)
	for shard := int(osdmap.NoShard); shard < profile.K+profile.M; shard++ {
		s := o.disk.object(shardName(name, shard))
		for at := offset; at < min(offset+length, len(s.data)); at++ {
			if s.written[at] {
				s.data[at], s.rotten[at], o.disk.harmed[name] = '?', true, true
			}
		}
	}
	o.world.say("%d bytes at %d of %s rot on %s", length, offset, name, o.id)
}

var (
	quotedName = regexp.MustCompile(`"[^"]*"`)
	blamedOSD  = regexp.MustCompile(`osd\.(\d+) (has \d+ bad bytes)?`)
)

// checkBlame fails the run if a copy is called wrong for any reason but bad bytes that it has really had.
func (w *world) checkBlame(o *osd, event pg.Event) {
	if !slices.Contains([]pg.Mark{pg.MarkLostCopied, pg.MarkRepaired, pg.MarkInconsistent, pg.MarkUnreadable}, event.Mark) {
		return
	}
	name := strings.Trim(quotedName.FindString(event.Detail), `"`)
	if event.Mark == pg.MarkLostCopied {
		o.disk.harmed[name] = true
		return
	}
	for _, match := range blamedOSD.FindAllStringSubmatch(event.Detail, -1) {
		if id, _ := strconv.Atoi(match[1]); match[2] == "" || !w.osds[id].disk.harmed[name] {
			w.fail("a healthy copy is blamed: %s", event.Detail)
		}
	}
}

func (w *world) harmed(name string) bool {
	return slices.ContainsFunc(w.osds, func(o *osd) bool { return o.disk.harmed[name] })
}

// ask runs a command to its end, and decodes its report.
func (w *world) ask(id osdmap.PGID, kind wire.CommandKind, report any) {
	var reply *wire.Reply
	w.clients[0].command(id, wire.Command{Kind: kind}, func(answer *wire.Reply) { reply = answer })
	if !w.runUntil(patience, func() bool { return reply != nil }) {
		w.fail("pg %s does not answer command %d: %s", id, kind, w.describe())
	} else if err := json.Unmarshal(reply.Report, report); err != nil {
		w.fail("pg %s answers command %d with %v: %w", id, kind, reply.Result.Err(), err)
	}
}

// scrub orders a scrub, and waits for it to end.
func (w *world) scrub(id osdmap.PGID, kind wire.CommandKind) (status explain.Scrubs) {
	var order explain.Scrub
	w.ask(id, kind, &order)
	for end := w.now + patience; w.failure == nil; {
		status = explain.Scrubs{}
		w.ask(id, wire.ScrubStatus, &status)
		if []explain.Scrub{status.Scrub, status.Deep, status.Repair}[kind-wire.Scrub].Count >= order.Wanted {
			break
		}
		if w.now > end {
			w.fail("the scrub of pg %s does not end: %+v", id, status)
		}
	}
	return status
}

// readable shows an object as this copy can give it, with a question mark for each byte that it cannot.
func (o *osd) readable(name string) string {
	stored := storedName(name)
	text := slices.Clone(o.disk.object(stored).data)
	for _, lost := range o.lostIn(stored) {
		copy(text[lost.Offset:], strings.Repeat("?", int(lost.Length)))
	}
	return string(text)
}

func (o *osd) lostIn(name journal.Object) []object.Range {
	log := pglog.Find(o.disk, pglog.Shard{PG: o.world.monitor.pool().PGOf(name.Hash), Index: osdmap.Shard(name.Shard)})
	if log == nil {
		return nil
	}
	return log.Lost[pglog.IDOf(object.Named(name.Name))]
}

// unreadableCopies reports whether a scrubbed object has bytes that cannot be read. They must be so in every copy.
func (w *world) unreadableCopies(acting []osdmap.OSDID, name string) bool {
	want := w.osds[acting[0]].readable(name)
	for _, member := range acting[1:] {
		if got := w.osds[member].readable(name); got != want {
			w.fail("after a deep scrub %s is %q on %s, but %q on %s", name, want, acting[0], got, member)
		}
	}
	return strings.Contains(want, "?")
}

// checkDamage scrubs a settled cluster. Each byte must then be good in every copy or in none, and the PGs must
// list just the objects that have such bytes, which it returns.
func (w *world) checkDamage(names []string) (unreadable []string) {
	m := w.monitor.current()
	for id := range m.PGs() {
		status := w.scrub(id, wire.DeepScrub)
		for _, name := range names {
			if w.monitor.pool().PGOf(storedName(name).Hash) != id {
				continue
			}
			check := w.unreadableCopies
			if w.coded() {
				check = w.unreadableShards
			}
			damaged := check(m.Place(id).Acting, name)
			listed := slices.ContainsFunc(status.Inconsistent, func(damage explain.Damage) bool { return damage.Object.Name == name })
			if listed != damaged {
				w.fail("whether %s is unreadable is %t, but pg %s lists %v", name, damaged, id, status.Inconsistent)
			} else if listed {
				unreadable = append(unreadable, name)
			}
		}
	}
	return unreadable
}
