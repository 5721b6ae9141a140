// Package monitor is the daemon that keeps the OSD map. The monitors of a cluster elect a leader by Raft.
// It alone changes the map, hands it out, decides which OSDs have failed and gathers their statistics;
// the others replicate the map and serve as witnesses.
//
// A map leaves a monitor only once a majority has synced it. Programs talk to monitors through
// shoal/cluster/monclient. Any number of monitors may run in one process, each in its own directory.
//
// A daemon is one running monitor, and an office is one of its terms as leader. Each call runs in a goroutine of
// its own (verbs.go), and hands its change to the office's one goroutine that makes epochs (epoch.go).
package monitor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/osdmap"
	"shoal/cluster/transport"
	"shoal/monitor/internal/quorum"
	"shoal/monitor/internal/reserve"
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
	// Level, unless nil, is set from the log level in each new map.
	Level *slog.LevelVar

	// Authority, unless nil, is copied into Dir if that has none. A monitor needs it to issue credentials, and
	// only one made by FormatJoining starts with it.
	Authority *auth.Authority
	// Addr and Gossip, unless empty, are where to listen from now on. The map follows by itself.
	Addr, Gossip string
	// Peers are more addresses at which to look for monitors. One is enough, even if all have moved.
	Peers []string

	// dayLength, unless zero, replaces the 24 hours after which certificates are a day older.
	dayLength time.Duration
}

// ErrRemoved means that a monitor is no longer one of its cluster's, and never will be again.
var ErrRemoved = errors.New("this monitor has been removed from the cluster")

// daemon is one running monitor.
type daemon struct {
	dir       string
	initial   Initial
	logger    *slog.Logger
	transport transport.Config
	machine   *state.Machine
	member    *quorum.Member
	witness   *witness
	level     *slog.LevelVar
	// authority is nil if the monitor lacks it.
	authority *auth.Authority
	reserve   *reserve.Reserve
	calendar  calendar

	self  osdmap.Monitor
	book  *book
	seeds []string
	// visiting has a key for each address that is being visited.
	visiting sync.Map

	// workers are the goroutines that use member, and end with life.
	life    context.Context
	stop    context.CancelCauseFunc
	workers sync.WaitGroup
	// office is nil unless this monitor leads.
	office atomic.Pointer[office]

	mu          sync.Mutex
	connections map[*transport.Conn]*connection
	sightings   map[string]sighting
	// visitedBy holds when each monitor last brought its card.
	visitedBy map[string]time.Time
}

// Run serves until ctx is cancelled, and then stops cleanly and returns nil. If the monitor has been
// removed, or learns that it has, the error is ErrRemoved.
func Run(ctx context.Context, config Config) error {
	return run(ctx, config, quorum.Compaction{Every: 10 * time.Second, Entries: 512})
}

func run(ctx context.Context, config Config, compaction quorum.Compaction) (err error) {
	d, err := newDaemon(ctx, config)
	if err != nil {
		return err
	}
	defer d.stop(nil)
	// Monitors that a recovery displaced may be a majority of what they remember. They must hear of it before
	// they elect a leader, whose maps an OSD that missed the recovery would take.
	var visits sync.WaitGroup
	d.visitAll(&visits, firstVisitTimeout, true)
	if visits.Wait(); d.life.Err() != nil {
		return d.removal()
	}
	d.saveBook()

	streams := quorum.NewStreams(d.initial.Name, d.transport, func(name string) (string, bool) {
		monitor, known := d.book.find(name)
		return monitor.Addr, known
	})
	seat := d.quorumConfig()
	seat.Streams, seat.Compaction = streams, compaction
	d.member, err = quorum.Start(seat)
	if err != nil {
		return errors.Join(d.machine.Err(), err, streams.Close())
	}
	defer func() { err = errors.Join(err, d.member.Close()) }()

	self := d.self
	if d.witness, err = startWitness(d, self.Gossip); err != nil {
		return fmt.Errorf("mon.%s cannot gossip on %s: %w", self.Name, self.Gossip, err)
	}
	defer func() { err = errors.Join(err, d.witness.node.Close()) }()

	listening := d.transport
	listening.Streams, listening.Admit, listening.Joins = streams.Offer, d.admit, d.answerJoiner
	listener, err := transport.Listen(self.Addr, listening, d)
	if err != nil {
		return fmt.Errorf("mon.%s cannot listen on %s: %w", self.Name, self.Addr, err)
	}
	d.workers.Go(d.standForOffice)
	d.workers.Go(d.sendBeacons)
	d.workers.Go(d.witness.run)
	d.workers.Go(d.keepInTouch)
	d.workers.Go(d.reseat)
	d.workers.Go(func() { d.followMaps(listener) })
	d.logger.Info("the monitor is listening", "name", self.Name, "address", self.Addr, "epoch", d.machine.History().Map.Epoch)
	if config.Ready != nil {
		config.Ready()
	}

	select {
	case <-d.life.Done():
	case <-d.machine.Failed():
	}
	d.stop(nil)
	// The listener waits for streams on offer to Raft, and its handler starts workers, hence this order.
	err = errors.Join(d.removal(), d.machine.Err(), streams.Close(), listener.Close())
	d.workers.Wait()
	d.saveBook()
	return err
}

