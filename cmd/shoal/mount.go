package main

import (
	"context"
	"fmt"
	"log/slog"
	"os"

	"github.com/spf13/cobra"

	"shoal/cmd/shoal/internal/display"
	"shoal/cmd/shoal/internal/node"
	"shoal/cmd/shoal/internal/supervisor"
	"shoal/fs/mount"
)

func addMountFlags(command *cobra.Command, options *mount.Options) {
	command.Flags().StringVar(&options.Pool, "pool", "", "show only this `POOL`, as the root of the mount")
	command.Flags().BoolVar(&options.ReadOnly, "read-only", false, "refuse every change")
	command.Flags().BoolVar(&options.NoExec, "noexec", false, "do not let programs on the mount be run")
	command.Flags().StringVar(&options.Source, "source", "", "show `NAME` as the device in the table of mounts")
	command.Flags().Lookup("source").Hidden = true
}

func (a *app) mountCommand() *cobra.Command {
	var options mount.Options
	var detach bool
	command := leaf("mount PATH", "Mount the cluster at another path", "shoal mount /mnt/second --detach\nshoal mount ~/photos --pool photos --read-only\nshoal mount /mnt/backup --key backup.key --detach",
		func(ctx context.Context, args []string) error {
			if detach {
				return a.mount(ctx, args[0], options, mountDetached)
			}
			return a.mount(ctx, args[0], options, mountHere)
		})
	command.Long = `Mounts the cluster at PATH, clearing a dead mount there. "shoal umount PATH" or "shoal down" ends it.`
	command.Flags().BoolVarP(&detach, "detach", "d", false, "return once the mount is usable")
	addMountFlags(command, &options)
	return command
}

// mountManner says which process serves a mount.
type mountManner int

const (
	mountHere mountManner = iota
	mountDetached
	// mountQuietly is mountDetached with no report, as mount(8) expects.
	mountQuietly
)

func (a *app) mount(ctx context.Context, path string, options mount.Options, manner mountManner) error {
	path, err := absolutePath(path)
	if err != nil {
		return err
	}
	_, withKey, err := a.keyFileConfig()
	if err != nil {
		return err
	}
	var settings *node.Settings
	if !withKey {
		if settings, err = a.dir.Running(); err != nil {
			return err
		}
		if err := a.dir.CheckMountPoint(settings, path); err != nil {
			return err
		}
	}
	if err := mount.Check(); err != nil {
		return err
	}
	ctx, stop := untilSignal(ctx)
	defer stop()
	announce := func() error {
		return a.report(fields{"mount": path}, func() { a.line("Mounted at %s.", display.Name(path)) })
	}
	if manner != mountHere {
		child := supervisor.Command{Args: []string{"run", "mount", path, "--dir", string(a.dir)}, Log: a.dir.Log(node.ExtraMountsName)}
		if withKey {
			if child, err = a.keyMountProcess(path); err != nil {
				return err
			}
		}
		child.Args = append(child.Args, "--pool="+options.Pool, fmt.Sprint("--read-only=", options.ReadOnly),
			fmt.Sprint("--noexec=", options.NoExec), "--source="+options.Source)
		if err := launchDetached(ctx, child); err != nil || manner == mountQuietly {
			return err
		}
		return announce()
	}
	a.dir.ShareCores()
	options.Level = new(slog.LevelVar)
	options.Level.Set(slog.LevelWarn)
	options.Logger = slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: options.Level}))
	options.Ready = func() {
		// A failed write is remembered by a.out, and reported at the end.
		_, _ = announce(), a.out.Flush()
		note("Ctrl-C unmounts.")
	}
	if withKey {
		return a.serveWithKey(ctx, path, options)
	}
	return a.dir.ServeMount(ctx, settings, path, options)
}

func (a *app) umountCommand() *cobra.Command {
	command := leaf("umount PATH", "Flush and end a mount, or clear a dead one", "shoal umount /mnt/second", func(_ context.Context, args []string) error {
		path, err := absolutePath(args[0])
		if err != nil {
			return err
		}
		return conclude(a.dir.Unmount(path), nil)
	})
	command.Aliases = []string{"unmount"}
	return command
}
