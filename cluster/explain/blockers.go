package explain

import (
	"fmt"
	"slices"

	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
)

func (e *explainer) block(format string, args ...any) { say(&e.Blockers, format, args...) }

func (e *explainer) advise(text, command string, args ...any) {
	if advice := (Advice{text, fmt.Sprintf(command, args...)}); !slices.Contains(e.Advice, advice) {
		e.Advice = append(e.Advice, advice)
	}
}

func (e *explainer) adviseStarting(osds []osdmap.OSDID) {
	for _, osd := range e.down(osds) {
		e.advise(fmt.Sprintf("Bring %s back, on its own machine.", osd), "shoal daemon start %s", osd)
	}
}

func (e *explainer) adviseLosing(osds []osdmap.OSDID) {
	for _, osd := range e.down(osds) {
		e.advise(fmt.Sprintf("Only if %s is gone for good, give up the writes that it alone has.", osd), "shoal osd lost %s", osd)
	}
}

func (e *explainer) explainBlockers() {
	switch {
	case e.place.Primary == osdmap.NoOSD:
		e.explainNoPrimary()
		return
	case e.Query == nil:
		e.block("The map shows %s as up, but it did not answer. What follows is from its last report.", e.place.Primary)
		e.advise("See whether it is running, or has just failed.", "shoal health detail")
	}
	e.explainShards()
	e.explainPeering()
	e.explainCopies()
	e.explainUnfound()
	e.explainDamage()
	e.explainRefusals()
}

func (e *explainer) explainNoPrimary() {
	raw := e.homes()
	if len(raw) == 0 {
		e.block("No OSD that the pool's rule allows is in.")
		e.advise("See which OSDs are out, and mark them in or add a disk.", "shoal osd tree")
	}
	for _, osd := range raw {
		e.block("%s has been down since epoch %d.", osd, e.Map.OSD(osd).DownAt)
	}
	if e.Stat != nil && e.Stat.ReportedEpoch != 0 {
		e.block("The PG last reported in epoch %d, with %s.", e.Stat.ReportedEpoch, count(e.Stat.Objects, "object"))
	}
	// The one that went last has the newest writes.
	raw = slices.Clone(raw)
	slices.SortStableFunc(raw, func(a, b osdmap.OSDID) int { return int(e.Map.OSD(b).DownAt) - int(e.Map.OSD(a).DownAt) })
	e.adviseStarting(raw)
}

// explainShards names the shards that are away while too few are left to serve.
func (e *explainer) explainShards() {
	up := osdmap.Filled(e.place.Acting)
	if !e.pool.IsErasure() || up >= e.pool.MinSize {
		return
	}
	e.block("A %s pool needs %d shards to read the data and %d (min_size) to serve, and this PG has %d.", e.pool.Erasure, e.pool.Needed(), e.pool.MinSize, up)
	for shard, osd := range e.Map.Raw(e.Facts.PG) {
		if osd != osdmap.NoOSD && !e.Map.IsUp(osd) {
			e.block("Shard %d is on %s, which has been down since epoch %d.", shard, osd, e.Map.OSD(osd).DownAt)
		}
	}
	e.adviseStarting(e.homes())
	if !e.shortOfShards() {
		e.advise("If a disk is gone for good, replace it. Its shards are rebuilt from the others, and I/O then resumes.", "shoal disk replace OSD PATH")
	}
}

func (e *explainer) blockedBy() []osdmap.OSDID {
	if e.Query != nil {
		return e.Query.BlockedBy
	}
	if e.Stat != nil {
		return e.Stat.BlockedBy
	}
	return nil
}

var stepTexts = map[string]string{
	"Flush":            "The primary is waiting for its own disk.",
	"WaitActingChange": "The primary is waiting for the monitors to change the acting set.",
	"GetLog":           "The primary is fetching the chosen log.",
	"WaitUpThru":       "The primary is waiting for the monitors to record that it is up.",
	"WaitLeases":       "The primary is waiting about two seconds, until no earlier primary can still answer reads.",
	"Activating":       "The primary is waiting for every member to store the log.",
	"WaitWitness":      "The OSDs that are left of an interval cut a torn end off their journals, so the primary waits up to 10 s for another.",
}

