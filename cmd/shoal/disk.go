package main

import (
	"context"

	"github.com/spf13/cobra"

	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/display"
	"shoal/cmd/shoal/internal/node"
)

func (a *app) diskCommand() *cobra.Command {
	return group("disk", "Add disks to this machine",
		leaf("add PATH", "Make an empty directory an OSD; data then moves onto it", "shoal disk add /srv/disk5\nshoal wait clean", a.addDisk))
}

func (a *app) addDisk(ctx context.Context, args []string) error {
	path, err := absolutePath(args[0])
	if err != nil {
		return err
	}
	reply, err := a.dir.Ask(ctx, node.AddDisk, path)
	if err := conclude(reply, err); err != nil {
		return err
	}
	id, err := osdmap.ParseOSDID(reply.Daemons[0].Name)
	if err != nil {
		return err
	}
	return a.report(fields{"osd": id, "name": id.String(), "path": path}, func() {
		a.line("%s added at %s; `shoal wait clean` follows the data onto it", id, display.Name(path))
	})
}
