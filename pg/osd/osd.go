// Package osd is the daemon that serves one disk. It connects a pg.Node to the journal, the network, gossip
// and the clock, and decides nothing about PGs itself.
//
// One lock guards the node. Whichever goroutine has an event, a connection's reader or the journal's, takes
// the lock and runs it, so no event is handed from one goroutine to another. Encryption, checksums and disk
// I/O happen outside the lock.
package osd

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/semaphore"

	"shoal/cluster/auth"
	"shoal/cluster/gossip"
	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cluster/transport"
	"shoal/cluster/wire"
	"shoal/journal"
	"shoal/pg"
)

// Config says how to run an OSD.
type Config struct {
	Dir        string
	Credential *auth.Credential
	// Monitors holds the address of at least one monitor.
	Monitors []string
	// Host is the IP address to listen on. The ports are any that are free.
	Host string
	// Instance is a random number that no other run of an OSD has had.
	Instance uint64
	// SizeLimit, unless zero, is the most that the OSD stores if the file system has room for more.
	SizeLimit uint64
	// PullFile is journal.Options.PullFile.
	PullFile string
	// Logger may be nil.
	Logger *slog.Logger
	// Level, unless nil, is the level of Logger. It follows the setting log_level.
	Level *slog.LevelVar
	// Ready, unless nil, is called once, when the OSD is first marked up.
	Ready func(addr string)
}

type daemon struct {
	Config
	id    Identity
	store *journal.Store
	// life ends with the reason that the daemon stops.
	life    context.Context
	end     context.CancelCauseFunc
	workers sync.WaitGroup
	// clientRoom bounds the requests that have been taken in and not answered.
	clientRoom *semaphore.Weighted
	// reads hands a read to one of the idleReaders.
	reads       chan *pg.Read
	idleReaders atomic.Int32

	listener *transport.Listener
	gossip   *gossip.Node
	monitors *monclient.Client
	// suspicion is signalled when there may be a failure to report.
	suspicion chan struct{}

	// view holds the map that everything below was last adjusted to.
	view atomic.Pointer[view]

	mu          sync.Mutex
	node        *pg.Node
	clients     map[wire.ClientID]*caller
	watches     *watchTable
	operations  operations
	parkedBytes int64
	peers       map[osdmap.OSDID]*peer
}

// Run serves a disk until the context ends, when it tells the monitors and returns nil, or until the disk
// fails. The process should exit afterwards.
func Run(ctx context.Context, config Config) error {
	if config.Logger == nil {
		config.Logger = slog.New(slog.DiscardHandler)
	}
	d := &daemon{
		Config:     config,
		clientRoom: semaphore.NewWeighted(clientRoomBytes),
		reads:      make(chan *pg.Read),
		suspicion:  make(chan struct{}, 1),
		clients:    map[wire.ClientID]*caller{},
		watches:    newWatchTable(),
		peers:      map[osdmap.OSDID]*peer{},
	}
	d.life, d.end = context.WithCancelCause(context.Background())
	if err := d.openDisk(); err != nil {
		d.end(err)
		return err
	}
	if err := d.start(); err != nil {
		d.end(err)
	}
	d.awaitEnd(ctx)
	return d.stop()
}

func (d *daemon) openDisk() (err error) {
	if d.Credential == nil || d.Instance == 0 {
		return errors.New("an OSD needs a credential and an instance number")
	}
	if d.id, err = ReadIdentity(d.Dir); err != nil {
		return err
	}
	switch holder := d.Credential.Identity(); {
	case holder.Cluster != d.id.Cluster:
		return fmt.Errorf("the disk at %s belongs to cluster %s, not to %s", d.Dir, d.id.Cluster, holder.Cluster)
	case holder.Role != auth.OSD || holder.Name != d.id.OSD.String():
		return fmt.Errorf("the disk at %s is %s, but the credential is that of %s", d.Dir, d.id.OSD, holder)
	}
	d.store, err = journal.Open(d.Dir, journal.Options{Logger: d.Logger, Capacity: int64(d.SizeLimit), PullFile: d.PullFile})
	return d.advise(err)
}