func newDaemon(ctx context.Context, config Config) (*daemon, error) {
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
	if _, err := os.Lstat(filepath.Join(config.Dir, storeFolder, removedFile)); err == nil {
		return nil, fmt.Errorf("%w: %s is of no more use", ErrRemoved, config.Dir)
	}
	d := &daemon{
		dir: config.Dir, initial: initial, logger: config.Logger, level: config.Level, machine: state.New(initial.Cluster),
		transport: transport.Config{Credential: config.Credential, Instance: rand.Uint64(), Logger: config.Logger},
		book:      openBook(config.Dir, initial), seeds: config.Peers,
		calendar:    calendar{dayLength: cmp.Or(config.dayLength, 24*time.Hour), dayBegan: time.Now(), tokenSeen: map[string]time.Time{}},
		connections: map[*transport.Conn]*connection{}, sightings: map[string]sighting{}, visitedBy: map[string]time.Time{},
	}
	was, _ := d.book.find(initial.Name)
	d.self = osdmap.Monitor{Name: initial.Name, Addr: cmp.Or(config.Addr, was.Addr), Gossip: cmp.Or(config.Gossip, was.Gossip)}
	if err := osdmap.CheckMonitors([]osdmap.Monitor{d.self}); err != nil {
		return nil, err
	}
	d.book.settle(d.self)
	d.life, d.stop = context.WithCancelCause(ctx)
	d.reserve = reserve.Keep(d.life, filepath.Join(d.dir, storeFolder, reserveFile), d.logger)
	if err := d.loadAuthority(config.Authority); err != nil {
		d.stop(nil)
		return nil, err
	}
	return d, nil
}

func (d *daemon) loadAuthority(given *auth.Authority) (err error) {
	path := filepath.Join(d.dir, storeFolder, authorityFile)
	d.authority, err = auth.LoadAuthority(path)
	if missing := errors.Is(err, fs.ErrNotExist); missing && given == nil {
		return nil
	} else if missing {
		d.authority = given
	} else if err != nil {
		return err
	}
	if !d.authority.Signed(d.transport.Credential) {
		return fmt.Errorf("the %s did not issue the credential of mon.%s", d.authority, d.initial.Name)
	}
	if err != nil {
		// With no room for the copy the monitor can still run, and is given the authority again at its next start.
		if err := d.reserve.Try(func() error { return given.Save(path) }); err != nil {
			d.logger.Warn("the authority was not stored", "error", err)
		}
	}
	return nil
}

func (d *daemon) quorumConfig() quorum.Config {
	store := filepath.Join(d.dir, storeFolder)
	return quorum.Config{
		Log: filepath.Join(store, logFolder), Snapshots: store, Reserve: d.reserve, Machine: d.machine,
		Eager: d.initial.Name == d.book.members()[0].Name, Logger: d.logger,
	}
}

// monitors returns the newest membership that is known, at the newest addresses.
func (d *daemon) monitors() []osdmap.Monitor {
	d.book.follow(d.machine.History().Map)
	return d.book.members()
}

func (d *daemon) admit(peer auth.Grant) error { return d.machine.History().Map.Admit(peer) }

// followMaps acts on what each map says of members and credentials, leader or not.
func (d *daemon) followMaps(listener *transport.Listener) {
	var checked *osdmap.Access
	for {
		history := d.machine.History()
		current, own := history.Map, d.transport.Credential
		d.book.follow(current)
		if d.level != nil && current.Epoch > 0 {
			d.level.Set(current.Level(own.Identity().Name))
		}
		if current.Access != checked {
			checked = current.Access
			listener.Recheck()
			if err := current.Admit(own.Grant()); err != nil {
				d.retire(fmt.Sprintf("epoch %d says so", current.Epoch))
			} else if own.Grant().Due(current.Day()) {
				d.logger.Info("renewing the certificate", "error", d.renewOwn())
			}
		}
		select {
		case <-history.Superseded:
		case <-d.life.Done():
			return
		}
	}
}

// retire stops the monitor, and keeps it from starting again even where nobody can tell it.
func (d *daemon) retire(cause string) {
	path := filepath.Join(d.dir, storeFolder, removedFile)
	if err := d.reserve.Try(func() error { return errors.Join(os.WriteFile(path, nil, 0o600), syncPath(filepath.Dir(path))) }); err != nil {
		d.logger.Warn("the monitor's removal was not recorded", "error", err)
	}
	d.stop(fmt.Errorf("%w: %s", ErrRemoved, cause))
}

// removal returns what retire stopped the monitor with, or nil.
func (d *daemon) removal() error {
	if cause := context.Cause(d.life); errors.Is(cause, ErrRemoved) {
		return cause
	}
	return nil
}