func (e *explainer) explainPeering() {
	switch blockers := e.blockedBy(); {
	case e.is(wire.Down) && e.pool.IsErasure():
		e.block("Without %s, fewer than %d shards are left from a time when the PG may have taken writes.", Names(blockers), e.pool.Needed())
		e.adviseStarting(blockers)
	case e.is(wire.Down):
		e.block("%s may have taken writes that no running OSD has.", Names(blockers))
		e.explainIntervals(blockers)
		e.adviseStarting(blockers)
		e.adviseLosing(blockers)
	case e.is(wire.Incomplete):
		if e.pool.IsErasure() {
			e.block("The running OSDs have fewer than %d whole shards from the last time that the PG served.", e.pool.Needed())
		} else {
			e.block("No running OSD has a whole copy from the last time that the PG served.")
		}
		if e.Query != nil {
			for _, past := range e.Query.PastIntervals {
				e.adviseStarting(past.Acting)
			}
		}
		e.advise("If a disk with a copy can still be read, export the PG from it and import it on a member.", "shoal store export --pgid %s --path DISK", e.Facts.PG)
	case e.Query != nil && stepTexts[e.Query.Step] != "":
		e.block("%s", stepTexts[e.Query.Step])
		e.advise("Peering takes moments. If it does not end, check the monitors' quorum and the network.", "shoal health detail")
	case len(blockers) > 0:
		e.block("The primary is waiting for an answer from %s.", Names(blockers))
		e.advise("An OSD that stays silent is marked down by itself. If not, check the network.", "shoal health detail")
	}
}

func (e *explainer) explainIntervals(blockers []osdmap.OSDID) {
	if e.Query == nil {
		return
	}
	for _, past := range e.Query.PastIntervals {
		blocks := slices.ContainsFunc(past.Acting, func(osd osdmap.OSDID) bool { return slices.Contains(blockers, osd) })
		if past.MayHaveWritten && blocks && len(e.down(past.Acting)) == len(past.Acting) {
			e.block("From epoch %d to %d the PG was served by %s alone.", past.First, past.Last, Names(past.Acting))
		}
	}
}

func (e *explainer) explainCopies() {
	raw := e.homes()
	if down := e.down(raw); e.is(wire.Undersized) && len(down) > 0 {
		e.block("It is short of %s, because %s down.", e.pool.Pieces(), subject(down, "is", "are"))
		e.adviseStarting(down)
		for _, osd := range down {
			e.advise(fmt.Sprintf("Or have the %s of %s made anew elsewhere, if there is an OSD to take them.", e.pool.Pieces(), osd), "shoal osd out %s", osd)
		}
	}
	if e.is(wire.Undersized) && len(raw) < e.pool.Size {
		e.block("The pool wants %d %s, and CRUSH finds a place for only %d.", e.pool.Size, e.pool.Pieces(), len(raw))
		e.advise("Add a disk or a machine, or mark an OSD in.", "shoal osd tree")
	}
	work, flags := "backfill", osdmap.NoBackfill|osdmap.NoRecover
	if e.is(wire.RecoveryWait, wire.Recovering) {
		work, flags = "recovery", osdmap.NoRecover
	}
	switch held := e.Map.Flags & flags; {
	case !e.is(wire.RecoveryWait, wire.Recovering, wire.BackfillWait, wire.Backfilling):
	case held != 0:
		for _, flag := range []osdmap.Flags{osdmap.NoRecover, osdmap.NoBackfill} {
			if held.Has(flag) {
				e.block("The flag %s holds up its %s.", flag, work)
				e.advise("Let it go on.", "shoal osd unset %s", flag)
			}
		}
	case e.is(wire.BackfillTooFull, wire.RecoveryTooFull):
		full := "a member"
		if e.Query != nil && len(e.Query.TooFull) > 0 {
			full = Names(e.Query.TooFull)
		}
		e.block("Its %s has stopped, because %s has no room. It tries again every few seconds.", work, full)
		e.advise("Delete data, or add a disk.", "shoal osd df")
	case e.is(wire.Recovering, wire.Backfilling):
		e.block("Its %s is under way%s.", work, e.left())
		e.advise("Nothing is needed. To follow it:", "shoal wait clean")
	default:
		e.block("Its %s waits for other PGs to finish theirs%s.", work, e.left())
		e.advise("Nothing is needed. To put it first:", "shoal pg force-%s %s", work, e.Facts.PG)
	}
}

