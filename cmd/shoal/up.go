package main

import (
	"context"
	"log/slog"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"shoal/cmd/shoal/internal/display"
	"shoal/cmd/shoal/internal/node"
	"shoal/cmd/shoal/internal/supervisor"
	"shoal/cmd/shoal/internal/units"
)

// minDiskSize leaves room for an OSD's journal segments and index.
const minDiskSize = 64 << 20

type upFlags struct {
	detach, noMount bool
	mount           string
	osds, monitors  int
	diskSize        units.Size
}

func (a *app) upCommand() *cobra.Command {
	var given upFlags
	var command *cobra.Command
	command = leaf("up", "Create or restart this machine's daemons, and mount",
		"shoal up\nshoal up --detach --mount /mnt/shoal\nshoal up --dir /tmp/trial --osds 6 --disk-size 2G",
		func(ctx context.Context, _ []string) error {
			wishes, err := given.wishes(command.Flags().Changed)
			if err != nil {
				return err
			}
			return a.up(ctx, wishes, given.detach)
		})
	command.Long = `Starts a process for each monitor, each OSD and the mount, and restarts any that dies.
In a directory with no cluster it makes a trial one on loopback, with the pool "data".
Every flag but --detach is remembered. Ctrl-C or "shoal down" stops the daemons; the data stays.`
	flags := command.Flags()
	flags.BoolVarP(&given.detach, "detach", "d", false, "return once the mount is usable, and leave the daemons running")
	flags.StringVar(&given.mount, "mount", "", "mount at `PATH` (default DIR/mnt)")
	flags.BoolVar(&given.noMount, "no-mount", false, "run without a mount; --no-mount=false brings it back")
	flags.IntVar(&given.osds, "osds", node.DefaultOSDs, "give a new cluster `N` OSDs")
	flags.IntVar(&given.monitors, "mons", node.DefaultMonitors, "give a new cluster `N` monitors")
	flags.Var(&given.diskSize, "disk-size", "count each disk as this size, in reports and for backfill; 0 is its real size")
	command.MarkFlagsMutuallyExclusive("mount", "no-mount")
	return command
}

func (f *upFlags) wishes(given func(flag string) bool) (wishes node.Wishes, err error) {
	switch {
	case f.osds < 1 || f.osds > node.MaxTrialOSDs:
		return wishes, usagef("--osds cannot be %d: a trial cluster has 1 to %d", f.osds, node.MaxTrialOSDs)
	case f.monitors < 1 || f.monitors > node.MaxMonitors:
		return wishes, usagef("--mons cannot be %d: a cluster has 1 to %d", f.monitors, node.MaxMonitors)
	case f.diskSize != 0 && f.diskSize < minDiskSize:
		return wishes, usagef("--disk-size cannot be %s: a disk needs at least %s", f.diskSize, units.Size(minDiskSize))
	}
	if given("osds") {
		wishes.OSDs = f.osds
	}
	if given("mons") {
		wishes.Monitors = f.monitors
	}
	if given("disk-size") {
		wishes.DiskSize = (*uint64)(&f.diskSize)
	}
	if given("no-mount") {
		wishes.NoMount = &f.noMount
	}
	if given("mount") {
		wishes.Mount, err = absolutePath(f.mount)
	}
	return wishes, err
}

// absolutePath refuses the empty path, which an unset shell variable would turn into the working directory.
func absolutePath(path string) (string, error) {
	if path == "" {
		return "", usagef("the path is empty")
	}
	return filepath.Abs(path)
}

// heldLock keeps the directory's lock open until this process is gone, which is what `down` waits for.
var heldLock *os.File

func (a *app) up(ctx context.Context, wishes node.Wishes, detach bool) (err error) {
	ctx, stop := untilSignal(ctx)
	defer stop()
	if heldLock, err = a.dir.Claim(wishes); err != nil {
		return err
	}
	if detach {
		command := supervisor.Command{Args: []string{"run", "supervisor", "--dir", string(a.dir)}, Log: a.dir.Log(node.SupervisorName), Lock: heldLock}
		if err := launchDetached(ctx, command); err != nil {
			return err
		}
		return a.welcome(true)
	}
	log, err := supervisor.OpenLog(a.dir.Log(node.SupervisorName))
	if err != nil {
		return err
	}
	defer log.Close()
	defer context.AfterFunc(ctx, func() { note("\nStopping: flushing and unmounting first.") })()
	err = a.dir.Run(ctx, node.Hooks{
		Logger: slog.New(slog.NewTextHandler(log, nil)),
		Note:   func(text string) { note("%s", text) },
		Ready: func() {
			if err := a.welcome(false); err != nil {
				note("%v", err)
			}
		},
	})
	if err == nil {
		note("Stopped. The data stays in %s.", a.dir)
	}
	return err
}

func (a *app) welcome(detached bool) error {
	settings, err := a.dir.Load()
	if err != nil {
		return err
	}
	shoal, mountPoint := a.invocation(), a.dir.MountPoint(settings)
	err = a.report(fields{"fsid": settings.Cluster, "dir": string(a.dir), "mount": mountPoint}, func() {
		a.line("Shoal is up in %s (monitors: %d, OSDs: %d).", a.dir, len(settings.Monitors), len(settings.Disks))
		store := shoal + " object put " + node.TrialPool + " hosts /etc/hosts"
		if mountPoint != "" {
			a.line("It is mounted at %s, with a directory for each pool.", display.Name(mountPoint))
			store = "cp /etc/hosts " + display.Word(filepath.Join(mountPoint, node.TrialPool)+"/")
		}
		ending := "Ctrl-C stops it; the data stays."
		if detached {
			ending = "Stop it with: " + shoal + " down"
		}
		a.line("\nThree things to try:\n  %s\n  %s daemon kill osd.0\n  %[2]s status\n\n%s", store, shoal, ending)
	})
	if err != nil {
		return err
	}
	return a.out.Flush()
}

// invocation returns the words with which the user reaches this cluster from another terminal.
func (a *app) invocation() string {
	words := display.Word(os.Args[0])
	// `go run` builds into a temporary directory or its cache, and both have this in their names.
	if strings.Contains(os.Args[0], "/go-build") {
		words = "go run ./cmd/shoal"
	}
	if a.dirFlag != "" || os.Getenv("SHOAL_DIR") != "" {
		words += " --dir " + display.Word(string(a.dir))
	}
	return words
}

func (a *app) downCommand() *cobra.Command {
	command := leaf("down", "Flush, unmount and stop; the data stays", "shoal down", func(ctx context.Context, _ []string) error {
		reply, wasRunning, err := a.dir.Down(ctx)
		if err := conclude(reply, err); err != nil {
			return err
		}
		return a.report(fields{"dir": string(a.dir), "was_running": wasRunning}, func() {
			if wasRunning {
				a.line("Stopped. The data stays in %s.", a.dir)
			} else {
				a.line("Nothing is running in %s.", a.dir)
			}
		})
	})
	command.Long = `Ends every mount of this directory, then the OSDs, then the monitors, and returns when they are gone.
A mount that cannot flush is ended all the same; the command then says so and fails.`
	return command
}

func (a *app) machineCommands() []*cobra.Command {
	return []*cobra.Command{a.upCommand(), a.downCommand(), a.daemonCommand(), a.diskCommand()}
}

func (a *app) nodeCommands() []*cobra.Command {
	return []*cobra.Command{}
}
