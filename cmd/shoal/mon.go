package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"shoal/cluster/monclient"
	"shoal/cmd/shoal/internal/display"
	"shoal/cmd/shoal/internal/node"
	"shoal/cmd/shoal/internal/supervisor"
	"shoal/monitor"
)

// votePatience bounds the wait for a new monitor to catch up.
const votePatience = 30 * time.Second

func (a *app) monCommand() *cobra.Command {
	add := leaf("add", "Run a monitor on this machine", "shoal mon add", a.addMonitor)
	add.Long = `Monitors grow to three on separate machines by themselves. This is for more than that, or to choose the machine.
To move a monitor, add one on the new machine and then remove the old.`
	remove := leaf("remove NAME", "Remove a monitor, running or dead, from any machine", "shoal mon remove mon.b", a.removeMonitor)
	remove.Long = `If fewer than three are left, a machine with a running disk makes another. One whose working monitor
was removed does not, until "shoal mon add" is run there.`
	remove.Aliases = []string{"rm"}
	recovery := leaf("recover [NAME]", "Restore a quorum from this machine's monitor, when the others are lost for good", "shoal mon recover", a.recoverMonitor)
	recovery.Long = `Makes a surviving monitor the only one, after bringing it up to date from the OSDs. Start every machine that
you still have first, and run this on one of them only. It refuses while there is a quorum.`
	return group("mon", "Show, add, remove and recover monitors",
		leaf("stat", "List the monitors and their state", "shoal mon stat -f json", a.statMonitors), add, a.destructive(remove), a.destructive(recovery))
}

func (a *app) statMonitors(ctx context.Context, _ []string) error {
	stats, err := ask(ctx, a, (*monclient.Client).MonitorStats)
	if err != nil {
		return err
	}
	leader, quorum := "", []string{}
	for _, stat := range stats {
		if stat.State == "leader" {
			leader = stat.Name
		}
		if stat.InQuorum {
			quorum = append(quorum, stat.Name)
		}
	}
	return a.report(fields{"num_mons": len(stats), "leader": leader, "quorum_names": quorum, "mons": stats}, func() {
		table := display.NewTable(a.out, "NAME", "STATE", "MACHINE", "ADDR")
		defer table.End()
		for _, stat := range stats {
			table.Row("mon."+stat.Name, stat.State, cmp.Or(stat.Machine, "-"), stat.Addr)
		}
	})
}

func (a *app) addMonitor(ctx context.Context, _ []string) error {
	reply, err := a.dir.Ask(ctx, node.AddMonitor, "")
	if err := conclude(reply, err); err != nil {
		return err
	}
	monitors, err := a.dialMonitors()
	if err != nil {
		return err
	}
	defer monitors.Close()
	ctx, cancel := context.WithTimeout(ctx, votePatience)
	defer cancel()
	for daemon := reply.Daemons[0]; ; pause(ctx, maxPollInterval/4) {
		stats, _ := monitors.MonitorStats(ctx)
		if index := slices.IndexFunc(stats, func(stat monclient.MonitorStat) bool { return "mon."+stat.Name == daemon.Name && stat.Voter }); index >= 0 {
			return a.report(stats[index], func() { a.line("%s is in the quorum, at %s", daemon.Name, stats[index].Addr) })
		}
		if ctx.Err() != nil {
			return fmt.Errorf("%s runs, but has no vote yet: check that the other monitors can reach %s, and see `shoal mon stat`", daemon.Name, daemon.Addr)
		}
	}
}

func (a *app) removeMonitor(ctx context.Context, args []string) error {
	name := strings.TrimPrefix(args[0], "mon.")
	monitors, err := a.dialMonitors()
	if err != nil {
		return err
	}
	defer monitors.Close()
	ctx, cancel := context.WithTimeout(ctx, votePatience)
	defer cancel()
	// Its machine must have seen it working, to take the removal for a wish.
	a.followCluster(ctx)
	epoch, err := monitors.RemoveMonitor(ctx, name)
	if err != nil {
		return err
	}
	a.followCluster(ctx)
	return a.changed(epoch, "mon.%s is removed", name)
}

func (a *app) recoverMonitor(ctx context.Context, args []string) error {
	ctx, stop := untilSignal(ctx)
	defer stop()
	settings, err := a.dir.Running()
	if errors.Is(err, node.ErrNotRunning) {
		return fmt.Errorf("%w --detach first, even without a quorum, since its OSDs may have the newest maps", err)
	} else if err != nil {
		return err
	}
	survivor, err := chooseSurvivor(settings, a.glanceAtDaemons(ctx), args)
	if err != nil {
		return err
	}
	// Stopping a member of a quorum might end it.
	glance, cancel := context.WithTimeout(ctx, 2*node.GlancePatience)
	defer cancel()
	if _, err := a.currentMap(glance); err == nil {
		return errors.New("the monitors have a quorum, so there is nothing to recover: remove a dead one with `shoal mon remove NAME`")
	}
	config, err := a.dir.MonitorConfig(settings, survivor, slog.New(slog.DiscardHandler))
	if err != nil {
		return err
	}
	name := "mon." + survivor.Name
	if _, err := a.dir.Ask(ctx, node.Stop, name); err != nil {
		return err
	}
	plan, err := monitor.Recover(ctx, config, a.confirmRecovery)
	if err := errors.Join(err, conclude(a.dir.Ask(context.WithoutCancel(ctx), node.Start, name))); err != nil {
		return err
	}
	current, err := a.currentMap(ctx)
	if err != nil {
		return err
	}
	a.followCluster(ctx)
	return a.report(fields{"survivor": plan.Survivor, "dropped": orEmpty(plan.Dropped), "epoch": current.Epoch}, func() {
		a.line("%s is the quorum now (epoch %d), and monitors grow again on the machines that run.", name, current.Epoch)
		a.line("Remove the machines that are gone with `shoal node remove NAME`.")
	})
}

func (a *app) confirmRecovery(plan monitor.Recovery) error {
	warning := fmt.Sprintf("this drops the monitors %s for good, and goes on from epoch %d", strings.Join(plan.Dropped, ", "), max(plan.Had, plan.Adopted))
	if len(plan.Silent) > 0 {
		warning += fmt.Sprintf("; the OSDs %s did not answer, and may have seen later ones", osdList(plan.Silent))
	}
	return a.confirm("%s", warning)
}

// chooseSurvivor takes the monitor that was named, or else one of this machine's that runs, or else its only one.
func chooseSurvivor(settings *node.Settings, daemons []supervisor.Status, args []string) (node.Monitor, error) {
	for _, member := range settings.Monitors {
		runs := slices.ContainsFunc(daemons, func(daemon supervisor.Status) bool {
			return daemon.Name == "mon."+member.Name && daemon.State == supervisor.Running
		})
		if len(args) > 0 && strings.TrimPrefix(args[0], "mon.") == member.Name || len(args) == 0 && (runs || len(settings.Monitors) == 1) {
			return member, nil
		}
	}
	if len(args) > 0 {
		return node.Monitor{}, fmt.Errorf("this machine has no monitor %q: `shoal daemon ls` lists those that it has", args[0])
	}
	return node.Monitor{}, errors.New("no monitor runs on this machine: run this on a machine whose monitor survives, or name a stopped one")
}