// advise adds the remedy to an error that says that the disk is damaged.
func (d *daemon) advise(err error) error {
	if errors.Is(err, journal.ErrCorrupt) {
		return fmt.Errorf("%w; run `shoal disk replace %s PATH` to rebuild it from the other copies", err, d.id.OSD)
	}
	return err
}

func (d *daemon) transport() transport.Config {
	return transport.Config{Credential: d.Credential, Instance: d.Instance, Logger: d.Logger}
}

// start holds the lock throughout, so that no event arrives before everything is in place.
func (d *daemon) start() (err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.publishLocked(osdmap.Empty(d.id.Cluster))
	anyPort := net.JoinHostPort(d.Host, "0")
	listening := d.transport()
	listening.Admit = func(peer auth.Grant) error { return d.newestMap().Admit(peer) }
	if d.listener, err = transport.Listen(anyPort, listening, server{d}); err != nil {
		return err
	}
	suspect := func(string, uint64) { d.suspect() }
	d.gossip, err = gossip.Start(gossip.Config{
		Name: d.id.OSD.String(), Instance: d.Instance, Bind: anyPort, Key: d.Credential.GossipKey(), Logger: d.Logger,
		OnFailed: suspect, OnAlive: suspect,
	})
	if err != nil {
		return err
	}
	path, err := filepath.Abs(d.Dir)
	if err != nil {
		return err
	}
	node, err := pg.NewNode(now(), pg.Config{
		Cluster: d.id.Cluster, ID: d.id.OSD, Store: index{d.store}, Host: host{d}, TailCut: d.store.TailCut(),
		Boot: osdmap.Boot{Disk: d.id.Disk, Path: path, Instance: d.Instance, Addr: d.listener.Addr().String(), Gossip: d.gossip.Addr()},
	})
	if err != nil {
		return err
	}
	d.node = node
	d.followMapLocked()
	d.noteUsageLocked()
	if d.store.TailCut() {
		d.Logger.Warn("the journal ended in a torn write, which was cut off")
		d.store.Submit(new(journal.Txn), d.forgetTailCut)
	}
	d.monitors = monclient.New(monclient.Config{
		Monitors: d.Monitors, Credential: d.Credential, Instance: d.Instance, Logger: d.Logger, History: true,
		Addr: d.listener.Addr().String(), Known: d.newestMap, OnRefused: d.end,
		Have: d.epoch, OnMaps: d.takeMaps, OnConnect: func() { d.event(d.node.MonitorConnected) },
	})
	d.workers.Go(d.tickLoop)
	d.workers.Go(d.reportFailures)
	return nil
}

// forgetTailCut runs once the PGs have made their own note of it.
func (d *daemon) forgetTailCut(err error) {
	if err == nil {
		d.workers.Go(func() {
			if err := d.store.ForgetTailCut(); err != nil {
				d.end(err)
			}
		})
	}
}

// event runs one event of the node. The clock is read under the lock, so that a lease is judged by the time
// at which the node really acts.
func (d *daemon) event(run func(now pg.Time)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.node == nil {
		return
	}
	run(now())
	if err := d.node.Err(); err != nil {
		d.end(err)
	} else if d.newestMap() != d.node.Map() {
		d.followMapLocked()
	}
}

func (d *daemon) tickLoop() {
	ticker := time.NewTicker(pg.TickInterval)
	defer ticker.Stop()
	for {
		select {
		case <-d.life.Done():
			return
		case <-ticker.C:
			d.event(func(now pg.Time) {
				d.noteUsageLocked()
				d.node.Tick(now)
				d.parkStalledLocked()
				d.watches.expire(time.Now())
			})
		}
	}
}

// space returns how many bytes the OSD occupies, and how many more it could take.
func (d *daemon) space() (used, free uint64) {
	usage := d.store.Usage()
	return uint64(usage.Occupied), uint64(usage.Available)
}

func (d *daemon) noteUsageLocked() {
	used, free := d.space()
	d.node.SetUsage(used, free)
	d.gossip.SetHeartbeat(gossip.Heartbeat{Epoch: uint32(d.node.Map().Epoch), UsedBytes: used, TotalBytes: used + free})
}
