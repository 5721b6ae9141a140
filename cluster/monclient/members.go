package monclient

import (
	"context"

	"shoal/cluster/auth"
	"shoal/cluster/osdmap"
)

// Verbs of the monitors' membership. The first two take MonitorArgs.
const (
	VerbAddMonitor    Verb = "mon add"
	VerbRemoveMonitor Verb = "mon remove"
	VerbMonitorStats  Verb = "mon stat"
)

// MonitorArgs are the arguments of the verbs of membership.
type MonitorArgs struct {
	Monitor osdmap.Monitor `json:"monitor"`
	Public  []byte         `json:"public"`
}

// Seat is all that a new monitor starts from.
type Seat struct {
	Credential *auth.Credential
	Authority  *auth.Authority
	// Monitors are those of Epoch, the new one included.
	Monitors []osdmap.Monitor
	Epoch    osdmap.Epoch
}

// AddMonitor enters a monitor of the calling machine in the map. It gets its vote once it runs and has caught
// up; until then the call can be repeated. The error is ErrNameTaken if another monitor has or had the name.
func (c *Client) AddMonitor(ctx context.Context, monitor osdmap.Monitor) (Seat, error) {
	request := auth.NewRequest()
	answer, epoch, err := invoke[Certified](ctx, c, Call{Verb: VerbAddMonitor}, MonitorArgs{monitor, request.Public()})
	if err != nil {
		return Seat{}, err
	}
	seat := Seat{Monitors: answer.Monitors, Epoch: epoch}
	if seat.Credential, err = request.Complete(answer.Signed); err == nil {
		seat.Authority, err = auth.ParseAuthority(answer.Authority)
	}
	return seat, err
}

// RemoveMonitor takes a monitor, dead or alive, out of the cluster for good, and returns when that is done.
// It is refused if the rest would have no quorum.
func (c *Client) RemoveMonitor(ctx context.Context, name string) (osdmap.Epoch, error) {
	_, epoch, err := invoke[struct{}](ctx, c, Call{Verb: VerbRemoveMonitor}, MonitorArgs{Monitor: osdmap.Monitor{Name: name}})
	return epoch, err
}

// MonitorStat describes one monitor as the leader sees it.
type MonitorStat struct {
	Name    string `json:"name"`
	Addr    string `json:"addr"`
	Machine string `json:"machine"`
	// State is leader, follower, joining, leaving or down.
	State    string `json:"state"`
	Voter    bool   `json:"voter"`
	InQuorum bool   `json:"in_quorum"`

	// The rest is zero unless the monitor has been heard from in the last few seconds.
	Epoch      osdmap.Epoch `json:"epoch"`
	AvailBytes uint64       `json:"bytes_avail"`
	TotalBytes uint64       `json:"bytes_total"`
	// SkewSeconds is how far its clock is ahead of the leader's.
	SkewSeconds float64 `json:"skew_seconds"`
}

// MonitorStats describes every monitor.
func (c *Client) MonitorStats(ctx context.Context) ([]MonitorStat, error) {
	return report[[]MonitorStat](ctx, c, Call{Verb: VerbMonitorStats})
}
