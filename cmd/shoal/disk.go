package main

import (
	"context"
	"fmt"

	"github.com/spf13/cobra"

	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/display"
	"shoal/cmd/shoal/internal/node"
)

func (a *app) diskCommand() *cobra.Command {
	drill := func(verb node.Verb, name, short, done string) *cobra.Command {
		return leaf(name+" OSD", short, "shoal disk "+name+" osd.1\nshoal status", func(ctx context.Context, args []string) error {
			id, err := osdArgument(args[0])
			if err != nil {
				return err
			}
			reply, err := a.dir.Ask(ctx, verb, id.String())
			if err := conclude(reply, err); err != nil {
				return err
			}
			return a.report(reply.Daemons[0], func() { a.line(done, id, display.Name(reply.Daemons[0].Path)) })
		})
	}
	var leaving departure
	remove := leaf("remove OSD", "Move the data off a disk, and then remove it", "shoal disk remove osd.2", func(ctx context.Context, args []string) error {
		return a.removeDisk(ctx, args[0], leaving)
	})
	remove.Long = `Works from any machine, on a running disk or a dead one. It refuses if a running disk's data has nowhere
to go, or if a dead one may hold the only copy of something. It can be interrupted and run again.
Nothing on the disk is erased.`
	remove.Aliases = []string{"rm"}
	replace := leaf("replace OSD PATH", "Rebuild an OSD of this machine on an empty directory", "shoal disk replace osd.2 /srv/disk5\nshoal wait clean",
		func(ctx context.Context, args []string) error { return a.replaceDisk(ctx, args[0], args[1], leaving) })
	replace.Long = `The OSD keeps its id and is refilled from the other copies. It refuses if the old disk may hold the only
copy of something. PATH may be the old disk itself, as when its store is damaged; that is then erased.`
	return group("disk", "Add, remove and replace disks, and rehearse losing one",
		leaf("add PATH", "Make an empty directory an OSD; data then moves onto it", "shoal disk add /srv/disk5\nshoal wait clean", a.addDisk),
		leaving.register(a, remove), leaving.register(a, replace),
		drill(node.Pull, "pull", "Make every I/O on a disk of this machine fail, as a drill", "%s: the disk at %s is pulled; `shoal disk plug %[1]s` puts it back"),
		drill(node.Plug, "plug", "Put a pulled disk back", "%s: the disk at %s is back"))
}

func osdArgument(text string) (osdmap.OSDID, error) {
	id, err := osdmap.ParseOSDID(text)
	if err != nil {
		return id, usageError{err}
	}
	return id, nil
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

func (a *app) removeDisk(ctx context.Context, name string, leaving departure) error {
	id, err := osdArgument(name)
	if err != nil {
		return err
	}
	return a.depart(ctx, leaving, func(ctx context.Context, d *drain) error {
		record := d.current.OSD(id)
		if !record.Exists() && int(id) >= len(d.current.OSDs) {
			return fmt.Errorf("%s does not exist: `shoal osd tree` lists the disks", id)
		}
		if record.Exists() {
			if err := d.removeOSDs(ctx, id.String(), []osdmap.OSDID{id}, nil); err != nil {
				return err
			}
		}
		a.followCluster(ctx)
		return a.report(fields{"osd": id, "name": id.String(), "path": record.Path}, func() {
			if a.line("%s is removed.", id); record.Path != "" {
				a.line("The cluster no longer uses what is in %s.", display.Name(record.Path))
			}
		})
	})
}

// followCluster spares this machine's daemons the wait for the supervisor's next look at the map.
func (a *app) followCluster(ctx context.Context) { _, _ = a.dir.Ask(ctx, node.Follow, "") }

func (a *app) replaceDisk(ctx context.Context, name, path string, leaving departure) error {
	id, err := osdArgument(name)
	if err != nil {
		return err
	}
	if path, err = absolutePath(path); err != nil {
		return err
	}
	settings, err := a.dir.Running()
	if err != nil {
		return err
	}
	erases, err := a.dir.CheckReplacement(settings, id, path)
	if err == nil && erases {
		err = a.confirm("this erases the old store of %s in %s", id, display.Name(path))
	}
	if err != nil {
		return err
	}
	return a.depart(ctx, leaving, func(ctx context.Context, d *drain) error {
		if d.current.Cluster != settings.Cluster {
			return fmt.Errorf("the key is for another cluster than the disks in %s: leave out --key, and unset SHOAL_KEY", a.dir)
		}
		// Once the map has another disk, the old one is given up, and only erasing it can lose more.
		if disk := settings.Disks[settings.DiskOf(id)]; erases || !disk.Replaces || d.current.OSD(id).Disk != disk.ID {
			if err := d.release(ctx, id); err != nil {
				return err
			}
		}
		if err := conclude(a.dir.ReplaceDisk(ctx, id, path, erases)); err != nil {
			return err
		}
		return a.report(fields{"osd": id, "name": id.String(), "path": path}, func() {
			a.line("%s is now at %s; `shoal wait clean` follows the data onto it", id, display.Name(path))
		})
	})
}
