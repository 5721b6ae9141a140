package node

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"shoal/cluster/auth"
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

const mountName = "mount"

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

// osdMemory aims at 192 MiB per OSD: the limit leaves room for the binary's pages, and below it the
// collector runs seldom.
var osdMemory = []string{"GOMEMLIMIT=160MiB", "GOGC=400"}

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
	spec.Starting = func(instance uint64) { n.exits.remember(disk.OSD, instance) }
	spec.Exited = func(instance uint64, cause string) error { return n.exits.report(disk.OSD, instance, cause) }
	return spec
}

func (n *node) mountSpec() supervisor.Spec {
	spec := n.spec(mountName, n.dir.absolute(n.settings.Mount), frontEndStage)
	spec.Grace, spec.MayFinish = mountGrace, true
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
	if name == mountName {
		return d.ServeMount(ctx, settings, d.absolute(settings.Mount), mount.Options{Logger: process.Logger, Ready: func() { process.Ready("") }})
	}
	credential, err := auth.LoadCredential(d.key(name))
	if err != nil {
		return err
	}
	for _, member := range settings.Monitors {
		if member.daemon() == name {
			return monitor.Run(ctx, monitor.Config{
				Dir: d.Path(name), Credential: credential, Logger: process.Logger, Ready: func() { process.Ready("") },
			})
		}
	}
	for _, disk := range settings.Disks {
		if disk.Enlisted && disk.OSD.String() == name {
			return d.serveOSD(ctx, settings, disk, credential, process)
		}
	}
	return fmt.Errorf("%s has no daemon %q", d, name)
}

func (d Dir) serveOSD(ctx context.Context, settings *Settings, disk Disk, credential *auth.Credential, process Process) error {
	path := d.absolute(disk.Path)
	switch found, err := osd.ReadIdentity(path); {
	case errors.Is(err, osd.ErrUnformatted):
		return fmt.Errorf("its disk is missing from %q, and nothing will be written there: mount the disk or put it back", path)
	case err != nil:
		return err
	case found != osd.Identity{Cluster: settings.Cluster, OSD: disk.OSD, Disk: disk.ID}:
		return fmt.Errorf("%q holds another disk, %s of cluster %s: put the right one back", path, found.OSD, found.Cluster)
	}
	return osd.Run(ctx, osd.Config{
		Dir: path, Credential: credential, Monitors: settings.monitorAddrs(), Host: loopback,
		Instance: process.Instance, SizeLimit: settings.DiskSize, Logger: process.Logger, Ready: process.Ready,
	})
}
