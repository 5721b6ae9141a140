package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"shoal/cmd/shoal/internal/display"
	"shoal/cmd/shoal/internal/units"
	"shoal/fs"
	"shoal/fs/volume"
)

func (a *app) volumeSnapCommand() *cobra.Command {
	command := group("snap", "Keep a volume as it is now, and go back to that",
		a.snapshotLeaf("create", "Take a snapshot; the volume may be in use", "took", a.createVolumeSnapshot),
		leaf("ls POOL/NAME", "List a volume's snapshots", "shoal volume snap ls data/vm1", a.listVolumeSnapshots),
		a.destructive(a.snapshotLeaf("rm", "Remove a snapshot", "removed", a.removeVolumeSnapshot)),
		a.destructive(a.snapshotLeaf("rollback", "Put a volume that is not in use back as it was", "rolled back to", a.rollVolumeBack)))
	command.Long = `A snapshot is written POOL/NAME@SNAPSHOT, or as two arguments. The NBD server exports it under that name, read-only.`
	return command
}

// snapshotLeaf returns a command that does something with one snapshot.
func (a *app) snapshotLeaf(verb, short, done string, work func(context.Context, *fs.FS, volume.Volume, string) error) *cobra.Command {
	return leaf(verb+" POOL/NAME[@SNAPSHOT] [SNAPSHOT]", short, "shoal volume snap "+verb+" data/vm1@monday", func(ctx context.Context, args []string) error {
		if at := strings.LastIndexByte(args[0], '@'); len(args) == 1 && at >= 0 {
			args = []string{args[0][:at], args[0][at+1:]}
		}
		if len(args) < 2 || args[1] == "" {
			return usagef("the snapshot's name is missing: write POOL/NAME@SNAPSHOT")
		}
		name, snapshot := args[0], args[1]
		if strings.ContainsAny(snapshot, "@/") {
			return usagef("a snapshot cannot be named %q: leave out @ and /", snapshot)
		}
		return a.withVolume(ctx, name, false, func(ctx context.Context, files *fs.FS, v volume.Volume) error {
			if err := work(ctx, files, v, snapshot); errors.Is(err, fs.ErrNoFileSnapshot) {
				return fmt.Errorf("%q has no snapshot %q: `shoal volume snap ls %s` lists those that it has", name, snapshot, display.Word(name))
			} else if err != nil {
				return err
			}
			value := withBytes(withBytes(fields{}, "name", name), "snapshot", snapshot)
			return a.report(value, func() { a.line("%s snapshot %s", done, display.Name(name+"@"+snapshot)) })
		})
	})
}

func (a *app) createVolumeSnapshot(ctx context.Context, files *fs.FS, v volume.Volume, name string) error {
	if err := a.syncDevice(v.Name); err != nil {
		return err
	}
	if _, err := files.CreateFileSnapshot(ctx, v.ID, name); err != nil {
		return fmt.Errorf("cannot take the snapshot %q of %q: %w", name, v.Name, err)
	}
	return nil
}

func (a *app) removeVolumeSnapshot(ctx context.Context, files *fs.FS, v volume.Volume, name string) error {
	if err := a.confirmOnTerminal("this destroys the snapshot %q of %q", name, v.Name); err != nil {
		return err
	}
	return files.RemoveFileSnapshot(ctx, v.ID, name)
}

func (a *app) rollVolumeBack(ctx context.Context, files *fs.FS, v volume.Volume, name string) error {
	snapshots, err := files.FileSnapshots(ctx, v.ID)
	if err == nil && !slices.ContainsFunc(snapshots, func(s fs.FileSnapshot) bool { return s.Name == name }) {
		err = fs.ErrNoFileSnapshot
	}
	if err == nil {
		err = a.checkDetached(v.Name)
	}
	if err == nil {
		err = a.confirm("this destroys all that was written to %q since the snapshot %q", v.Name, name)
	}
	if err != nil {
		return err
	}
	return v.Rollback(ctx, name, noteWaitForHolder)
}

func (a *app) listVolumeSnapshots(ctx context.Context, args []string) error {
	return a.withVolume(ctx, args[0], true, func(ctx context.Context, files *fs.FS, v volume.Volume) error {
		snapshots, err := files.FileSnapshots(ctx, v.ID)
		if err != nil {
			return err
		}
		values := []fields{}
		for _, s := range snapshots {
			values = append(values, withBytes(fields{"id": s.ID, "size": s.Size, "created": s.Created.UTC()}, "name", s.Name))
		}
		return a.report(values, func() {
			table := display.NewTable(a.out, "ID", "NAME", "SIZE", "CREATED")
			for _, s := range snapshots {
				table.Row(s.ID, display.Name(s.Name), units.Size(s.Size), s.Created.Format(time.DateTime))
			}
			table.End()
		})
	})
}
