package node

import (
	"fmt"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestMonitorsSettleOnSeparateMachines(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		machines := make([]Machine, rapid.IntRange(1, 6).Draw(t, "machines"))
		names, serving := 0, rapid.IntRange(1, len(machines)).Draw(t, "with disks")
		add := func(index int) {
			machines[index].Monitors, names = append(machines[index].Monitors, fmt.Sprint(names)), names+1
		}
		for index := range machines {
			if machines[index].Name = fmt.Sprint("m", index); index < serving {
				machines[index].Up = 1
			}
		}
		founders := rapid.IntRange(1, MaxMonitors).Draw(t, "founders")
		for range founders {
			add(0)
		}
		for taken := 0; ; taken++ {
			steps := nextSteps(machines)
			if steps == nil {
				break
			}
			if taken > 2*MaxMonitors {
				t.Fatalf("no end: %+v", machines)
			}
			// Any machine whose turn comes may be the one to act.
			chosen := rapid.SampledFrom(steps).Draw(t, "step")
			index := slices.IndexFunc(machines, func(machine Machine) bool { return machine.Name == chosen.machine })
			if chosen.drop == "" {
				add(index)
			} else {
				machines[index].Monitors = slices.DeleteFunc(machines[index].Monitors, func(name string) bool { return name == chosen.drop })
			}
		}
		var counts []int
		for _, machine := range machines {
			if len(machine.Monitors) > 0 {
				counts = append(counts, len(machine.Monitors))
			}
			if machine.Up == 0 && machine.Monitors != nil {
				t.Fatalf("a client has a monitor: %+v", machines)
			}
		}
		slices.Sort(counts)
		if want := [][]int{{founders}, {1, 2}, {1, 1, 1}}[min(serving, 3)-1]; !slices.Equal(counts, want) {
			t.Fatalf("the machines end as %+v, want counts of %v", machines, want)
		}
	})
}
