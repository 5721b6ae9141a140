package node

import (
	"cmp"
	"slices"

	"shoal/cluster/auth"
	"shoal/cluster/osdmap"
)

// wantedMonitors is how many monitors a cluster of several machines grows to.
const wantedMonitors = 3

// Machine is what the map says of one machine.
type Machine struct {
	Name string
	// Monitors holds bare names, oldest first.
	Monitors []string
	OSDs     []osdmap.OSDID
	// Up counts its OSDs that are up.
	Up int
	// Limited says that it may run no disk or monitor.
	Limited bool
}

// machineOf does not go by the CRUSH map, in which the operator may put a disk anywhere.
func machineOf(m *osdmap.Map, osd osdmap.OSD) string {
	founder, _ := m.Key(auth.FirstMachine)
	return cmp.Or(osd.Machine, founder.Name)
}

// Machines lists a cluster's machines in the order in which they got their disks, and then those with none.
func Machines(m *osdmap.Map) []Machine {
	var machines []Machine
	for _, key := range m.Keys() {
		if key.Machine {
			machines = append(machines, Machine{Name: key.Name, Monitors: m.MonitorsOf(key.ID), Limited: key.Role != auth.Admin})
		}
	}
	for _, osd := range m.OSDs {
		host := machineOf(m, osd)
		if index := slices.IndexFunc(machines, func(machine Machine) bool { return machine.Name == host }); index >= 0 && osd.Exists() {
			machines[index].OSDs = append(machines[index].OSDs, osd.ID)
			if osd.Up {
				machines[index].Up++
			}
		}
	}
	first := func(machine Machine) osdmap.OSDID { return append(slices.Clip(machine.OSDs), osdmap.NoOSD)[0] }
	slices.SortStableFunc(machines, func(a, b Machine) int { return cmp.Compare(first(a), first(b)) })
	return machines
}

// step is a change to the monitors that one machine makes: it drops the one named, or else adds one.
type step struct {
	machine, drop string
}

// nextSteps lists the ways to take one step towards three monitors on separate machines, the best first.
//
// Two machines get two and one. A single monitor would take the map with it when its machine was lost, and
// one on each would stop the cluster when either was. Machines with no running disk get none, since
// clients come and go.
func nextSteps(machines []Machine) (steps []step) {
	total, hosts := 0, 0
	for _, machine := range machines {
		total += len(machine.Monitors)
		hosts += min(len(machine.Monitors), 1)
	}
	for _, machine := range machines {
		if count := len(machine.Monitors); count > 1 && hosts > 1 && total > wantedMonitors {
			return []step{{machine.Name, machine.Monitors[count-1]}}
		}
	}
	add := func(has int) {
		for _, machine := range machines {
			if machine.Up > 0 && len(machine.Monitors) == has {
				steps = append(steps, step{machine: machine.Name})
			}
		}
	}
	if hosts < wantedMonitors {
		add(0)
	}
	if total == 2 && hosts == 2 {
		add(1)
	}
	return steps
}
