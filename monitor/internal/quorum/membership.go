package quorum

import (
	"context"

	"github.com/hashicorp/raft"
)

// lagAllowed is how many committed entries a monitor may lack and still count as caught up.
const lagAllowed = 8

// Servers returns Raft's newest membership: for each name, whether it votes.
func (m *Member) Servers() map[string]bool { return servers(m.raft) }

func servers(node *raft.Raft) map[string]bool {
	return votesIn(node.GetConfiguration().Configuration())
}

func votesIn(membership raft.Configuration) map[string]bool {
	votes := map[string]bool{}
	for _, server := range membership.Servers {
		votes[string(server.ID)] = server.Suffrage == raft.Voter
	}
	return votes
}

// HasLeader reports whether this monitor leads, or hears from one that does.
func (m *Member) HasLeader() bool {
	_, leader := m.raft.LeaderWithID()
	return leader != ""
}

// CaughtUp reports whether a monitor answers and has stored nearly all of the log. Like the methods below, it
// is for the leader.
func (m *Member) CaughtUp(name string) bool {
	m.network.mu.Lock()
	stored := m.network.stored[raft.ServerID(name)]
	m.network.mu.Unlock()
	return m.InQuorum(name) && stored > 0 && stored+lagAllowed >= m.raft.CommitIndex()
}

// Add starts to send a monitor the log. It has no vote.
func (m *Member) Add(ctx context.Context, name string) error {
	return await(ctx, func() error { return m.raft.AddNonvoter(raft.ServerID(name), raft.ServerAddress(name), 0, 0).Error() })
}

// Promote gives a monitor its vote, at once.
func (m *Member) Promote(ctx context.Context, name string) error {
	return await(ctx, func() error { return m.raft.AddVoter(raft.ServerID(name), raft.ServerAddress(name), 0, 0).Error() })
}

// Remove drops another monitor.
func (m *Member) Remove(ctx context.Context, name string) error {
	return await(ctx, func() error { return m.raft.RemoveServer(raft.ServerID(name), 0, 0).Error() })
}

// HandOver makes another monitor the leader.
func (m *Member) HandOver(ctx context.Context, name string) error {
	return await(ctx, func() error {
		return m.raft.LeadershipTransferToServer(raft.ServerID(name), raft.ServerAddress(name)).Error()
	})
}
