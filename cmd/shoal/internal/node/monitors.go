package node

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/supervisor"
	"shoal/monitor"
)

const (
	// turnLength is how long a machine waits for each that comes before it to take a step.
	turnLength = 5 * time.Second
	// freshlySeated is how recently a monitor must have worked for its removal to count as a wish to have none here.
	freshlySeated = 10 * time.Second
)

// growth is what a machine remembers between looks at the monitors.
type growth struct {
	// steps have been open since a time.
	steps []step
	since time.Time
	// seated holds when each of this machine's monitors was last seen in the quorum.
	seated map[string]time.Time
	// steady says that at the last look nothing was under way, and nothing was left for this machine or the
	// others to do about the last change.
	steady bool
}

// others returns the addresses of the monitors that are not this machine's.
func (s *Settings) others(monitors []osdmap.Monitor) (addrs []string) {
	for _, member := range monitors {
		if s.monitorNamed(member.Name) < 0 {
			addrs = append(addrs, member.Addr)
		}
	}
	return addrs
}

func (s *Settings) monitorNamed(name string) int {
	return slices.IndexFunc(s.Monitors, func(member Monitor) bool { return member.Name == name })
}

// growLocked takes this machine's next step, if it has one and its turn has come. Every machine works the
// steps out from the same map, so they need not agree on anything else.
func (n *node) growLocked(ctx context.Context, stats []monclient.MonitorStat) error {
	settings, g := n.settings(), &n.growth
	if g.seated == nil {
		g.seated = make(map[string]time.Time)
	}
	settled := len(stats) == len(n.seen.Monitors)
	for _, stat := range stats {
		if index := settings.monitorNamed(stat.Name); stat.Voter && stat.InQuorum && index >= 0 && !settings.Monitors[index].Pending {
			g.seated[stat.Name] = time.Now()
		}
		settled = settled && stat.Voter && stat.InQuorum
	}
	machines := Machines(n.seen)
	steps := nextSteps(machines)
	if !settled || !slices.Equal(steps, g.steps) {
		g.steps, g.since = steps, time.Now()
	}
	turn := slices.IndexFunc(steps, func(s step) bool { return s.machine == settings.Name && (s.drop != "" || !settings.NoMonitor) })
	g.steady = settled && turn < 0 && (len(steps) == 0 || len(stats) == wantedMonitors)

	switch {
	case slices.ContainsFunc(settings.Monitors, func(member Monitor) bool { return member.Pending }):
	case !settled || turn < 0 || time.Since(g.since) < time.Duration(turn)*turnLength:
		return nil
	case steps[turn].drop != "":
		n.Logger.Info("dropping a monitor, now that another machine has one", "monitor", steps[turn].drop)
		delete(g.seated, steps[turn].drop)
		_, err := n.monitors().RemoveMonitor(ctx, steps[turn].drop)
		return err
	}
	_, err := n.addMonitorLocked(ctx)
	return err
}

// addWantedMonitor adds a monitor because the operator asked.
func (n *node) addWantedMonitor(ctx context.Context) (*supervisor.Daemon, error) {
	ctx, cancel := context.WithTimeout(ctx, startPatience)
	defer cancel()
	n.mu.Lock()
	defer n.mu.Unlock()
	if err := n.prepareChangeLocked(ctx); err != nil {
		return nil, err
	}
	if err := n.forgetRemovedMonitorsLocked(); err != nil {
		return nil, err
	}
	settings, count := n.settings(), len(n.seen.Monitors)
	own := slices.DeleteFunc(slices.Clone(settings.Monitors), func(member Monitor) bool { return member.Pending })
	switch {
	case len(own) < len(settings.Monitors):
	case count >= MaxMonitors:
		return nil, fmt.Errorf("a cluster has at most %d monitors: remove one first with `shoal mon remove NAME`", MaxMonitors)
	case len(own) > 0 && len(own) < count && count >= wantedMonitors:
		return nil, fmt.Errorf("this machine has %s already, and a second would add no safety: run `shoal mon add` on a machine that has none", own[0].daemon())
	}
	if err := n.updateLocked(func(s *Settings) { s.NoMonitor = false }); err != nil {
		return nil, err
	}
	return n.addMonitorLocked(ctx)
}

