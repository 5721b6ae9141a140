package monclient

import (
	"context"
	"time"

	"shoal/cluster/osdmap"
)

// The values of LogEntry.Level.
const (
	LogInfo  = "info"
	LogWarn  = "warn"
	LogError = "error"
)

// The values of LogEntry.Kind. Only the entries of epochs outlast a change of leader.
const (
	LogEpoch  = "epoch"
	LogHealth = "health"
	LogRepair = "repair"
	LogLeader = "leader"
)

// LogEntry is one line of the cluster log.
type LogEntry struct {
	// Time is by the clock of the monitor that led then.
	Time  time.Time `json:"stamp"`
	Level string    `json:"level"`
	Kind  string    `json:"kind"`
	// Epoch is the one that was made, or else the newest at the time.
	Epoch   osdmap.Epoch `json:"epoch"`
	Message string       `json:"message"`
	// Causes holds the parts of an epoch's Message.
	Causes []string `json:"causes,omitempty"`
}

// LogCursor is a place in the cluster log, which stays good across a change of leader.
type LogCursor struct {
	Term  uint64       `json:"term"`
	Seq   uint64       `json:"seq"`
	Epoch osdmap.Epoch `json:"epoch"`
}

// LogQuery asks for up to Limit entries: those after a cursor, or with the zero cursor the newest.
type LogQuery struct {
	After LogCursor `json:"after"`
	Limit int       `json:"limit"`
}

// LogPage holds entries, oldest first, and the cursor that follows them.
type LogPage struct {
	Entries []LogEntry `json:"entries"`
	Next    LogCursor  `json:"next"`
}

// MaxLogEntries is the most entries that the leader keeps, and so that one page holds.
const MaxLogEntries = 5000

// Log returns up to limit entries of the cluster log: those after a cursor, or with the zero cursor the newest.
func (c *Client) Log(ctx context.Context, after LogCursor, limit int) (LogPage, error) {
	page, _, err := invoke[LogPage](ctx, c, Call{Verb: VerbLog}, LogQuery{after, limit})
	return page, err
}

// Diff is how the map of one epoch differs from that of another.
type Diff struct {
	From     osdmap.Epoch    `json:"from"`
	To       osdmap.Epoch    `json:"to"`
	Changes  []osdmap.Change `json:"changes"`
	Movement osdmap.Movement `json:"movement"`
	// Epochs explains those after the earlier of the two, up to the later; at most the last MaxDiffEpochs.
	Epochs []LogEntry `json:"epochs"`
}

// MaxDiffEpochs bounds Diff.Epochs.
const MaxDiffEpochs = 1000

// Diff compares two epochs. From zero is the empty map before the first, and to zero is the newest. The error
// is ErrNotFound if either is not kept.
func (c *Client) Diff(ctx context.Context, from, to osdmap.Epoch) (Diff, error) {
	diff, _, err := invoke[Diff](ctx, c, Call{Verb: VerbDiff}, [2]osdmap.Epoch{from, to})
	return diff, err
}
