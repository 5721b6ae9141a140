package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/display"
)

// atSnapshot lets a command that only reads take --snap.
func (o *objectCommands) atSnapshot(command *cobra.Command) *cobra.Command {
	command.Flags().StringVar(&o.snap, "snap", "", "read from this `SNAPSHOT` of the pool: a name, or else an id")
	// An empty variable in a script must not pass for the present.
	command.PreRunE = func(command *cobra.Command, _ []string) error {
		if command.Flags().Changed("snap") && o.snap == "" {
			return usagef("--snap needs the name of a snapshot")
		}
		return nil
	}
	return command
}

func findSnapshot(t target, name string) (osdmap.SnapID, error) {
	snapshot, found := t.cluster.Map().SnapshotNamed(t.pool.ID(), name)
	if id, err := strconv.ParseUint(name, 10, 64); !found && err == nil {
		snapshot, found = t.cluster.Map().Snapshot(t.pool.ID(), osdmap.SnapID(id))
	}
	if !found {
		return 0, fmt.Errorf("there is no snapshot %q of the pool %q: `shoal osd pool lssnap %s` lists them", name, t.poolName, display.Word(t.poolName))
	}
	return snapshot.ID, nil
}

func (o *objectCommands) rollbackCommand() *cobra.Command {
	command := leaf("rollback POOL NAME SNAPSHOT", "Make an object what it was in a snapshot", "shoal object rollback data report monday", o.on(o.rollback))
	command.Long = "Restores data, attributes and omap at once, without copying. An object that has been removed comes back;\none that the snapshot lacks is left alone."
	return o.destructive(command)
}

func (o *objectCommands) rollback(ctx context.Context, t target, args []string) error {
	id, err := findSnapshot(t, args[0])
	if err != nil {
		return err
	}
	if _, err := t.pool.AtSnapshot(id).Do(ctx, t.name, object.NewOp().Stat()); errors.Is(err, object.ErrNotFound) {
		t.snap = args[0]
		return notFound(t)
	} else if err != nil {
		return err
	}
	if err := o.confirmOnTerminal("%q in the pool %q will lose every change since snapshot %q", t.name.Name, t.poolName, args[0]); err != nil {
		return err
	}
	result, err := t.do(ctx, object.NewOp().Rollback(uint64(id)))
	if err != nil {
		return err
	}
	value := fields{"pool": t.poolName, "snapid": id, "size": result.Size, "version": result.Version.String()}
	return o.report(withBytes(value, "name", t.name.Name), func() {
		o.line("%s/%s rolled back to snapshot %s", display.Name(t.poolName), display.Name(t.name.Name), display.Name(args[0]))
	})
}
