package main

import (
	"context"
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/display"
)

func (a *app) balancerCommand() *cobra.Command {
	turn := func(on bool) action {
		return func(ctx context.Context, _ []string) error {
			return a.change(ctx, "the balancer is "+either(on, "on", "off"), func(ctx context.Context, monitors *monclient.Client) (osdmap.Epoch, error) {
				return monitors.SetConfig(ctx, osdmap.Balancer.Name, strconv.FormatBool(on))
			})
		}
	}
	return group("balancer", "See and steer how PGs are evened out across OSDs",
		leaf("status", "Show each OSD's PGs against its fair share, and what the balancer is doing", "shoal balancer status", a.showBalancer),
		leaf("on", "Even the PGs out whenever the cluster is clean; this is the default", "shoal balancer on", turn(true)),
		leaf("off", "Move no more PGs, and leave those that were moved", "shoal balancer off", turn(false)),
		leaf("reset", "Turn it off, and return every PG to where CRUSH puts it", "shoal balancer reset", func(ctx context.Context, _ []string) error {
			return a.change(ctx, "the balancer is off, and has no exceptions", func(ctx context.Context, monitors *monclient.Client) (osdmap.Epoch, error) {
				return monitors.ResetBalancer(ctx)
			})
		}))
}

func (a *app) showBalancer(ctx context.Context, _ []string) error {
	status, err := ask(ctx, a, (*monclient.Client).BalancerStatus)
	if err != nil {
		return err
	}
	return a.report(status, func() {
		a.line("The balancer is %s: %s.\nExceptions to CRUSH: %d\n", either(status.Active, "on", "off"), status.State, status.Exceptions)
		table := display.NewTable(a.out, "OSD", "PGS", "FAIR SHARE", "BALANCED")
		for _, osd := range status.OSDs {
			table.Row(osd.ID, osd.PGs, fmt.Sprintf("%.1f", osd.Fair), either(osd.Balanced, "yes", "no"))
		}
		table.End()
	})
}
