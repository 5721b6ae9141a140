package stats

import (
	"cmp"
	"fmt"
	"math"
	"net"
	"slices"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
)

// wholeCopies returns the OSDs that serve a PG and hold all of their copy or shard, or false if they have not agreed on that.
func (t *Table) wholeCopies(pg osdmap.PGID, report judged) ([]osdmap.OSDID, bool) {
	if !report.state.Has(wire.Active|wire.Peered) || report.state.Has(wire.Stale) {
		return nil, false
	}
	acting := osdmap.Members(t.current.Place(pg).Acting)
	if len(report.stat.Targets) == 0 {
		return acting, true
	}
	return slices.DeleteFunc(slices.Clone(acting), func(id osdmap.OSDID) bool { return slices.Contains(report.stat.Targets, id) }), true
}

// wrongCopies returns the most copies of any one object that may be damaged. A report does not say which they are.
func wrongCopies(stat wire.PGStat) int {
	if stat.ScrubErrors <= 0 {
		return 0
	}
	return int(min(max(stat.ScrubErrors-stat.Inconsistent, 0)+1, osdmap.MaxShards))
}

// spare returns how many machines, the worst chosen, can go while needed members are left. machines names
// each member's.
func spare(machines []string, needed int) (lost int) {
	var counts []int
	slices.Sort(machines)
	for index, machine := range machines {
		if index == 0 || machine != machines[index-1] {
			counts = append(counts, 0)
		}
		counts[len(counts)-1]++
	}
	slices.Sort(counts)
	for left := len(machines); lost < len(counts); lost++ {
		if left -= counts[len(counts)-1-lost]; left < needed {
			break
		}
	}
	return lost
}

// machines names the machine of each OSD, by id. One that is in no host is known by its address.
func (t *Table) machines() []string {
	names := make([]string, len(t.current.OSDs))
	for id, osd := range t.current.OSDs {
		names[id] = cmp.Or(t.current.Host(osd.ID), ipOf(osd.Addr))
	}
	return names
}

func ipOf(address string) string {
	ip, _, _ := net.SplitHostPort(address)
	return ip
}

func (t *Table) survival(around Surroundings) monclient.Survival {
	if len(t.current.Pools) == 0 {
		return monclient.Survival{Data: "there is no pool yet"}
	}
	s := monclient.Survival{Known: true, Disks: math.MaxInt, Hosts: math.MaxInt, ServingDisks: math.MaxInt, ServingHosts: math.MaxInt}
	machines := t.machines()
	var unknown, waiting int64
	var holders []string
	for pg := range t.current.PGs() {
		report := t.judge(pg, around.Now)
		whole, known := t.wholeCopies(pg, report)
		if !known {
			unknown++
			continue
		}
		holders = holders[:0]
		for _, id := range whole {
			holders = append(holders, machines[id])
		}
		if !report.state.Has(wire.Active) {
			waiting++
		}
		pool := t.current.Pool(pg.Pool)
		kept, needed := pool.Needed()+wrongCopies(report.stat), pool.MinSize
		s.Disks, s.ServingDisks = min(s.Disks, max(len(whole)-kept, 0)), min(s.ServingDisks, max(len(whole)-needed, 0))
		s.Hosts, s.ServingHosts = min(s.Hosts, spare(holders, kept)), min(s.ServingHosts, spare(holders, needed))
	}
	if unknown > 0 {
		return monclient.Survival{Data: "not known, since the copies of " + counted(unknown, "pg") + " are down or yet to be compared"}
	}
	s.Data = "data " + describeLoss("survives", "would not survive", s.Disks, s.Hosts)
	quorum := t.quorumSpare(around)
	limited := quorum < s.ServingHosts
	s.ServingHosts = min(s.ServingHosts, quorum)
	s.Service = "I/O " + describeLoss("carries on through", "may wait after", s.ServingDisks, s.ServingHosts)
	if waiting > 0 {
		s.Service = "I/O to " + counted(waiting, "pg") + " waits for more copies"
	} else if limited && s.ServingDisks > 0 {
		s.Service += ", for want of monitors on other machines"
	}
	return s
}

// quorumSpare returns how many machines can go while the monitors keep a majority.
func (t *Table) quorumSpare(around Surroundings) int {
	hosts := map[string]string{}
	for _, monitor := range t.current.Monitors {
		hosts[ipOf(monitor.Addr)] = cmp.Or(hosts[ipOf(monitor.Addr)], monitor.Host)
	}
	var machines []string
	for _, monitor := range t.current.Monitors {
		if ip := ipOf(monitor.Addr); around.InQuorum(monitor.Name) {
			machines = append(machines, cmp.Or(monitor.Host, hosts[ip], ip))
		}
	}
	return spare(machines, len(t.current.Monitors)/2+1)
}

func either(condition bool, yes, no string) string {
	if condition {
		return yes
	}
	return no
}

func describeLoss(copes, fails string, disks, hosts int) string {
	switch {
	case disks == 0:
		return fails + " the loss of one disk"
	case hosts == 0:
		return fmt.Sprintf("%s the loss of any %s, but not of a machine", copes, counted(int64(disks), "disk"))
	}
	return fmt.Sprintf("%s the loss of any %s or any %s", copes, counted(int64(disks), "disk"), counted(int64(hosts), "machine"))
}
