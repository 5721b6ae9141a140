package monitor

import (
	"fmt"
	"time"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/monitor/internal/reserve"
)

// A monitor's disk is low when less than lowBytes, and less than one of lowShares, is free.
const lowBytes, lowShares = 1 << 30, 10

func init() {
	verbs[monclient.VerbMonitorStats] = reading(func(o *office, _ request, _ time.Time) (any, error) { return o.monitorStatsLocked(), nil })
}

func (o *office) monitorStatsLocked() []monclient.MonitorStat {
	d, current := o.daemon, o.history.Map
	servers := d.member.Servers()
	var all []monclient.MonitorStat
	for _, monitor := range current.Monitors {
		seat, _ := current.Seat(monitor.Name)
		machine, _ := current.Key(seat.Machine)
		seen, _ := d.sighting(monitor.Name)
		stat := monclient.MonitorStat{
			Name: monitor.Name, Addr: monitor.Addr, Machine: machine.Name, State: "follower",
			Voter: servers[monitor.Name], InQuorum: servers[monitor.Name] && d.member.InQuorum(monitor.Name),
			Epoch: seen.Epoch, AvailBytes: seen.Free, TotalBytes: seen.Total, SkewSeconds: seen.skew.Seconds(),
		}
		switch {
		case seat.State == osdmap.Joining:
			stat.State = "joining"
		case seat.State == osdmap.Leaving:
			stat.State = "leaving"
		case monitor.Name == d.initial.Name:
			stat.State, stat.Epoch = "leader", current.Epoch
		case !stat.InQuorum:
			stat.State = "down"
		}
		all = append(all, stat)
	}
	return all
}

// checkMonitorsLocked returns the health checks of the monitors' disks and clocks that fail, by code.
func (o *office) checkMonitorsLocked() map[string]monclient.Check {
	failing := map[string]monclient.Check{}
	note := func(code, severity, what, advice, format string, args ...any) {
		check := failing[code]
		check.Severity, check.Advice = severity, advice
		check.Detail = append(check.Detail, monclient.Message{Message: fmt.Sprintf(format, args...)})
		if check.Summary.Count++; check.Summary.Count == 1 {
			check.Summary.Message = "1 monitor has " + what
		} else {
			check.Summary.Message = fmt.Sprintf("%d monitors have %s", check.Summary.Count, what)
		}
		failing[code] = check
	}
	const makeRoom = "Free some room on its file system: `shoal daemon ls` on its machine shows the path."
	for _, monitor := range o.history.Map.Monitors {
		seen, known := o.daemon.sighting(monitor.Name)
		switch {
		case !known || seen.Total == 0:
		case seen.Waiting:
			note("MON_DISK_CRIT", monclient.HealthErr, "a full disk", makeRoom, "mon.%s has spent its reserve, and waits for room", monitor.Name)
		case seen.Free < reserve.Size(seen.Total):
			note("MON_DISK_CRIT", monclient.HealthErr, "a full disk", makeRoom, "mon.%s has %d KiB free, and then only its reserve", monitor.Name, seen.Free>>10)
		case seen.Free < min(lowBytes, seen.Total/lowShares):
			note("MON_DISK_LOW", monclient.HealthWarn, "little room left", makeRoom, "mon.%s has %d MiB free", monitor.Name, seen.Free>>20)
		}
		if direction := "ahead of"; seen.skew.Abs() > o.history.Map.Duration(osdmap.ClockDrift) {
			if seen.skew < 0 {
				direction = "behind"
			}
			note("MON_CLOCK_SKEW", monclient.HealthWarn, "a clock that differs from the leader's", "Set the clocks, as with `timedatectl set-ntp true`; no data is at risk.",
				"the clock of mon.%s is %s %s that of mon.%s", monitor.Name, seen.skew.Abs().Round(time.Second), direction, o.daemon.initial.Name)
		}
	}
	return failing
}
