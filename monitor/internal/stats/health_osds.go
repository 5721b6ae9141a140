package stats

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
)

// nameDisk says where an OSD is, as far as the map knows.
func nameDisk(current *osdmap.Map, osd osdmap.OSD) string {
	name := osd.ID.String()
	if host := current.Host(osd.ID); host != "" {
		name += " on " + host
	}
	if osd.Path != "" {
		name += " (" + osd.Path + ")"
	}
	return name
}

// whyDown leaves out the path with which an OSD's own words may begin, since nameDisk gives it.
func whyDown(osd osdmap.OSD) string {
	return cmp.Or(strings.TrimPrefix(osd.DownCause, osd.Path+": "), "it has not started")
}

func (c checks) osds(t *Table, around Surroundings) {
	var down, flapping findings
	current, outIn, first := t.current, t.outIn(around), ""
	for _, osd := range current.OSDs {
		if !osd.Exists() || osd.Up {
			continue
		}
		name := osd.ID.String()
		if osd.In() {
			fate := "it will not be marked out by itself"
			if left, due := outIn(osd.ID); due {
				fate = "it is marked out in " + left.Round(time.Second).String()
			}
			cause := whyDown(osd)
			down.add(name, "%s has been down since epoch %d: %s; %s", nameDisk(current, osd), osd.DownAt, cause, fate)
			first = cmp.Or(first, nameDisk(current, osd)+": "+cause)
		}
		if delay := around.BootDelay(osd.ID); delay > 0 {
			flapping.add(name, "%s runs but flaps or cannot be reached, and is held down for up to %s more", name, delay.Round(time.Second))
		}
	}
	c.warn("OSD_DOWN", down, counted(down.count, "osd")+" down"+either(down.count == 1, ": ", ", among them ")+first,
		"If its disk is sound, run `shoal daemon start NAME` on its machine. Or run `shoal osd out NAME` to rebuild its data elsewhere now.")
	c.warn("OSD_FLAPPING", flapping, counted(flapping.count, "osd")+" held down for flapping",
		"Check its network and disk. To end the wait, run `shoal daemon stop NAME` and `shoal daemon start NAME`.")
}

func (c checks) hosts(current *osdmap.Map) {
	holds, runs := map[string]int64{}, map[string]bool{}
	for _, osd := range current.OSDs {
		if host := current.Host(osd.ID); host != "" {
			if runs[host] = runs[host] || osd.Up; osd.In() {
				holds[host]++
			}
		}
	}
	var down findings
	for _, host := range slices.Sorted(maps.Keys(holds)) {
		if !runs[host] && len(runs) > 1 {
			down.add(host, "host %s is down, with %s", host, counted(holds[host], "osd"))
		}
	}
	c.warn("OSD_HOST_DOWN", down, counted(down.count, "host")+" down", "Run `shoal up` on NAME. If it is gone for good, run `shoal node remove NAME`.")
}

func (c checks) slowOps(t *Table, now time.Time) {
	var slow findings
	var total int64
	var oldest time.Duration
	var worst osdmap.OSDID
	for _, osd := range t.current.OSDs {
		record := t.lately(osd.ID, now)
		if record == nil || record.report.SlowOps <= 0 {
			continue
		}
		count, wait := int64(record.report.SlowOps), record.report.OldestOp.Round(time.Second)
		slow.add(osd.ID.String(), "%s has %s, the oldest for %s", nameDisk(t.current, osd), counted(count, "slow op"), wait)
		if total += count; wait >= oldest {
			oldest, worst = wait, osd.ID
		}
	}
	slow.first = worst.String()
	c.warn("SLOW_OPS", slow, fmt.Sprintf("%s, the oldest for %s on %s", counted(total, "slow op"), oldest, worst), "Run `shoal osd ops NAME --slow` to see what they wait for.")
	c.recount("SLOW_OPS", total)
}

// clocks adds the machines of OSDs and sessions to whatever has been found wrong with those of monitors.
func (c checks) clocks(t *Table, around Surroundings) {
	const code = "MON_CLOCK_SKEW"
	offsets, named := map[string]time.Duration{}, map[string]string{}
	// Processes on one machine can differ, as in containers, and then the worst counts.
	note := func(machine string, clock Clock) {
		if offset, known := clock.Offset(); known && offset.Abs() > offsets[machine].Abs() {
			offsets[machine] = offset
		}
	}
	for id, machine := range t.machines() {
		if record := t.lately(osdmap.OSDID(id), around.Now); record != nil {
			named[ipOf(t.current.OSDs[id].Addr)] = machine
			note(machine, record.clock)
		}
	}
	for _, session := range t.current.Sessions {
		note(cmp.Or(named[session.Addr], session.Addr), around.Clocks[session.ID])
	}
	var skewed findings
	for _, machine := range slices.Sorted(maps.Keys(offsets)) {
		if offset := offsets[machine]; offset.Abs() > t.current.Duration(osdmap.ClockDrift) {
			skewed.add(machine, "the clock of %s is %s %s that of mon.%s", machine, offset.Abs().Round(10*time.Millisecond), either(offset > 0, "ahead of", "behind"), around.Leader)
		}
	}
	if known, failing := c[code]; failing {
		known.Detail = slices.Concat(known.Detail, skewed.detail)
		c[code] = known
		return
	}
	c.warn(code, skewed, "clock skew detected on "+skewed.first+either(skewed.count > 1, " and others", ""),
		"No data is at risk, but files get wrong times. Run `timedatectl set-ntp true` on the machine whose clock is wrong.")
}

func (c checks) monitors(status *monclient.Status) {
	var down findings
	for _, monitor := range status.Monitors {
		if !monitor.InQuorum {
			down.add("mon."+monitor.Name, "mon.%s at %s does not answer the leader", monitor.Name, monitor.Addr)
		}
	}
	c.warn("MON_DOWN", down, fmt.Sprintf("%d/%d mons down, quorum %s", down.count, len(status.Monitors), strings.Join(status.QuorumNames, ",")),
		"Run `shoal daemon start NAME` on its machine.")
}
