package node

import (
	"context"
	"errors"
	"slices"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
)

const (
	tendInterval = time.Second
	// lookPatience is short, so that a machine with no quorum still notices a new address.
	lookPatience = 2 * time.Second
)

// tend keeps the machine in step with the cluster until the context ends or the machine is removed.
func (n *node) tend(ctx context.Context) error {
	var reported string
	for sleep(ctx, tendInterval) {
		err := errors.Join(n.followAddress(ctx), n.follow(ctx))
		switch {
		case errors.Is(err, auth.ErrRevoked):
			return err
		case err == nil:
			reported = ""
		case err.Error() != reported && ctx.Err() == nil:
			n.Logger.Warn("cannot follow the cluster", "error", err)
			reported = err.Error()
		}
	}
	return nil
}

// follow looks at the cluster once, and does what that asks of this machine.
func (n *node) follow(ctx context.Context) error {
	look, cancel := context.WithTimeout(ctx, lookPatience)
	stats, err := n.monitors().MonitorStats(look)
	cancel()
	n.exits.unheard.Store(errors.Is(err, monclient.ErrNoQuorum))
	ctx, cancel = context.WithTimeout(ctx, startPatience)
	defer cancel()
	n.mu.Lock()
	defer n.mu.Unlock()
	if err != nil && !errors.Is(err, monclient.ErrDenied) {
		return errors.Join(err, n.forgetRemovedMonitorsLocked())
	}
	stale := func(stat monclient.MonitorStat) bool { return stat.InQuorum && stat.Epoch > n.seen.Epoch }
	if n.seen == nil || stats == nil || slices.ContainsFunc(stats, stale) {
		if err := n.fetchLocked(ctx); err != nil {
			return err
		}
	}
	err = errors.Join(n.rememberMonitorsLocked(stats), n.forgetRemovedMonitorsLocked(), n.forgetRemovedDisksLocked())
	return errors.Join(err, n.finishDisksLocked(ctx), n.furnishLocked(ctx), n.raiseMinSizeLocked(ctx), n.growLocked(ctx, stats))
}

func (n *node) fetchLocked(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, QuorumPatience)
	defer cancel()
	current, err := n.monitors().Map(ctx)
	if err == nil {
		n.seen = current
	}
	return err
}

// rememberMonitorsLocked saves where the monitors are now, for the next start.
func (n *node) rememberMonitorsLocked(stats []monclient.MonitorStat) error {
	settings := n.settings()
	known := settings.others(n.seen.Monitors)
	// The address of a monitor that is out of the quorum may be an old one.
	caughtUp := settings.Peers != nil && !slices.ContainsFunc(stats, func(stat monclient.MonitorStat) bool { return !stat.InQuorum })
	if slices.Equal(known, settings.Known) && !caughtUp {
		return nil
	}
	return n.updateLocked(func(s *Settings) {
		if s.Known = known; caughtUp {
			s.Peers = nil
		}
	})
}

// finishDisksLocked starts the disks that were recorded, but not enlisted for want of a quorum or of time.
func (n *node) finishDisksLocked(ctx context.Context) error {
	errs := []error{n.introduceLocked(ctx)}
	for index, disk := range n.settings().Disks {
		if errs[0] == nil && !disk.Enlisted {
			_, err := n.runDiskLocked(ctx, index)
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

// furnishLocked makes the first pool. A real cluster's has three copies from the start, so that it fills
// them as disks are added. On a single disk it has to take writes with one.
func (n *node) furnishLocked(ctx context.Context) error {
	settings := n.settings()
	if settings.Furnished {
		return nil
	}
	pool := osdmap.Pool{Name: TrialPool, Size: osdmap.DefaultPoolSize, PGNum: firstPoolPGs, Scaling: osdmap.DefaultScaling()}
	switch {
	case settings.Joined:
		return n.updateLocked(func(s *Settings) { s.Furnished = true })
	case !settings.Real:
		pool.Size = min(pool.Size, len(settings.Disks))
	case len(settings.Disks) == 1:
		pool.MinSize = 1
	}
	if _, _, err := n.monitors().CreatePool(ctx, pool); err != nil && !errors.Is(err, osdmap.ErrPoolExists) {
		return err
	}
	return n.updateLocked(func(s *Settings) { s.Furnished, s.OneCopy = true, pool.MinSize == 1 })
}

// raiseMinSizeLocked ends the writes with one copy, as soon as that stops no I/O.
func (n *node) raiseMinSizeLocked(ctx context.Context) error {
	if !n.settings().OneCopy || len(n.seen.OSDs) < 2 {
		return nil
	}
	// The first pool has id 1, under whatever name.
	if pool := n.seen.Pool(1); pool != nil && pool.MinSize == 1 && pool.Size >= osdmap.DefaultPoolSize {
		stats, err := n.monitors().PGStats(ctx)
		single := func(stat monclient.PGStat) bool {
			id, _ := osdmap.ParsePGID(stat.PGID)
			return id.Pool == pool.ID && (!stat.Current || !stat.Conditions.Has(wire.Active) || len(stat.Acting) < 2)
		}
		if err != nil || slices.ContainsFunc(stats, single) {
			return err
		}
		if _, err := n.monitors().SetPool(ctx, pool.Name, "min_size", "2"); err != nil {
			return err
		}
	}
	return n.updateLocked(func(s *Settings) { s.OneCopy = false })
}