// addMonitorLocked makes a monitor here and starts it, or finishes doing so. The leader gives it a vote
// once it has caught up.
func (n *node) addMonitorLocked(ctx context.Context) (*supervisor.Daemon, error) {
	if err := n.settings().checkReachable(); err != nil {
		return nil, err
	}
	index := slices.IndexFunc(n.settings().Monitors, func(member Monitor) bool { return member.Pending })
	if index < 0 {
		member, err := n.settings().placeMonitor(n.seen.NextMonitorName())
		if err != nil {
			return nil, err
		}
		index, member.Pending = len(n.settings().Monitors), true
		if err := n.updateLocked(func(s *Settings) { s.Monitors = append(s.Monitors, member) }); err != nil {
			return nil, err
		}
	}
	member := n.settings().Monitors[index]
	n.Logger.Info("adding a monitor", "monitor", member.Name, "address", member.Addr)
	seat, err := n.monitors().AddMonitor(ctx, member.entry())
	if errors.Is(err, monclient.ErrNameTaken) {
		// Another machine got there first, so this one may not be needed any more.
		return nil, errors.Join(err, n.forgetMonitorLocked(member))
	}
	if err == nil {
		err = seat.Credential.Save(n.dir.key(member.daemon()))
	}
	if err == nil {
		err = monitor.FormatJoining(n.dir.Path(member.daemon()), member.Name, seat)
	}
	if err == nil {
		err = n.updateLocked(func(s *Settings) { s.Monitors[index].Pending = false })
	}
	if err != nil {
		return nil, fmt.Errorf("cannot add %s: %w", member.daemon(), err)
	}
	return n.daemons.Add(n.monitorSpec(member))
}

// forgetRemovedMonitorsLocked goes by the map, and by the monitors' own word when there is no quorum.
func (n *node) forgetRemovedMonitorsLocked() error {
	for _, member := range n.settings().Monitors {
		daemon, err := n.daemons.Find(member.daemon())
		if (err != nil || daemon.Status().Fault != faultRemoved) && (n.seen == nil || !n.seen.MonitorRetired(member.Name)) {
			continue
		}
		n.Logger.Info("forgetting a monitor that was removed", "monitor", member.Name)
		if err := n.forgetMonitorLocked(member); err != nil {
			return err
		}
	}
	return nil
}

func (n *node) forgetMonitorLocked(member Monitor) error {
	seated, worked := n.growth.seated[member.Name]
	if daemon, err := n.daemons.Find(member.daemon()); err == nil {
		status := daemon.Status()
		worked = worked && status.State != supervisor.Stopped && (status.Failures == 0 || status.Fault == faultRemoved)
	}
	n.daemons.Remove(member.daemon())
	delete(n.growth.seated, member.Name)
	err := n.updateLocked(func(s *Settings) {
		s.Monitors = slices.DeleteFunc(s.Monitors, func(other Monitor) bool { return other.Name == member.Name })
		s.NoMonitor = s.NoMonitor || (worked && time.Since(seated) < freshlySeated)
	})
	if err != nil {
		return err
	}
	// A recovery drops monitors unasked, and their stores may have epochs that exist nowhere else.
	if !member.Pending && (n.seen == nil || n.seen.Era() > 0 || !n.seen.MonitorRetired(member.Name)) {
		return n.dir.setAsideMonitor(member)
	}
	_ = os.Remove(n.dir.key(member.daemon()))
	return os.RemoveAll(n.dir.Path(member.daemon()))
}

func (d Dir) setAsideMonitor(member Monitor) error {
	store, key := d.Path(member.daemon()), d.key(member.daemon())
	if !exists(store) {
		_ = os.Remove(key)
		return nil
	}
	aside, err := os.MkdirTemp(string(d), "removed-")
	if err != nil {
		return err
	}
	return errors.Join(os.Rename(store, filepath.Join(aside, filepath.Base(store))), os.Rename(key, filepath.Join(aside, filepath.Base(key))))
}
