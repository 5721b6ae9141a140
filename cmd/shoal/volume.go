package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"shoal/cmd/shoal/internal/display"
	"shoal/cmd/shoal/internal/units"
	"shoal/fs"
	"shoal/fs/volume"
)

func (a *app) volumeCommand() *cobra.Command {
	command := group("volume", "Use files as disks",
		leaf("create POOL/NAME SIZE", "Make a volume, which takes space only as it is written", "shoal volume create data/vm1 20G", a.createVolume),
		leaf("ls [POOL[/DIR]]", "List the volumes at the top of each pool, or in one directory", "shoal volume ls\nshoal volume ls data/vms", a.listVolumes),
		a.destructive(leaf("resize POOL/NAME SIZE", "Grow a volume, or shrink one that is not in use", "shoal volume resize data/vm1 40G", a.resizeVolume)),
		a.destructive(leaf("rm POOL/NAME", "Remove a volume that is not in use, with its snapshots", "shoal volume rm data/vm1", a.removeVolume)),
		a.attachCommand(), a.detachCommand(), a.volumeSnapCommand(), a.tlsFilesCommand())
	command.Long = `A volume is a sparse file: any file on the mount is one, named POOL/PATH.
"shoal volume attach" makes it a block device of this machine, and "shoal up --nbd ADDR" serves it to others.`
	return command
}

// withFiles runs work on the cluster's files, and returns once what it changed is durable.
func (a *app) withFiles(ctx context.Context, readOnly bool, work func(context.Context, *fs.FS) error) error {
	cluster, err := a.connect(ctx)
	if err != nil {
		return err
	}
	defer cluster.Close()
	ctx, stop := untilSignal(ctx)
	defer stop()
	files := fs.New(cluster, fs.Options{Gateway: true, ReadOnly: readOnly, Logger: slog.New(slog.DiscardHandler)})
	err = work(ctx, files)
	if errors.Is(err, fs.ErrNotFound) {
		err = fmt.Errorf("%w; `shoal volume ls` lists the volumes", err)
	}
	return errors.Join(err, files.Close(ctx))
}

// withVolume is withFiles for one volume.
func (a *app) withVolume(ctx context.Context, name string, readOnly bool, work func(context.Context, *fs.FS, volume.Volume) error) error {
	return a.withFiles(ctx, readOnly, func(ctx context.Context, files *fs.FS) error {
		v, err := volume.Find(ctx, files, name)
		if err != nil {
			return err
		}
		if v.Snapshot != "" {
			return fmt.Errorf("%q is a snapshot, which is read over NBD and managed with `shoal volume snap`: name the volume itself", name)
		}
		return work(ctx, files.For(v.ID), v)
	})
}

func volumeSize(text string) (int64, error) {
	var size units.Size
	if err := size.Set(text); err != nil {
		return 0, usagef("%q is no size: %w", text, err)
	}
	if size == 0 || size > fs.MaxFileSize {
		return 0, usagef("a volume cannot have %s: its size is from 1 byte to %s", size, units.Size(fs.MaxFileSize))
	}
	return int64(size), nil
}

func noteWaitForHolder() {
	note("The volume is in use. Waiting up to %s, in case its holder has died.", volume.LockPatience)
}

func (a *app) reportVolume(name string, size int64, done string) error {
	return a.report(withBytes(fields{"size": size}, "name", name), func() { a.line("%s %s (%s)", done, display.Name(name), units.Size(size)) })
}

func (a *app) createVolume(ctx context.Context, args []string) error {
	size, err := volumeSize(args[1])
	if err != nil {
		return err
	}
	return a.withFiles(ctx, false, func(ctx context.Context, files *fs.FS) error {
		if _, err := volume.Create(ctx, files, args[0], size, uint32(os.Getuid()), uint32(os.Getgid())); err != nil {
			return err
		}
		return a.reportVolume(args[0], size, "created")
	})
}

func (a *app) listVolumes(ctx context.Context, dirs []string) error {
	return a.withFiles(ctx, true, func(ctx context.Context, files *fs.FS) (err error) {
		if len(dirs) == 0 {
			if dirs, err = volume.Pools(ctx, files); err != nil {
				return err
			}
		}
		var volumes []volume.Volume
		devices, values := a.attachedVolumes(), []fields{}
		for _, dir := range dirs {
			for v, err := range volume.List(ctx, files, strings.TrimSuffix(dir, "/")) {
				if err != nil {
					return fmt.Errorf("cannot list %q: %w", dir, err)
				}
				volumes = append(volumes, v)
				values = append(values, withBytes(fields{"size": v.Size, "used": v.Allocated, "device": devices[v.Name].Path}, "name", v.Name))
			}
		}
		return a.report(values, func() {
			table := display.NewTable(a.out, "NAME", "SIZE", "USED", "DEVICE")
			for _, v := range volumes {
				table.Row(display.Name(v.Name), units.Size(v.Size), units.Size(v.Allocated), devices[v.Name].Path)
			}
			table.End()
		})
	})
}

func (a *app) resizeVolume(ctx context.Context, args []string) error {
	size, err := volumeSize(args[1])
	if err != nil {
		return err
	}
	return a.withVolume(ctx, args[0], false, func(ctx context.Context, _ *fs.FS, v volume.Volume) (err error) {
		if size >= v.Size {
			err = v.Grow(ctx, size)
		} else if err = a.confirm("shrinking %q destroys its last %s", v.Name, units.Size(v.Size-size)); err == nil {
			err = v.Shrink(ctx, size, noteWaitForHolder)
		}
		if err == nil {
			err = a.resizeDevice(v.Name, size)
		}
		if err != nil {
			return err
		}
		return a.reportVolume(v.Name, size, "resized")
	})
}

func (a *app) removeVolume(ctx context.Context, args []string) error {
	return a.withVolume(ctx, args[0], false, func(ctx context.Context, _ *fs.FS, v volume.Volume) error {
		if err := a.checkDetached(v.Name); err != nil {
			return err
		}
		if err := a.confirm("this destroys the volume %q and its snapshots", v.Name); err != nil {
			return err
		}
		if err := v.Remove(ctx, noteWaitForHolder); err != nil {
			return err
		}
		return a.reportVolume(v.Name, v.Size, "removed")
	})
}
