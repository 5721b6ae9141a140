package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/cmd/shoal/internal/display"
	"shoal/cmd/shoal/internal/node"
	"shoal/cmd/shoal/internal/supervisor"
	"shoal/cmd/shoal/internal/units"
)

const (
	// stallPatience is how long PGs may be neither done nor under repair before a drain gives up.
	stallPatience = 15 * time.Second
	// verdictPatience outlasts the read leases of a machine that has just died.
	verdictPatience = 30 * time.Second
)

// departure holds the flags of the commands that take disks out of the cluster.
type departure struct {
	force   bool
	timeout units.Duration
}

func (l *departure) register(a *app, command *cobra.Command) *cobra.Command {
	command.Flags().BoolVar(&l.force, "force", false, "give up whatever data only a dead disk has")
	command.Flags().Var(&l.timeout, "timeout", "stop waiting after this long; 0 is never")
	return a.destructive(command)
}

// drain is one run of such a command. All that it has done is in the map, so another can carry on.
type drain struct {
	departure
	app      *app
	monitors *monclient.Client
	current  *osdmap.Map
	pgs      []monclient.PGStat
}

func (a *app) depart(ctx context.Context, leaving departure, run func(context.Context, *drain) error) error {
	monitors, err := a.dialMonitors()
	if err != nil {
		return err
	}
	defer monitors.Close()
	ctx, stop := untilSignal(ctx)
	defer stop()
	if leaving.timeout > 0 {
		ctx, stop = context.WithTimeout(ctx, time.Duration(leaving.timeout))
		defer stop()
	}
	d := &drain{departure: leaving, app: a, monitors: monitors}
	if err = d.look(ctx); err == nil {
		err = run(ctx, d)
	}
	if err != nil && ctx.Err() != nil {
		return errors.New("stopped before the end, and nothing is lost: data goes on moving, and the same command carries on")
	}
	return err
}

func (d *drain) look(ctx context.Context) (err error) {
	ctx, cancel := context.WithTimeout(ctx, node.QuorumPatience)
	defer cancel()
	if d.current, err = d.monitors.Map(ctx); err == nil {
		d.pgs, err = d.monitors.PGStats(ctx)
	}
	if err != nil {
		return err
	}
	// A report from a later epoch may rest on an OSD that this map shows down.
	for index := range d.pgs {
		d.pgs[index].Current = d.pgs[index].Current && d.pgs[index].ReportedEpoch == d.current.Epoch
	}
	return nil
}

func (d *drain) where(holds func(monclient.PGStat) bool) []monclient.PGStat {
	return slices.DeleteFunc(slices.Clone(d.pgs), func(pg monclient.PGStat) bool { return !holds(pg) })
}

func underRepair(pg monclient.PGStat) bool {
	return pg.Conditions.Has(wire.Recovering|wire.RecoveryWait|wire.Backfilling|wire.BackfillWait) && !pg.Conditions.Has(wire.BackfillTooFull)
}

func describeSome(pgs []monclient.PGStat) string {
	return fmt.Sprintf("%d PGs, such as %s (%s)", len(pgs), pgs[0].PGID, pgs[0].State)
}

// release stops an OSD of this machine so that its disk can be replaced, unless the data still needs it.
func (d *drain) release(ctx context.Context, id osdmap.OSDID) error {
	name := id.String()
	listed, err := d.app.dir.Ask(ctx, node.List, "")
	if err != nil {
		return err
	}
	wanted := slices.ContainsFunc(listed.Daemons, func(daemon supervisor.Status) bool {
		return daemon.Name == name && daemon.State != supervisor.Stopped && daemon.State != supervisor.Failed
	})
	if d.current.IsUp(id) && !d.force {
		verdict, err := d.monitors.OKToStop(ctx, []osdmap.OSDID{id})
		if err != nil {
			return err
		}
		if !verdict.OK {
			return fmt.Errorf("%s is running and cannot be spared (%s): add the new disk with `shoal disk add`, and then run `shoal disk remove %[1]s`", id, verdict.Reason)
		}
	}
	if wanted {
		// How a failing OSD ends does not matter.
		if _, err := d.app.dir.Ask(ctx, node.Stop, name); err != nil {
			return err
		}
	}
	givenUp, err := d.checkDispensable(ctx, name, id)
	if err == nil && givenUp {
		_, err = d.monitors.MarkLost(ctx, id)
	}
	if err != nil && wanted {
		_, _ = d.app.dir.Ask(context.WithoutCancel(ctx), node.Start, name)
	}
	return err
}

