package node

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/cores"
	"shoal/cmd/shoal/internal/supervisor"
	"shoal/fs/mount"
	"shoal/monitor"
	"shoal/pg/osd"
)

// The names of logs that belong to no supervised daemon.
const (
	SupervisorName  = "supervisor"
	ExtraMountsName = "extra-mounts"
)

const (
	mountName     = "mount"
	dashboardName = "dashboard"
)

// Each stage needs those before it.
const (
	monitorStage = iota
	osdStage
	frontEndStage
)

const (
	daemonGrace = 10 * time.Second
	mountGrace  = 20 * time.Second
)

// osdMemory aims at 192 MiB per OSD: the limit leaves room for the binary's pages.
var osdMemory = []string{"GOMEMLIMIT=" + osdHeapLimit}

// spec describes a daemon whose process calls Serve. Its arguments name it, and it reads the rest from files.
func (n *node) spec(name, path string, stage int) supervisor.Spec {
	return supervisor.Spec{
		Name: name, Path: path, Stage: stage, Grace: daemonGrace, Log: n.dir.Log(name),
		Args: []string{"run", "daemon", name, "--dir", string(n.dir)},
	}
}

func (n *node) monitorSpec(monitor Monitor) supervisor.Spec {
	spec := n.spec(monitor.daemon(), n.dir.Path(monitor.daemon()), monitorStage)
	spec.Addr = monitor.Addr
	return spec
}

func (n *node) osdSpec(disk Disk) supervisor.Spec {
	spec := n.spec(disk.OSD.String(), n.dir.absolute(disk.Path), osdStage)
	spec.Env = osdMemory
	spec.Barred = func() error { return n.dir.checkPlugged(disk) }
	spec.Starting = func(instance uint64) { n.exits.remember(disk.OSD, instance) }
	spec.Exited = func(instance uint64, cause string) error { return n.exits.report(disk.OSD, instance, cause) }
	return spec
}

func (n *node) mountSpec(settings *Settings) supervisor.Spec {
	spec := n.spec(mountName, n.dir.absolute(settings.Mount), frontEndStage)
	spec.Grace, spec.MayFinish = mountGrace, true
	return spec
}

func (n *node) dashboardSpec(settings *Settings) supervisor.Spec {
	spec := n.spec(dashboardName, "", frontEndStage)
	spec.Addr = settings.Dashboard
	return spec
}

// Process is what a daemon knows of its own process.
type Process struct {
	Instance uint64
	Logger   *slog.Logger
	// Level is the level of Logger, which the daemon sets from the map.
	Level *slog.LevelVar
	Ready func(addr string)
}

// Serve is the body of a daemon's process.
func (d Dir) Serve(ctx context.Context, name string, process Process) error {
	settings, err := d.Load()
	if err != nil {
		return err
	}
	settings.shareCores(slices.ContainsFunc(settings.Disks, func(disk Disk) bool { return disk.OSD.String() == name }))
	switch name {
	case mountName:
		options := mount.Options{Logger: process.Logger, Level: process.Level, Ready: func() { process.Ready("") }}
		return d.untilQuorum(ctx, process, func(present *Settings) error {
			return d.ServeMount(ctx, present, d.absolute(present.Mount), options)
		})
	case dashboardName:
		return d.serveDashboard(ctx, settings, process)
	case s3Name, nbdName:
		return d.serveGateway(ctx, settings, name, process)
	}
	for _, member := range settings.Monitors {
		if member.daemon() == name {
			return d.serveMonitor(ctx, settings, member, process)
		}
	}
	for _, disk := range settings.Disks {
		if disk.Enlisted && disk.OSD.String() == name {
			return d.diagnose(disk, d.serveOSD(ctx, settings, disk, process))
		}
	}
	return fmt.Errorf("%s has no daemon %q", d, name)
}

// shareCores fits this process to the machine: its OSDs divide the cores, and anything beside them may take half.
func (s *Settings) shareCores(osd bool) {
	if osd {
		cores.Share(len(s.Disks))
	} else if len(s.Disks) > 0 {
		cores.Share(2)
	}
}

// ShareCores is for a busy process that is not a daemon. It leaves room for the directory's OSDs, if there are any.
func (d Dir) ShareCores() {
	if settings, err := d.Load(); err == nil {
		settings.shareCores(false)
	}
}

// untilQuorum repeats an attempt for as long as it finds no quorum: after a power cut the other machines may be
// minutes behind. Each attempt gets the settings afresh, in case the monitors have moved.
func (d Dir) untilQuorum(ctx context.Context, process Process, attempt func(*Settings) error) error {
	for {
		settings, err := d.Load()
		if err == nil {
			err = attempt(settings)
		}
		if !errors.Is(err, monclient.ErrNoQuorum) || ctx.Err() != nil {
			return err
		}
		process.Logger.Warn("waiting for a quorum", "error", err)
	}
}

// MonitorConfig says how to run one of this machine's monitors.
func (d Dir) MonitorConfig(settings *Settings, member Monitor, logger *slog.Logger) (monitor.Config, error) {
	credential, err := auth.LoadCredential(d.key(member.daemon()))
	if err != nil {
		return monitor.Config{}, err
	}
	// Only the machine that founded the cluster has this file.
	authority, err := auth.LoadAuthority(d.key("authority"))
	if err != nil && !errors.Is(err, os.ErrNotExist) {
		logger.Warn("cannot read the cluster's authority", "error", err)
	}
	return monitor.Config{
		Dir: d.Path(member.daemon()), Credential: credential, Authority: authority, Logger: logger,
		Addr: member.Addr, Gossip: member.Gossip, Peers: settings.monitorAddrs(),
	}, nil
}

func (d Dir) serveMonitor(ctx context.Context, settings *Settings, member Monitor, process Process) error {
	config, err := d.MonitorConfig(settings, member, process.Logger)
	if err != nil {
		return err
	}
	config.Level, config.Ready = process.Level, func() { process.Ready(member.Addr) }
	if err = monitor.Run(ctx, config); errors.Is(err, monitor.ErrRemoved) {
		return &supervisor.Fault{Kind: faultRemoved, Text: err.Error(), Final: true}
	}
	if errors.Is(err, monitor.ErrNewerFormat) || errors.Is(err, osdmap.ErrNewerFormat) {
		return newer(err)
	}
	return err
}

func (d Dir) serveOSD(ctx context.Context, settings *Settings, disk Disk, process Process) error {
	path := d.absolute(disk.Path)
	switch found, err := osd.ReadIdentity(path); {
	case err != nil:
		return err
	case found != settings.identity(disk):
		return missing("%q holds another disk, %s of cluster %s: put the right one back", path, found.OSD, found.Cluster)
	}
	credential, err := auth.LoadCredential(d.key(disk.OSD.String()))
	if err != nil {
		return err
	}
	return osd.Run(ctx, osd.Config{
		Dir: path, Credential: credential, Monitors: settings.monitorAddrs(), Host: settings.host(), PullFile: d.pullFile(disk.OSD),
		Instance: process.Instance, SizeLimit: settings.DiskSize, Logger: process.Logger, Level: process.Level, Ready: process.Ready,
	})
}
