package quorum

import (
	"errors"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
)

// stallLimit is how long a leader's write to its log may take before it lets another monitor take over.
const stallLimit = 10 * time.Second

var errStalled = errors.New("this monitor's disk hangs, or is full, so it sends nothing")

// watchedLog notices a write that does not return. Raft's heartbeats never touch the disk, so a leader whose
// disk hung would otherwise stay in office for ever and commit nothing.
type watchedLog struct {
	raft.LogStore
	limit        time.Duration
	writingSince atomic.Pointer[time.Time]
}

func (w *watchedLog) StoreLogs(logs []*raft.Log) error {
	now := time.Now()
	w.writingSince.Store(&now)
	defer w.writingSince.Store(nil)
	return w.LogStore.StoreLogs(logs)
}

func (w *watchedLog) stalled() bool {
	since := w.writingSince.Load()
	return since != nil && time.Since(*since) >= w.limit
}
