// Package live gathers what the monitors know into snapshots, for the dashboard and `shoal watch`.
//
// An Observer works only when it is asked, so it costs nothing while nobody looks. It is safe for concurrent use.
package live

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
)

const (
	// freshFor is how long viewers share one snapshot.
	freshFor = 200 * time.Millisecond
	// patience outlasts an election.
	patience = 4 * time.Second
	// forgetAfter is the pause between snapshots beyond which earlier ones say nothing about rates.
	forgetAfter = 30 * time.Second
)

// Observer takes snapshots of one cluster.
type Observer struct {
	monitors *monclient.Client

	mu sync.Mutex
	// The outcome of the last attempt, and when it ended.
	last    *Snapshot
	failure error
	tried   time.Time

	osdMap    *osdmap.Map
	events    []Event
	cursor    monclient.LogCursor
	gauge     gauge
	latencies latencies
}

// NewObserver returns an observer that uses a connection to the monitors, which the caller closes.
func NewObserver(monitors *monclient.Client) *Observer {
	return &Observer{monitors: monitors}
}

// Snapshot returns the state of the cluster, or says within a few seconds why there is none to be had.
func (o *Observer) Snapshot(ctx context.Context) (*Snapshot, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if time.Since(o.tried) < freshFor {
		return o.last, o.failure
	}
	if time.Since(o.tried) > forgetAfter {
		o.gauge, o.latencies, o.events, o.cursor = gauge{}, latencies{}, nil, monclient.LogCursor{}
	}
	bounded, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	snapshot, err := o.take(bounded)
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	if errors.Is(err, context.DeadlineExceeded) && !errors.Is(err, monclient.ErrNoQuorum) {
		err = fmt.Errorf("no lead monitor has answered in %s", patience)
	}
	o.last, o.failure, o.tried = snapshot, err, time.Now()
	return snapshot, err
}

func (o *Observer) take(ctx context.Context) (*Snapshot, error) {
	var (
		status *monclient.Status
		osds   []monclient.OSDUsage
		usage  monclient.Usage
		states monclient.PGStates
		log    monclient.LogPage
		calls  errgroup.Group
	)
	calls.Go(func() (err error) { status, err = o.monitors.Status(ctx); return })
	calls.Go(func() (err error) { osds, err = o.monitors.OSDUsage(ctx); return })
	calls.Go(func() (err error) { usage, err = o.monitors.Usage(ctx); return })
	calls.Go(func() (err error) { states, err = o.monitors.PGStates(ctx); return })
	calls.Go(func() (err error) { log, err = o.monitors.Log(ctx, o.cursor, monclient.MaxLogEntries); return })
	if err := calls.Wait(); err != nil {
		return nil, err
	}
	if o.osdMap == nil || o.osdMap.Epoch != status.OSDMap.Epoch {
		newest, err := o.monitors.Map(ctx)
		if err != nil {
			return nil, err
		}
		o.osdMap = newest
	}
	o.events, o.cursor = withEntries(o.events, log.Entries), log.Next

	now, pgs := time.Now(), status.PGMap
	snapshot := &Snapshot{
		Time: now, Status: status, Tree: treeOf(o.osdMap, osds), Events: o.events,
		Moves: movesOf(states.Busy), MoreMoves: len(states.Busy) == monclient.MaxBusyPGs,
		Progress: o.gauge.observe(now, pgs.DegradedObjects+pgs.MisplacedObjects, settled(states)),
	}
	if snapshot.Progress != nil && len(snapshot.Moves) == 0 {
		// What is left has nowhere to go yet.
		snapshot.Progress.SecondsLeft = -1
	}
	snapshot.addPools(o.osdMap, usage.Pools, states.Pools)
	snapshot.ReadLatency, snapshot.WriteLatency = o.latencies.observe(now, osds)
	return snapshot, nil
}

// settled reports whether every primary has had the time to count its copies.
func settled(states monclient.PGStates) bool {
	return !slices.ContainsFunc(states.Pools, func(pool monclient.PoolStates) bool {
		return slices.ContainsFunc(pool.States, func(state wire.PGState) bool {
			return state == 0 || state.Has(wire.Stale|wire.Peering|wire.Activating)
		})
	})
}
