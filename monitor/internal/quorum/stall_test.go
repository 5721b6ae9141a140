package quorum

import (
	"errors"
	"testing"

	"github.com/hashicorp/raft"
)

type slowDisk struct {
	raft.LogStore
	meanwhile func()
}

func (d slowDisk) StoreLogs([]*raft.Log) error {
	d.meanwhile()
	return nil
}

func TestHungDiskStopsHeartbeats(t *testing.T) {
	log := &watchedLog{}
	var sent error
	log.LogStore = slowDisk{meanwhile: func() {
		sent = (&network{log: log}).AppendEntries("b", "b", &raft.AppendEntriesRequest{Term: 2}, nil)
	}}
	if err := log.StoreLogs(nil); err != nil || !errors.Is(sent, errStalled) {
		t.Errorf("the write gave %v, and a heartbeat during it %v", err, sent)
	}
	if log.stalled() {
		t.Error("the log is still held to be stalled after the write")
	}
}
