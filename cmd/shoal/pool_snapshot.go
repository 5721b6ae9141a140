package main

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/display"
	"shoal/cmd/shoal/internal/node"
	"shoal/cmd/shoal/internal/units"
	"shoal/fs"
)

func (a *app) poolSnapshotCommands() []*cobra.Command {
	var timeout units.Duration
	take := leaf("mksnap POOL NAME", "Take a snapshot of a pool, to be read under POOL/.snap/NAME", "shoal osd pool mksnap data monday",
		func(ctx context.Context, args []string) error {
			return a.makePoolSnapshot(ctx, args[0], args[1], time.Duration(timeout))
		})
	take.Long = `The snapshot holds every file closed before this began, and no write issued after it returned. It takes no space
until data changes. While a PG is down, this waits as I/O does.`
	take.Flags().Var(&timeout, "timeout", "stop waiting for the OSDs after this long; 0 is never")
	return []*cobra.Command{take,
		a.destructive(leaf("rmsnap POOL SNAPSHOT", "Remove a snapshot; its space returns in the background", "shoal osd pool rmsnap data monday", a.removePoolSnapshot)),
		leaf("lssnap POOL", "List the snapshots of a pool, oldest first", "shoal osd pool lssnap data", a.listPoolSnapshots)}
}

func (a *app) makePoolSnapshot(ctx context.Context, pool, name string, timeout time.Duration) error {
	cluster, err := a.connect(ctx)
	if err != nil {
		return err
	}
	defer cluster.Close()
	found, err := findPool(cluster.Map(), pool)
	if err != nil {
		return err
	}
	// Closed files are stored already, so a failure here does not break the snapshot's promise.
	if silent, _ := fs.StoreBatches(ctx, cluster, found.ID); silent > 0 {
		note("warning: %s did not answer, so the snapshot may lack their last second of mkdir, rm or chmod", english.Plural(silent, "mount", ""))
	}
	monitors := cluster.Monitors()
	asking, cancel := context.WithTimeout(ctx, node.QuorumPatience)
	defer cancel()
	snapshot, err := monitors.BeginSnapshot(asking, pool, name)
	if err != nil {
		return err
	}
	ctx, stop := untilSignal(ctx)
	defer stop()
	if timeout > 0 {
		ctx, cancel = context.WithTimeout(ctx, timeout)
		defer cancel()
	}
	progress := display.NewProgress("waiting for the OSDs", display.Items, 0)
	err = monitors.AwaitSnapshot(ctx, snapshot, func(reason string) { progress.Set(0, 0, "the snapshot waits, because "+reason) })
	if progress.End(); err != nil && !errors.Is(err, monclient.ErrNotFound) {
		return fmt.Errorf("%w; see `shoal health detail`, or remove it with `shoal osd pool rmsnap %s %s`", err, display.Word(pool), display.Word(name))
	} else if err != nil {
		return fmt.Errorf("the pool %q has been removed, and the snapshot with it", pool)
	}
	return a.report(withBytes(fields{"epoch": snapshot.Created, "pool": pool, "snapid": snapshot.ID}, "name", name), func() {
		a.line("pool '%s' has snapshot '%s' (epoch %d)", display.Name(pool), display.Name(name), snapshot.Created)
	})
}

func (a *app) removePoolSnapshot(ctx context.Context, args []string) error {
	pool, name := args[0], args[1]
	if err := a.confirmOnTerminal("whatever only snapshot %q of pool %q holds will be deleted for good", name, pool); err != nil {
		return err
	}
	done := fmt.Sprintf("snapshot '%s' of pool '%s' removed", display.Name(name), display.Name(pool))
	return a.change(ctx, done, func(ctx context.Context, monitors *monclient.Client) (osdmap.Epoch, error) {
		return monitors.RemoveSnapshot(ctx, pool, name)
	})
}

func poolSnapshots(current *osdmap.Map, pool osdmap.PoolID) (named []osdmap.Snapshot) {
	for _, id := range current.PoolSnapIDs(pool) {
		snapshot, _ := current.Snapshot(pool, id)
		named = append(named, snapshot)
	}
	return named
}

func describePoolSnapshots(snapshots []osdmap.Snapshot) []fields {
	described := []fields{}
	for _, snapshot := range snapshots {
		described = append(described, fields{"snapid": snapshot.ID, "name": snapshot.Name, "stamp": time.Unix(0, snapshot.Taken), "epoch": snapshot.Created})
	}
	return described
}

func (a *app) listPoolSnapshots(ctx context.Context, args []string) error {
	current, err := a.currentMap(ctx)
	if err != nil {
		return err
	}
	pool, err := findPool(current, args[0])
	if err != nil {
		return err
	}
	named := poolSnapshots(current, pool.ID)
	return a.report(describePoolSnapshots(named), func() {
		table := display.NewTable(a.out, "ID", "NAME", "TAKEN")
		for _, snapshot := range named {
			table.Row(snapshot.ID, display.Name(snapshot.Name), time.Unix(0, snapshot.Taken).Format(time.DateTime))
		}
		table.End()
		if others := len(current.Snapshots(pool.ID)) - len(named); others > 0 {
			note("Snapshots of single files and volumes: %d more.", others)
		}
	})
}