// removeOSDs takes OSDs out of the map once their data is elsewhere. It calls cleared, unless that is nil,
// when it has found no reason to refuse.
//
// Running OSDs go only when every PG is clean without them. Dead ones go when the rest has everything and
// has made what further copies it can: keeping them would bring no copy back.
func (d *drain) removeOSDs(ctx context.Context, what string, ids []osdmap.OSDID, cleared func() error) error {
	if len(ids) == 0 {
		return nil
	}
	givenUp, err := d.checkRemovable(ctx, what, ids)
	if err == nil && cleared != nil {
		err = cleared()
	}
	if err != nil {
		return err
	}
	if !givenUp {
		if err := d.empty(ctx, what, ids); err != nil {
			return err
		}
	}
	for _, id := range ids {
		if _, err := d.monitors.PurgeOSD(ctx, id); err != nil {
			return err
		}
	}
	return nil
}

func (d *drain) checkRemovable(ctx context.Context, what string, ids []osdmap.OSDID) (givenUp bool, err error) {
	if !slices.ContainsFunc(ids, d.current.IsUp) {
		return d.checkDispensable(ctx, what, ids...)
	}
	absent := slices.Clone(ids)
	for _, osd := range d.current.OSDs {
		if osd.In() && !osd.Up {
			absent = append(absent, osd.ID)
		}
	}
	if err := d.current.RoomWithout(absent); err != nil {
		return false, fmt.Errorf("the data on %s has nowhere to go: %w on the running disks; add one with `shoal disk add`, or for a replicated pool keep fewer with `shoal osd pool set POOL size N`", what, err)
	}
	for _, flag := range []osdmap.Flags{osdmap.NoBackfill, osdmap.NoRecover} {
		if d.current.Flags.Has(flag) {
			return false, fmt.Errorf("no data moves while %s is set: clear it with `shoal osd unset %[1]s`", flag)
		}
	}
	usages, err := d.monitors.OSDUsage(ctx)
	if err != nil {
		return false, err
	}
	var room float64
	var moving uint64
	for _, usage := range usages {
		if device, _ := d.current.Crush.Device(int32(usage.ID)); usage.Up && usage.In && device.Weight > 0 && !slices.Contains(ids, usage.ID) {
			if !usage.Reported {
				return false, nil
			}
			room += max(0, float64(usage.UsedBytes+usage.AvailBytes)*d.current.Value(osdmap.BackfillFullRatio)-float64(usage.UsedBytes))
		}
	}
	for _, pg := range d.pgs {
		name, _ := osdmap.ParsePGID(pg.PGID)
		for _, id := range pg.Up {
			if pool := d.current.Pool(name.Pool); pool != nil && slices.Contains(ids, id) {
				moving += pool.ShareOf(uint64(pg.Bytes))
			}
		}
	}
	if float64(moving) > room {
		return false, fmt.Errorf("the data on %s has nowhere to go: it is %s, and the other disks can take %s; add a disk with `shoal disk add`, or delete data",
			what, humanize.IBytes(moving), humanize.IBytes(uint64(room)))
	}
	return false, nil
}

// empty takes the CRUSH weight away, not the reweight, so that the removal itself moves nothing again.
func (d *drain) empty(ctx context.Context, what string, ids []osdmap.OSDID) error {
	var undo []string
	for _, id := range ids {
		if device, _ := d.current.Crush.Device(int32(id)); device.Weight > 0 {
			if _, err := d.monitors.ReweightCrush(ctx, id, 0); err != nil {
				return err
			}
			undo = append(undo, fmt.Sprintf("shoal osd crush reweight %s %s", id, device.Weight))
		}
	}
	if undo != nil && slices.ContainsFunc(ids, d.current.IsUp) {
		note("Draining %s. To call that off, interrupt this and run: %s", what, strings.Join(undo, "; "))
	}
	progress := display.NewProgress("draining "+what, display.Items, 0)
	defer progress.End()
	most := 0
	for stirred := time.Now(); ; pause(ctx, maxPollInterval/2) {
		if err := d.look(ctx); err != nil {
			return err
		}
		running := slices.ContainsFunc(ids, d.current.IsUp)
		paused := d.current.Flags.Has(osdmap.NoBackfill) || d.current.Flags.Has(osdmap.NoRecover)
		left := d.where(func(pg monclient.PGStat) bool {
			if running {
				return inDoubt(pg) || !pg.Conditions.Has(wire.Clean) || slices.ContainsFunc(pg.Acting, func(id osdmap.OSDID) bool { return slices.Contains(ids, id) })
			}
			return inDoubt(pg) || (underRepair(pg) && !paused)
		})
		most = max(most, len(left))
		var copies int64
		for _, pg := range left {
			copies += pg.Misplaced + pg.Degraded
		}
		progress.Set(int64(most-len(left)), int64(most), fmt.Sprintf("%d PGs and %s copies to go", len(left), humanize.Comma(copies)))
		switch {
		case len(left) == 0:
			return nil
		case slices.ContainsFunc(left, underRepair) && !paused:
			stirred = time.Now()
		case time.Since(stirred) > verdictPatience, time.Since(stirred) > stallPatience && !slices.ContainsFunc(left, inDoubt):
			return fmt.Errorf("%s stays, because the data has stopped moving in %s: `shoal health detail` says why; mend that and run this again", what, describeSome(left))
		}
	}
}
