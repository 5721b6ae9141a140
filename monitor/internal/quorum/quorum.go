// Package quorum runs hashicorp/raft for one monitor, over the cluster's TLS streams and a Pebble log.
//
// A Member is safe for concurrent use, except that Close comes after every other call has returned.
package quorum

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/hashicorp/raft"

	"shoal/monitor/internal/raftstore"
	"shoal/monitor/internal/reserve"
)

const (
	// electionTimeout sets the pace: heartbeats go every tenth to fifth of it, a leader that hears from no
	// majority for that long steps down, and followers replace a silent one after one to three times it.
	electionTimeout = 600 * time.Millisecond
	// commitNotice is how long an idle leader may take to tell followers of a commit. Only the leader
	// serves maps, so nothing urgent waits for it.
	commitNotice = 400 * time.Millisecond
	// callTimeout bounds one exchange with a peer, its sync included.
	callTimeout = 5 * time.Second
	// inQuorumFor is how long a follower's last answer counts.
	inQuorumFor = 3 * time.Second
)

// ErrDeposed means that the monitor no longer leads in the term that it thought it did.
var ErrDeposed = errors.New("this monitor no longer leads")

// Compaction says when a snapshot replaces the start of the log.
type Compaction struct {
	// Every is how often the log is checked, and Entries how many new ones call for a snapshot. Half as
	// many are kept behind it, for followers that lag.
	Every   time.Duration
	Entries uint64
}

// Config describes a Member.
type Config struct {
	// Log is the store's folder, and Snapshots the folder under which Raft makes its own.
	Log, Snapshots string
	Reserve        *reserve.Reserve
	Machine        raft.FSM
	Streams        *Streams
	Compaction     Compaction
	// Eager makes the monitor stand for election at once, not after a timeout. If all did, the vote would split.
	Eager  bool
	Logger *slog.Logger
}

// Member is one monitor's part in the quorum.
type Member struct {
	raft    *raft.Raft
	network *network
	store   *raftstore.Store
}

// Start restores the newest snapshot into the Machine and joins the quorum.
func Start(config Config) (*Member, error) {
	logger := raftLogger(config.Logger)
	stores, err := OpenStores(config)
	if err != nil {
		return nil, err
	}
	store, snapshots := stores.log, stores.snapshots
	watched := &watchedLog{LogStore: store, limit: stallLimit}
	// The cache does not see the store drop entries before a gap. Being smaller than a batch, it cannot
	// supply one that stops short of the gap, so Raft sends a snapshot instead.
	cached, err := raft.NewLogCache(raft.DefaultConfig().MaxAppendEntries/2, watched)
	if err != nil {
		return nil, errors.Join(err, store.Close())
	}
	network := &network{
		life: config.Streams.life, log: watched, reserve: config.Reserve,
		answered: map[raft.ServerID]time.Time{}, stored: map[raft.ServerID]uint64{}, loyalAt: map[raft.ServerID]time.Time{},
	}
	network.NetworkTransport = raft.NewNetworkTransportWithConfig(&raft.NetworkTransportConfig{
		Stream: config.Streams, Logger: logger, MaxPool: 2, Timeout: callTimeout,
		// The leader has one proposal under way at a time, so a pipeline would gain nothing.
		MaxRPCsInFlight: 1,
	})

	settings := raft.DefaultConfig()
	settings.LocalID, settings.Logger = raft.ServerID(config.Streams.name), logger
	settings.HeartbeatTimeout, settings.ElectionTimeout = electionTimeout+1, electionTimeout+1
	settings.LeaderLeaseTimeout, settings.CommitTimeout = electionTimeout, commitNotice
	settings.SnapshotInterval, settings.SnapshotThreshold = config.Compaction.Every, config.Compaction.Entries
	settings.TrailingLogs = config.Compaction.Entries / 2
	settings.NoLegacyTelemetry = true
	node, err := raft.NewRaft(settings, config.Machine, cached, store, snapshots, network)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("starting Raft: %w", err), network.Close(), store.Close())
	}
	network.raft.Store(node)
	member := &Member{raft: node, network: network, store: store}
	if config.Eager {
		// Any shortening of the timeout makes a follower check it now. If the others have a leader, they
		// refuse the pre-vote and nothing is disturbed.
		shorter := node.ReloadableConfig()
		shorter.HeartbeatTimeout--
		if err := node.ReloadConfig(shorter); err != nil {
			return nil, errors.Join(err, member.Close())
		}
	}
	return member, nil
}

// Close leaves the quorum.
func (m *Member) Close() error {
	stopped := m.raft.Shutdown()
	// Raft waits for its calls to peers, which closing the network cuts short.
	err := errors.Join(m.network.Close(), stopped.Error())
	// A heartbeat that comes after this finds Raft shut down, and is dropped.
	m.network.handling.Lock()
	defer m.network.handling.Unlock()
	return errors.Join(err, m.store.Close())
}

// Changes signals that this monitor has gained or lost the lead. It is for one reader.
func (m *Member) Changes() <-chan bool { return m.raft.LeaderCh() }

// TakeOffice waits until the Machine has all that earlier leaders committed, and returns the term.
func (m *Member) TakeOffice(ctx context.Context) (uint64, error) {
	term := m.raft.CurrentTerm()
	return term, await(ctx, func() error { return m.raft.Barrier(0).Error() })
}

// Confirm checks with a majority that this monitor still leads in a term, so that its Machine has all that
// was committed before the call.
func (m *Member) Confirm(ctx context.Context, term uint64) error {
	// Raft's own check also counts monitors with no vote, and answers that were on their way before the call,
	// which after a pause may be any age. It serves to prompt the heartbeats.
	for asked := time.Now(); ; {
		if err := await(ctx, func() error { return m.raft.VerifyLeader().Error() }); err != nil {
			return err
		}
		if m.raft.CurrentTerm() != term {
			return ErrDeposed
		}
		if m.majorityLoyalSince(asked) {
			return nil
		}
	}
}

func (m *Member) majorityLoyalSince(moment time.Time) bool {
	membership := m.Servers()
	m.network.mu.Lock()
	defer m.network.mu.Unlock()
	var voters, loyal int
	for name, votes := range membership {
		if !votes {
			continue
		}
		if voters++; name == string(m.network.LocalAddr()) || !m.network.loyalAt[raft.ServerID(name)].Before(moment) {
			loyal++
		}
	}
	return loyal > voters/2
}

// Commit replicates a command and returns the Machine's verdict on it. After any other error, the command
// may still be committed.
func (m *Member) Commit(ctx context.Context, command []byte) error {
	return await(ctx, func() error {
		future := m.raft.Apply(command, 0)
		if err := future.Error(); err != nil {
			return err
		}
		verdict, _ := future.Response().(error)
		return verdict
	})
}

// await bounds a wait for Raft, whose futures take no context.
func await(ctx context.Context, wait func() error) error {
	done := make(chan error, 1)
	go func() { done <- wait() }()
	select {
	case err := <-done:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// InQuorum reports whether a monitor is this one, or answers it. It has meaning only on the leader.
func (m *Member) InQuorum(name string) bool {
	m.network.mu.Lock()
	defer m.network.mu.Unlock()
	return name == string(m.network.LocalAddr()) || time.Since(m.network.answered[raft.ServerID(name)]) < inQuorumFor
}
