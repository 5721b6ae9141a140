package main

import (
	"context"
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"

	systemd "github.com/coreos/go-systemd/v22/daemon"
	"github.com/spf13/cobra"

	"shoal/cmd/shoal/internal/display"
	"shoal/cmd/shoal/internal/node"
	"shoal/cmd/shoal/internal/supervisor"
)

func (a *app) upCommand() *cobra.Command {
	var given upFlags
	var command *cobra.Command
	command = leaf("up", "Create, join or restart this machine's daemons, and mount",
		`shoal up
shoal up --detach --mount /mnt/shoal
shoal up --detach --s3 127.0.0.1:7480 --nbd 127.0.0.1:10809
shoal up --dir /tmp/trial --osds 6 --disk-size 2G
shoal up --disk /srv/disk1 /srv/disk2 --listen 192.0.2.1
shoal up --disk /srv/disk1 --listen 192.0.2.2 --join - < token`,
		func(ctx context.Context, args []string) error {
			wishes, err := given.wishes(command.Flags().Changed, args)
			if err != nil {
				return err
			}
			return a.up(ctx, wishes, given.detach)
		})
	noArgs := command.Args
	command.Args = func(command *cobra.Command, args []string) error {
		if given.disks != nil {
			return nil // They are further disks.
		}
		return noArgs(command, args)
	}
	command.Long = `Starts a process for each monitor, each OSD, the mount, the dashboard and each gateway, and restarts any that dies.
In a directory with no cluster it makes one with the pool "data": on the disks given, or else a trial one.
With --join it enters another machine's cluster instead, as a client if it has no disk.
Only loopback is listened on, unless --listen says otherwise.
Every flag but --detach and the token is remembered. --disk, --listen and --peer also work while it runs.
Ctrl-C or "shoal down" stops the daemons; the data stays.`
	given.register(command)
	return command
}

// heldLock keeps the directory's lock open until this process is gone, which is what `down` waits for.
var heldLock *os.File

func (a *app) up(ctx context.Context, wishes node.Wishes, detach bool) (err error) {
	ctx, stop := untilSignal(ctx)
	defer stop()
	if heldLock, err = a.dir.Claim(ctx, wishes); errors.Is(err, node.ErrRunning) {
		return a.upAgain(ctx, wishes, err)
	} else if err != nil {
		return err
	}
	if !detach {
		return a.supervise(ctx)
	}
	if err := a.launchSupervisor(ctx); err != nil {
		return err
	}
	return a.welcome(ctx, true)
}

func (a *app) launchSupervisor(ctx context.Context) error {
	return launchDetached(ctx, supervisor.Command{Args: []string{"run", "supervisor", "--dir", string(a.dir)}, Log: a.dir.Log(node.SupervisorName), Lock: heldLock})
}

// upAgain passes the wishes that a running supervisor can follow on to it, if there are no others.
func (a *app) upAgain(ctx context.Context, wishes node.Wishes, running error) error {
	settings, err := a.dir.Running()
	if err != nil {
		return err
	}
	moves := wishes.Listen != "" || wishes.Peers != nil
	if (!moves && wishes.Disks == nil) || !a.dir.SuitsRunning(settings, wishes) {
		return running
	}
	if moves {
		if err := conclude(a.dir.Move(ctx, wishes.Move)); err != nil {
			return err
		}
	}
	for _, path := range wishes.Disks {
		if a.dir.DiskAt(settings, path) < 0 {
			if err := conclude(a.dir.Ask(ctx, node.AddDisk, path)); err != nil {
				return err
			}
		}
	}
	return a.welcome(ctx, true)
}

// supervise runs the daemons in the foreground, and keeps a service manager informed if there is one.
func (a *app) supervise(ctx context.Context) error {
	log, err := supervisor.OpenLog(a.dir.Log(node.SupervisorName))
	if err != nil {
		return err
	}
	defer log.Close()
	logger := slog.New(slog.NewTextHandler(log, nil))
	notify := func(state string) {
		if _, err := systemd.SdNotify(false, state); err != nil {
			logger.Warn("cannot notify the service manager", "error", err)
		}
	}
	defer context.AfterFunc(ctx, func() { note("\nStopping: flushing and unmounting first.") })()
	err = a.dir.Run(ctx, node.Hooks{
		Logger: logger,
		Note:   func(text string) { note("%s", text) },
		Ready: func(trouble error) {
			if trouble == nil {
				trouble = a.welcome(ctx, false)
			}
			if trouble != nil {
				note("%v", trouble)
			}
			notify(systemd.SdNotifyReady)
		},
		Stopping: func() { notify(systemd.SdNotifyStopping) },
	})
	if err == nil {
		note("Stopped. The data stays in %s.", a.dir)
	}
	return err
}

func (a *app) welcome(ctx context.Context, detached bool) error {
	settings, err := a.dir.Load()
	if err != nil {
		return err
	}
	daemons := a.glanceAtDaemons(ctx)
	runs := func(name string) bool {
		return slices.ContainsFunc(daemons, func(daemon supervisor.Status) bool { return daemon.Name == name && daemon.State == supervisor.Running })
	}
	var dashboard string
	if runs("dashboard") {
		// A service's output is a log, which must not hold the token.
		if dashboard = "http://" + settings.Dashboard + "/"; os.Getenv("NOTIFY_SOCKET") == "" {
			dashboard, _ = a.dir.DashboardURL(settings.Dashboard)
		}
	}
	shoal, mountPoint := a.invocation(), a.dir.MountPoint(settings)
	s3URL, nbdURL := settings.URLs()
	value := fields{"fsid": settings.Cluster, "dir": string(a.dir), "mount": mountPoint, "name": settings.Name, "dashboard": dashboard, "s3": s3URL, "nbd": settings.NBD}
	err = a.report(value, func() {
		a.line("Shoal is up in %s (monitors: %d, OSDs: %d).", a.dir, len(settings.Monitors), len(settings.Disks))
		if settings.Joined || settings.Listen != "" {
			a.line("This machine is %s in cluster %s.", display.Name(settings.Name), settings.Cluster)
		}
		store := shoal + " object put " + node.TrialPool + " hosts /etc/hosts"
		if mountPoint != "" && (daemons == nil || runs("mount")) {
			a.line("It is mounted at %s, with a directory for each pool.", display.Name(mountPoint))
			store = "cp /etc/hosts " + display.Word(filepath.Join(mountPoint, node.TrialPool)+"/")
		}
		if dashboard != "" {
			a.line("The dashboard is at %s", dashboard)
		}
		if runs("s3") {
			a.line("S3 is at %s; get a key with: %s s3 key create NAME --pool %s", s3URL, shoal, node.TrialPool)
		}
		if runs("nbd") {
			a.line("Volumes are at %s; make one with: %s volume create %s/NAME 10G", nbdURL, shoal, node.TrialPool)
			if config, err := a.dir.ClientConfig(settings, nil); err == nil && strings.HasPrefix(nbdURL, "nbds:") {
				a.line("Their clients need `shoal volume tls-files`, and the TLS host name %s.", display.Name(config.Credential.Identity().Name))
			}
		}
		if settings.Real || settings.Joined {
			a.line("\nNext:\n  %s status\n  %[1]s node ls", shoal)
		} else {
			a.line("\nThree things to try:\n  %s\n  %s daemon kill osd.0\n  %[2]s status", store, shoal)
		}
		if detached {
			a.line("\nStop it with: %s down", shoal)
		} else {
			a.line("\nCtrl-C stops it; the data stays.")
		}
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
