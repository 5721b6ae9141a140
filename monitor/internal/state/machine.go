// Package state is what the monitors replicate: the history of OSD maps, and receipts for recent calls.
//
// The leader decides everything and proposes the outcome, so applying a command involves no rule that a
// later release might change. A command names the map that it was made from, and every monitor ignores it
// if that is no longer the newest. Any other failure stops the Machine for good, because skipping a command
// that another monitor applied would fork the history.
//
// Raft calls Apply, Snapshot and Restore from one goroutine; the other methods may be called from any.
package state

import (
	"bytes"
	"errors"
	"fmt"
	"sync"

	"github.com/hashicorp/raft"

	"shoal/cluster/codec"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
)

// format is the version of commands and snapshots. Both are open-ended records; a release that adds
// replicated state to them raises the format, so that an older monitor stops instead of dropping it.
const format = 1

// MaxReceipts is how many calls are remembered. A client retries for seconds, in which few calls are made.
const MaxReceipts = 4096

var (
	// ErrOutdated is the result of a command that was made from an older map.
	ErrOutdated = errors.New("the map changed while the proposal was under way")
	// ErrNewerFormat means that a later release of Shoal wrote the log or a snapshot.
	ErrNewerFormat = errors.New("the monitors' state was written by a newer Shoal: upgrade this monitor")
)

// Receipt is the result of a call that took effect, kept so that a retry does not take effect again.
type Receipt struct {
	Call  string        `msgpack:"call"`
	Epoch osdmap.Epoch  `msgpack:"epoch"`
	OSD   osdmap.OSDID  `msgpack:"osd"`
	Pool  osdmap.PoolID `msgpack:"pool"`
	Snap  osdmap.SnapID `msgpack:"snap"`
}

type command struct {
	Format      int       `msgpack:"format"`
	Base        []byte    `msgpack:"base"`
	Incremental []byte    `msgpack:"incremental"`
	Receipts    []Receipt `msgpack:"receipts"`
}

// Command returns the log entry that adds an epoch to base. It fails rather than let an entry into the log
// that would stop every monitor.
func Command(base *osdmap.Map, incremental []byte, receipts []Receipt) ([]byte, error) {
	if _, err := base.Apply(incremental); err != nil {
		return nil, err
	}
	return codec.Marshal(command{format, base.Hash[:], incremental, receipts})
}

// CheckCommand decodes a log entry and its incremental without applying them.
func CheckCommand(encoded []byte) error {
	var change command
	if err := decodeVersioned(encoded, &change); err != nil {
		return err
	}
	_, err := osdmap.DecodeIncremental(change.Incremental)
	return err
}

// Machine is the raft.FSM of a monitor.
type Machine struct {
	failed chan struct{}

	mu       sync.Mutex
	history  *History
	receipts []Receipt
	err      error
}

// New returns the state before a cluster's first epoch.
func New(cluster string) *Machine {
	return &Machine{failed: make(chan struct{}), history: &History{Map: osdmap.Empty(cluster), Superseded: make(chan struct{})}}
}

// History returns the maps as they are now.
func (m *Machine) History() *History {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.history
}

// Receipt returns the result of a call that has already taken effect.
func (m *Machine) Receipt(call string) (Receipt, bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, receipt := range m.receipts {
		if receipt.Call == call {
			return receipt, true
		}
	}
	return Receipt{}, false
}

// Failed is closed when the Machine has stopped; Err then says why.
func (m *Machine) Failed() <-chan struct{} { return m.failed }

// Err returns what stopped the Machine, or nil.
func (m *Machine) Err() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.err
}

// Apply runs a committed command. Its result is nil or an error.
func (m *Machine) Apply(log *raft.Log) any {
	if err := m.Err(); err != nil {
		return err
	}
	err := m.apply(log.Data)
	if err != nil && !errors.Is(err, ErrOutdated) {
		m.fail(fmt.Errorf("applying entry %d of the Raft log: %w", log.Index, err))
	}
	return err
}

func (m *Machine) apply(encoded []byte) error {
	var change command
	if err := decodeVersioned(encoded, &change); err != nil {
		return err
	}
	history := m.History()
	if !bytes.Equal(change.Base, history.Map.Hash[:]) {
		return ErrOutdated
	}
	next, err := history.Map.Apply(change.Incremental)
	if err != nil {
		return err
	}
	receipts := append(m.receipts, change.Receipts...)
	m.publish(history.with(next, change.Incremental), receipts[max(0, len(receipts)-MaxReceipts):])
	return nil
}

// Adopt adds a map that an OSD has, outside Raft. One that came whole replaces all before it.
func (m *Machine) Adopt(step wire.MapStep) {
	if step.Incremental != nil {
		m.publish(m.History().with(step.Map, step.Incremental), nil)
		return
	}
	m.publish(&History{Map: step.Map, Superseded: make(chan struct{}), epochs: []epoch{{Whole: step.Map.Encode()}}}, nil)
}

// decodeVersioned reads the format alone first, since the other fields of a newer record may not fit.
func decodeVersioned(encoded []byte, record any) error {
	var version struct {
		Format int `msgpack:"format"`
	}
	if err := codec.Unmarshal(encoded, &version); err != nil {
		return err
	}
	if version.Format > format {
		return fmt.Errorf("%w (it has format %d, and this program reads up to %d)", ErrNewerFormat, version.Format, format)
	}
	return codec.Unmarshal(encoded, record)
}

func (m *Machine) publish(history *History, receipts []Receipt) {
	m.mu.Lock()
	defer m.mu.Unlock()
	close(m.history.Superseded)
	m.history, m.receipts = history, receipts
}

func (m *Machine) fail(err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.err == nil {
		m.err = err
		close(m.failed)
	}
}
