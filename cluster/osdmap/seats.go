package osdmap

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"regexp"
	"slices"

	"shoal/cluster/auth"
)

// MaxMonitors limits the monitors of a cluster.
const MaxMonitors = 15

// A recovery skips this many ids, since epochs that it could not find may have issued them.
const (
	lostPoolIDs    = 1 << 12
	lostSessionIDs = 1 << 32
)

var monitorName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]{0,49}$`)

// CheckMonitors says what is wrong with a list of monitors.
func CheckMonitors(monitors []Monitor) error {
	if len(monitors) > MaxMonitors {
		return fmt.Errorf("a cluster has at most %d monitors, not %d", MaxMonitors, len(monitors))
	}
	names, addresses := map[string]bool{}, map[string]bool{}
	for _, monitor := range monitors {
		if !monitorName.MatchString(monitor.Name) {
			return fmt.Errorf("%.80q cannot name a monitor: use up to 50 letters, digits, - and _, with no \"mon.\" in front", monitor.Name)
		}
		for _, address := range []string{monitor.Addr, monitor.Gossip} {
			if _, port, err := net.SplitHostPort(address); err != nil || port == "0" || port == "" || len(address) > 128 {
				return fmt.Errorf("mon.%s cannot listen on %.140q: it needs an address with a fixed port", monitor.Name, address)
			}
			if addresses[address] {
				return fmt.Errorf("the address %s is given twice", address)
			}
			addresses[address] = true
		}
		if names[monitor.Name] {
			return fmt.Errorf("two monitors are named %q", monitor.Name)
		}
		names[monitor.Name] = true
	}
	return nil
}

// Seat returns a monitor's place in the quorum.
func (m *Map) Seat(name string) (Seat, bool) {
	if seat, found := find(m.access().Seats, func(seat Seat) bool { return seat.Name == name }); found {
		return seat, true
	}
	if slices.ContainsFunc(m.Monitors, func(monitor Monitor) bool { return monitor.Name == name }) {
		return Seat{Name: name, Machine: auth.FirstMachine, State: Voting}, true
	}
	return Seat{}, false
}

// MonitorsOf returns the names of a machine's monitors.
func (m *Map) MonitorsOf(machine auth.KeyID) (names []string) {
	for _, monitor := range m.Monitors {
		if seat, _ := m.Seat(monitor.Name); seat.Machine == machine {
			names = append(names, monitor.Name)
		}
	}
	return names
}

// RetiredMonitors returns the names of the monitors that have been removed.
func (m *Map) RetiredMonitors() []string { return m.access().Retired }

// MonitorRetired reports whether a monitor of this name has been removed.
func (m *Map) MonitorRetired(name string) bool { return slices.Contains(m.access().Retired, name) }

// displaced also covers a monitor that was added in epochs which a recovery lost.
func (m *Map) displaced(name string, era uint32) bool {
	return m.MonitorRetired(name) || era < m.Era() && name != m.Access.Recoveries[m.Era()-1].Survivor
}

// NextMonitorName returns the first of a, b, ..., z, aa, ab, ... that no monitor has had.
func (m *Map) NextMonitorName() string {
	for number := 1; ; number++ {
		name := ""
		for rest := number; rest > 0; rest = (rest - 1) / 26 {
			name = string(rune('a'+(rest-1)%26)) + name
		}
		if _, seated := m.Seat(name); !seated && !m.MonitorRetired(name) {
			return name
		}
	}
}

// Recoveries returns the times that the monitors were recovered from one survivor, oldest first.
func (m *Map) Recoveries() []Recovery { return m.access().Recoveries }

// Era counts the Recoveries. Nothing from an earlier era may follow a map of a later one.
func (m *Map) Era() uint32 { return uint32(len(m.Recoveries())) }

// AddMonitor gives a machine's new monitor a seat with no vote. The machine may repeat this until the monitor
// has one. After that the name is refused, since an empty store under it would forget the votes that it cast.
func (d *Draft) AddMonitor(monitor Monitor, machine auth.KeyID) error {
	seat, seated := d.next.Seat(monitor.Name)
	if seated && seat.State == Joining && seat.Machine == machine {
		return d.MoveMonitors(monitor)
	}
	if seated || d.next.MonitorRetired(monitor.Name) {
		return fmt.Errorf("%w: there is or was a mon.%s, and names are not used again", ErrNameTaken, monitor.Name)
	}
	if key, _ := d.next.Key(machine); monitor.Host == "" {
		monitor.Host = key.Name
	}
	monitors := append(slices.Clone(d.next.Monitors), monitor)
	if err := cmp.Or(CheckMonitors(monitors), CheckKeyName(monitor.Host)); err != nil {
		return err
	}
	d.next.Monitors = monitors
	d.setSeat(Seat{Name: monitor.Name, Machine: machine, State: Joining})
	d.note("mon.%s added at %s", monitor.Name, monitor.Addr)
	return nil
}

func (d *Draft) setSeat(seat Seat) {
	access := d.editAccess()
	access.Seats = append(slices.DeleteFunc(access.Seats, func(other Seat) bool { return other.Name == seat.Name }), seat)
}

// MoveMonitors records new addresses, and skips names that are not in the map. A monitor may take the address
// of one that is dead or has yet to move.
func (d *Draft) MoveMonitors(moved ...Monitor) error {
	for _, monitor := range moved {
		if err := CheckMonitors([]Monitor{monitor}); err != nil {
			return err
		}
	}
	for _, monitor := range moved {
		index := slices.IndexFunc(d.next.Monitors, func(other Monitor) bool { return other.Name == monitor.Name })
		if index < 0 {
			continue
		}
		if monitor.Host = d.next.Monitors[index].Host; d.next.Monitors[index] != monitor {
			d.next.Monitors = slices.Clone(d.next.Monitors)
			d.next.Monitors[index] = monitor
			d.note("mon.%s moved to %s", monitor.Name, monitor.Addr)
		}
	}
	return nil
}

// PromoteMonitor records that a joining monitor has its vote.
func (d *Draft) PromoteMonitor(name string) {
	if seat, _ := d.next.Seat(name); seat.State == Joining {
		seat.State = Voting
		d.setSeat(seat)
		d.note("mon.%s has caught up, and votes", name)
	}
}

// DismissMonitor begins a monitor's removal. It stays in the map until Raft has let it go.
func (d *Draft) DismissMonitor(name string) error {
	seat, seated := d.next.Seat(name)
	if !seated {
		return fmt.Errorf("there is no monitor %.80q: `shoal mon stat` lists them", name)
	}
	if seat.State == Leaving {
		return nil
	}
	if !slices.ContainsFunc(d.next.Monitors, func(other Monitor) bool {
		otherSeat, _ := d.next.Seat(other.Name)
		return other.Name != name && otherSeat.State == Voting
	}) {
		return errors.New("the last monitor cannot be removed: add another first with `shoal mon add`")
	}
	seat.State = Leaving
	d.setSeat(seat)
	d.note("mon.%s is leaving", name)
	return nil
}

// RetireMonitor takes a monitor out of the map for good.
func (d *Draft) RetireMonitor(name string) {
	if _, seated := d.next.Seat(name); !seated {
		return
	}
	d.next.Monitors = slices.DeleteFunc(slices.Clone(d.next.Monitors), func(monitor Monitor) bool { return monitor.Name == name })
	access := d.editAccess()
	access.Seats = slices.DeleteFunc(access.Seats, func(seat Seat) bool { return seat.Name == name })
	access.Retired = append(access.Retired, name)
	d.note("mon.%s removed", name)
}

// Recover starts an era in which one monitor, of a machine, is the only one. Tokens go, because a lost epoch
// may have used them.
func (d *Draft) Recover(survivor Monitor, machine auth.KeyID) error {
	if _, seated := d.next.Seat(survivor.Name); !seated {
		return fmt.Errorf("mon.%s is not a monitor in epoch %d, the newest: recover from one that is", survivor.Name, d.base.Epoch)
	}
	if err := d.MoveMonitors(survivor); err != nil {
		return err
	}
	for _, other := range d.next.Monitors {
		if other.Name != survivor.Name {
			d.RetireMonitor(other.Name)
		}
	}
	d.setSeat(Seat{Name: survivor.Name, Machine: machine, State: Voting})
	access := d.editAccess()
	access.Tokens, access.Recoveries = nil, append(access.Recoveries, Recovery{Epoch: d.next.Epoch, Survivor: survivor.Name})
	d.next.LastPool += lostPoolIDs
	d.next.LastSession += lostSessionIDs
	d.note("the monitors were recovered from mon.%s", survivor.Name)
	return nil
}
