package nbd

import (
	"context"
	"errors"
	"log/slog"
	"sync"

	"golang.org/x/sync/semaphore"

	"shoal/cluster/osdmap"
	"shoal/fs"
	"shoal/fs/volume"
)

// exports are the volumes in use. All connections that write to one share its Disk, and with that its lock.
type exports struct {
	mu      sync.Mutex
	writing map[fs.ID]*export
}

type export struct {
	id   fs.ID
	pool osdmap.PoolID
	// opened is closed when disk or err is set.
	opened chan struct{}
	disk   *volume.Disk
	err    error
	users  int
	// share is what its connections together may have of the server's memory.
	share *semaphore.Weighted
}

// acquire opens a volume, or joins the connections that have it open for writing.
func (x *exports) acquire(ctx context.Context, v volume.Volume, readOnly bool, logger *slog.Logger) (*export, error) {
	x.mu.Lock()
	e := x.writing[v.ID]
	first := readOnly || e == nil || e.fenced()
	if first {
		e = &export{id: v.ID, pool: v.Pool, opened: make(chan struct{}), share: semaphore.NewWeighted(exportMemory)}
	}
	if first && !readOnly {
		if x.writing == nil {
			x.writing = make(map[fs.ID]*export)
		}
		x.writing[v.ID] = e
	}
	e.users++
	x.mu.Unlock()
	if first {
		e.disk, e.err = v.Open(ctx, volume.OpenOptions{ReadOnly: readOnly})
		close(e.opened)
	}
	if <-e.opened; e.err != nil {
		x.release(ctx, e, logger)
		return nil, e.err
	}
	if first {
		return e, nil
	}
	// Connections that are idle have not noticed if another writer has had the volume.
	if err := e.disk.Confirm(ctx); err != nil {
		if x.release(ctx, e, logger); errors.Is(err, volume.ErrFenced) {
			return x.acquire(ctx, v, readOnly, logger)
		}
		return nil, err
	}
	return e, nil
}

func (e *export) fenced() bool {
	select {
	case <-e.opened:
		return e.err != nil || e.disk.Fenced()
	default:
		return false
	}
}

// release lets another writer have the volume once its last connection has gone.
func (x *exports) release(ctx context.Context, e *export, logger *slog.Logger) {
	x.mu.Lock()
	e.users--
	last := e.users == 0
	if last && x.writing[e.id] == e {
		delete(x.writing, e.id)
	}
	x.mu.Unlock()
	if last && e.err == nil {
		if err := e.disk.Close(ctx); err != nil && ctx.Err() == nil {
			logger.Warn("cannot close the volume", "error", err)
		}
	}
}
