package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"shoal/cluster/auth"
	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/display"
	"shoal/cmd/shoal/internal/node"
)

func (a *app) nodeCommand() *cobra.Command {
	var leaving departure
	remove := leaf("remove NAME", "Move the data off a machine, and then remove it", "shoal node remove attic", func(ctx context.Context, args []string) error {
		return a.depart(ctx, leaving, func(ctx context.Context, d *drain) error { return a.removeNode(ctx, d, args[0]) })
	})
	remove.Long = `Removes a machine's disks as "shoal disk remove" does, then its monitors, and then revokes its credentials.
It works from any machine, and does not need the one that goes. It can be interrupted and run again.`
	remove.Aliases = []string{"rm"}
	return group("node", "List and remove machines", leaf("ls", "List the machines", "shoal node ls -f json", a.listNodes), leaving.register(a, remove))
}

// nodeReport is one machine in `node ls`.
type nodeReport struct {
	Name string `json:"name"`
	// State is up, partial or down by its daemons, and client if it has none.
	State    string         `json:"state"`
	Addr     string         `json:"addr"`
	OSDs     []osdmap.OSDID `json:"osds"`
	UpOSDs   int            `json:"num_up_osds"`
	Monitors []string       `json:"mons"`
	Local    bool           `json:"local"`
}

func reportNode(machine node.Machine, current *osdmap.Map, status *monclient.Status) nodeReport {
	report := nodeReport{Name: machine.Name, OSDs: orEmpty(machine.OSDs), UpOSDs: machine.Up, Monitors: orEmpty(machine.Monitors)}
	running := machine.Up
	see := func(addr string, up bool) {
		if host, _, err := net.SplitHostPort(addr); err == nil && (up || report.Addr == "") {
			report.Addr = host
		}
	}
	for _, id := range machine.OSDs {
		see(current.OSD(id).Addr, current.IsUp(id))
	}
	for _, monitor := range status.Monitors {
		if slices.Contains(machine.Monitors, monitor.Name) {
			if see(monitor.Addr, monitor.InQuorum); monitor.InQuorum {
				running++
			}
		}
	}
	switch daemons := len(machine.OSDs) + len(machine.Monitors); {
	case daemons == 0:
		report.State = "client"
	case running == daemons:
		report.State = "up"
	case running == 0:
		report.State = "down"
	default:
		report.State = "partial"
	}
	return report
}

func (a *app) listNodes(ctx context.Context, _ []string) error {
	return a.withMonitors(ctx, func(ctx context.Context, monitors *monclient.Client) error {
		current, err := monitors.Map(ctx)
		if err != nil {
			return err
		}
		status, err := monitors.Status(ctx)
		if err != nil {
			return err
		}
		reports := []nodeReport{}
		own, _ := a.dir.Load()
		for _, machine := range node.Machines(current) {
			report := reportNode(machine, current, status)
			report.Local = own != nil && own.Cluster == current.Cluster && own.Name == machine.Name
			reports = append(reports, report)
		}
		return a.report(reports, func() {
			table := display.NewTable(a.out, "NAME", "STATE", "ADDR", "MONITORS", "OSDS", "")
			defer table.End()
			for _, r := range reports {
				table.Row(display.Name(r.Name), r.State, cmp.Or(r.Addr, "-"), cmp.Or(strings.Join(r.Monitors, ","), "-"), osdList(r.OSDs),
					map[bool]string{true: "(this machine)"}[r.Local])
			}
		})
	})
}

func findMachine(current *osdmap.Map, name string) (node.Machine, error) {
	var names []string
	for _, machine := range node.Machines(current) {
		if machine.Name == name {
			return machine, nil
		}
		names = append(names, machine.Name)
	}
	return node.Machine{}, fmt.Errorf("there is no machine %q: the machines are %s", name, strings.Join(names, ", "))
}

func (a *app) removeNode(ctx context.Context, d *drain, name string) error {
	machine, err := findMachine(d.current, name)
	if err != nil {
		return err
	}
	if len(machine.Monitors) == len(d.current.Monitors) {
		return fmt.Errorf("%s has every monitor: run `shoal mon add` on another machine first", name)
	}
	// A running machine's disks go before its monitors, since a machine with none takes no new one. A dead
	// machine's monitors do not wait for the rebuild, during which the quorum would have no margin.
	err = d.removeOSDs(ctx, name, machine.OSDs, func() error {
		if machine.Up > 0 {
			return nil
		}
		return d.removeMonitorsOf(ctx, name)
	})
	if err == nil {
		err = d.removeMonitorsOf(ctx, name)
	}
	if err != nil {
		return err
	}
	if left, _ := findMachine(d.current, name); len(left.OSDs) > 0 {
		return fmt.Errorf("%s has gained %s meanwhile: run this again", name, left.OSDs[0])
	}
	// A machine that removes itself may be cut off before it hears the answer.
	own, _ := a.dir.Load()
	if _, err := d.monitors.RemoveMachine(ctx, name); err != nil && (!errors.Is(err, auth.ErrRevoked) || own == nil || own.Name != name) {
		return err
	}
	return a.report(fields{"name": name, "osds": orEmpty(machine.OSDs), "mons": orEmpty(machine.Monitors)}, func() {
		a.line("%s is removed (OSDs: %d, monitors: %d), and its credentials are revoked.", name, len(machine.OSDs), len(machine.Monitors))
	})
}

func (d *drain) removeMonitorsOf(ctx context.Context, name string) error {
	for {
		if err := d.look(ctx); err != nil {
			return err
		}
		machine, err := findMachine(d.current, name)
		if err != nil || len(machine.Monitors) == 0 {
			return err
		}
		if _, err := d.monitors.RemoveMonitor(ctx, machine.Monitors[0]); err != nil {
			return err
		}
	}
}
