// Package monitor is the daemon that keeps the OSD map. The monitors of a cluster elect a leader by Raft.
// It alone changes the map, hands it out, decides which OSDs have failed and gathers their statistics;
// the others replicate the map and serve as witnesses.
//
// A map leaves a monitor only once a majority has synced it. Programs talk to monitors through
// shoal/cluster/monclient. Any number of monitors may run in one process, each in its own directory.
package monitor

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/osdmap"
	"shoal/cluster/transport"
	"shoal/monitor/internal/quorum"
	"shoal/monitor/internal/state"
)

// Config says which monitor to run.
type Config struct {
	// Dir has been prepared by Format.
	Dir string
	// Credential has the monitor role, and the name "mon." followed by the one given to Format.
	Credential *auth.Credential
	// Logger may be nil.
	Logger *slog.Logger
	// Ready, unless nil, is called once the monitor listens. There may be no quorum yet.
	Ready func()
}

// daemon is one running monitor.
type daemon struct {
	dir       string
	initial   Initial
	logger    *slog.Logger
	transport transport.Config
	machine   *state.Machine
	member    *quorum.Member
	witness   *witness

	// workers are the goroutines that use member, and end with life.
	life    context.Context
	workers sync.WaitGroup
	// office is nil unless this monitor leads.
	office atomic.Pointer[office]

	mu       sync.Mutex
	sessions map[*transport.Conn]*session
}

// Run serves until ctx is cancelled, and then stops cleanly and returns nil.
func Run(ctx context.Context, config Config) error {
	return run(ctx, config, quorum.Compaction{Every: 10 * time.Second, Entries: 512})
}

func run(ctx context.Context, config Config, compaction quorum.Compaction) (err error) {
	d, err := newDaemon(config)
	if err != nil {
		return err
	}
	var stop context.CancelFunc
	d.life, stop = context.WithCancel(ctx)
	defer stop()

	streams := quorum.NewStreams(d.initial.Name, d.transport, func(name string) (string, bool) {
		monitor, known := d.monitor(name)
		return monitor.Addr, known
	})
	store := filepath.Join(d.dir, storeFolder)
	d.member, err = quorum.Start(quorum.Config{
		Log: filepath.Join(store, logFolder), Snapshots: store, Machine: d.machine, Streams: streams,
		Compaction: compaction, Eager: d.initial.Name == d.initial.Monitors[0].Name, Logger: d.logger,
	})
	if err != nil {
		return errors.Join(d.machine.Err(), err, streams.Close())
	}
	defer func() { err = errors.Join(err, d.member.Close()) }()

	self, _ := d.monitor(d.initial.Name)
	if d.witness, err = startWitness(d, self.Gossip); err != nil {
		return fmt.Errorf("mon.%s cannot gossip on %s: %w", self.Name, self.Gossip, err)
	}
	defer func() { err = errors.Join(err, d.witness.node.Close()) }()

	listening := d.transport
	listening.Streams = streams.Offer
	listener, err := transport.Listen(self.Addr, listening, d)
	if err != nil {
		return fmt.Errorf("mon.%s cannot listen on %s: %w", self.Name, self.Addr, err)
	}
	d.workers.Go(d.standForOffice)
	d.workers.Go(d.sendBeacons)
	d.workers.Go(d.witness.run)
	d.logger.Info("the monitor is listening", "name", self.Name, "address", self.Addr, "epoch", d.machine.History().Map.Epoch)
	if config.Ready != nil {
		config.Ready()
	}

	select {
	case <-ctx.Done():
	case <-d.machine.Failed():
	}
	stop()
	// The listener waits for streams on offer to Raft, and its handler starts workers, hence this order.
	err = errors.Join(d.machine.Err(), streams.Close(), listener.Close())
	d.workers.Wait()
	return err
}

func newDaemon(config Config) (*daemon, error) {
	initial, err := readIdentity(config.Dir)
	if err != nil {
		return nil, err
	}
	if config.Credential == nil {
		return nil, errors.New("the monitor has no credential")
	}
	want := auth.Identity{Cluster: initial.Cluster, Role: auth.Monitor, Name: "mon." + initial.Name}
	if have := config.Credential.Identity(); have != want {
		return nil, fmt.Errorf("%s holds %s of cluster %s, but the credential is for %s of cluster %s", config.Dir, want, want.Cluster, have, have.Cluster)
	}
	if config.Logger == nil {
		config.Logger = slog.New(slog.DiscardHandler)
	}
	return &daemon{
		dir: config.Dir, initial: initial, logger: config.Logger, machine: state.New(initial.Cluster),
		transport: transport.Config{Credential: config.Credential, Instance: rand.Uint64(), Logger: config.Logger},
		sessions:  map[*transport.Conn]*session{},
	}, nil
}

// monitors returns the membership in the newest map, or the one that was formatted if there is no map yet.
func (d *daemon) monitors() []osdmap.Monitor {
	if current := d.machine.History().Map; current.Epoch > 0 {
		return current.Monitors
	}
	return d.initial.Monitors
}

func (d *daemon) monitor(name string) (osdmap.Monitor, bool) {
	all := slices.Concat(d.monitors(), d.initial.Monitors)
	index := slices.IndexFunc(all, func(monitor osdmap.Monitor) bool { return monitor.Name == name })
	if index < 0 {
		return osdmap.Monitor{}, false
	}
	return all[index], true
}
