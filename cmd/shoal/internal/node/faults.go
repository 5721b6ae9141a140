package node

import (
	"context"
	"errors"
	"fmt"
	"os"
	"time"

	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/supervisor"
	"shoal/journal"
	"shoal/pg/osd"
)

// The values of supervisor.Status.Fault.
const (
	FaultPulled  = "pulled"
	FaultMissing = "missing"
	FaultFailing = "failing"
	FaultDamaged = "damaged"
	faultRemoved = "removed"
	faultNewer   = "newer"
)

// diskRetry is how soon a disk that has come back is found.
const diskRetry = 2 * time.Second

func missing(format string, args ...any) error {
	return &supervisor.Fault{Kind: FaultMissing, Text: fmt.Sprintf(format, args...), Retry: diskRetry}
}

// newer is final, since the supervisor can only start the program that has just refused.
func newer(err error) error {
	return &supervisor.Fault{Kind: faultNewer, Final: true, Text: fmt.Sprintf("%v; install the newer Shoal, then run `shoal down` and `shoal up`", err)}
}

// diagnose turns the error that ended an OSD into what the operator and the supervisor need to know.
func (d Dir) diagnose(disk Disk, err error) error {
	if err == nil {
		return nil
	}
	if pulled := d.checkPlugged(disk); pulled != nil {
		return pulled
	}
	path := d.absolute(disk.Path)
	switch {
	case errors.Is(err, osd.ErrUnformatted):
		return missing("its disk is missing from %q, and nothing will be written there: mount the disk or put it back, or run `shoal disk replace %s PATH`", path, disk.OSD)
	case errors.Is(err, journal.ErrNewerFormat), errors.Is(err, osdmap.ErrNewerFormat):
		return newer(err)
	case errors.Is(err, journal.ErrDiskFailed):
		return &supervisor.Fault{Kind: FaultFailing, Text: fmt.Sprintf("its disk at %q has failed (%v): it starts again if the disk comes back, or run `shoal disk replace %s PATH`", path, err, disk.OSD)}
	case errors.Is(err, journal.ErrCorrupt):
		// Starting it again would only have it join and leave its PGs over and over.
		return &supervisor.Fault{Kind: FaultDamaged, Final: true, Text: fmt.Sprintf("its store at %q is damaged (%v): rebuild it with `shoal disk replace %s PATH`", path, err, disk.OSD)}
	}
	return err
}

// pullFile makes every I/O of an OSD's store fail for as long as it exists.
func (d Dir) pullFile(id osdmap.OSDID) string { return d.Path("run", id.String()+".pulled") }

func (d Dir) checkPlugged(disk Disk) error {
	if !exists(d.pullFile(disk.OSD)) {
		return nil
	}
	return &supervisor.Fault{Kind: FaultPulled, Text: fmt.Sprintf("its disk at %q has been pulled: put it back with `shoal disk plug %s`", d.absolute(disk.Path), disk.OSD)}
}

func osdOf(daemon *supervisor.Daemon) (osdmap.OSDID, error) {
	return osdmap.ParseOSDID(daemon.Status().Name)
}

// pull returns once the OSD has found out for itself, as it would of a real disk.
func (n *node) pull(ctx context.Context, daemon *supervisor.Daemon) (Reply, error) {
	id, err := osdOf(daemon)
	if err != nil {
		return Reply{}, err
	}
	if err := n.dir.withReserve(func() error { return os.WriteFile(n.dir.pullFile(id), nil, 0o600) }); err != nil {
		return Reply{}, fmt.Errorf("cannot pull the disk: %w", err)
	}
	gone := func() bool {
		status := daemon.Status()
		return ctx.Err() != nil || (status.PID == 0 && status.State != supervisor.Stopping && status.State != supervisor.Starting)
	}
	if !poll(QuorumPatience, gone) {
		return Reply{Notes: []string{fmt.Sprintf("%s has not gone down yet: see `shoal status`", id)}}, nil
	}
	return Reply{}, nil
}

// plug leaves an OSD that the operator has stopped as it is.
func (n *node) plug(ctx context.Context, daemon *supervisor.Daemon) (Reply, error) {
	id, err := osdOf(daemon)
	if err != nil {
		return Reply{}, err
	}
	if err := os.Remove(n.dir.pullFile(id)); err != nil && !errors.Is(err, os.ErrNotExist) {
		return Reply{}, fmt.Errorf("cannot plug the disk in: %w", err)
	}
	if daemon.Status().State == supervisor.Stopped {
		return Reply{Notes: []string{fmt.Sprintf("%s was stopped, and stays so until `shoal daemon start %[1]s`", id)}}, nil
	}
	return startAndAwait(ctx, daemon)
}