func (e *explainer) left() string {
	if e.Stat == nil || e.Stat.Degraded+e.Stat.Misplaced == 0 {
		return ""
	}
	return ", with " + count(e.Stat.Degraded+e.Stat.Misplaced, "object") + " to copy"
}

func (e *explainer) affect(object Object, problem string) {
	head := Object{Namespace: object.Namespace, Name: object.Name}
	if object != head {
		problem = "This is an earlier state, which only snapshots keep. " + problem
	}
	e.Affected = append(e.Affected, Affected{object, problem, append([]string{}, e.Paths[head]...)})
}

func (e *explainer) explainUnfound() {
	if e.Query == nil || e.Query.NumUnfound == 0 {
		return
	}
	e.block("The log names %s that no running OSD has in the newest version.", count(int64(e.Query.NumUnfound), "object"))
	for _, object := range e.Query.UnfoundObjects {
		e.affect(object, "It is unfound, so reads and writes of it wait.")
	}
	if absent := e.Query.MightHave; len(absent) > 0 {
		e.block("%s down, and may have what is missing.", subject(absent, "is", "are"))
		e.adviseStarting(absent)
		e.adviseLosing(absent)
	}
	e.advise("Once no OSD is left to ask, go back to the last version that can be found.", "shoal pg %s mark_unfound_lost revert", e.Facts.PG)
}

func (e *explainer) explainDamage() {
	if !e.is(wire.Inconsistent) || e.Query == nil {
		return
	}
	scrubs := e.Query.Scrubs
	e.block("Copies of %s are damaged or differ.", count(int64(len(scrubs.Inconsistent)+scrubs.Unlisted), "object"))
	for _, damage := range scrubs.Inconsistent {
		if damage.Unreadable {
			e.affect(damage.Object, "Part of it has no good copy, so reading that part fails: "+damage.Reasons()+".")
			e.adviseStarting(e.Map.Raw(e.Facts.PG))
			e.advise("Write the unreadable files or objects again from a backup, or delete them. The mark then goes by itself.", "")
		} else {
			e.affect(damage.Object, "A copy is wrong: "+damage.Reasons()+".")
			e.advise("Replace the wrong copies. Where checksums do not decide, the majority does, and then the primary.", "shoal pg repair %s --wait", e.Facts.PG)
		}
	}
	if scrubs.Unlisted > 0 {
		e.advise("Not all damaged objects are listed. Once these are dealt with, find the rest.", "shoal pg deep-scrub %s --wait", e.Facts.PG)
	}
}

// explainRefusals covers what holds up clients without showing in the PG's state.
func (e *explainer) explainRefusals() {
	if e.pool.Frozen(e.Facts.PG.Seed) {
		e.block("It is about to merge with another PG, and reads and writes wait for a moment until it has.")
	}
	if e.Map.Flags.Has(osdmap.Pause) {
		e.block("The flag pause makes all reads and writes wait.")
		e.advise("Let them go on.", "shoal osd unset pause")
	}
	full := slices.DeleteFunc(slices.Clone(e.place.Acting), func(osd osdmap.OSDID) bool { return e.Map.OSD(osd).Fullness < osdmap.Full })
	if len(full) > 0 {
		e.block("%s full, so writes are refused. Reads and deletes work.", subject(full, "is", "are"))
		e.advise("Delete data, or add a disk.", "shoal osd df")
	}
	if e.pool.QuotaReached {
		e.block("Its pool %q is at its quota, so writes are refused. Reads and deletes work.", e.pool.Name)
		e.advise("Delete data, or raise the quota.", "shoal osd pool set-quota POOL max_bytes|max_objects LIMIT")
	}
}

func count(number int64, noun string) string {
	if number != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", number, noun)
}
