package osd

import (
	"context"
	"errors"
	"fmt"
	"time"

	"shoal/cluster/wire"
	"shoal/pg"
)

const (
	// farewell bounds the wait for the monitors to hear that the OSD is stopping.
	farewell = time.Second
	// windDown bounds the rest of stopping, which a hung disk would hold up for ever.
	windDown = 10 * time.Second
)

// awaitEnd returns when the daemon has to stop. It takes no lock, since a hung disk can leave that held.
func (d *daemon) awaitEnd(ctx context.Context) {
	select {
	case <-d.life.Done():
	case <-ctx.Done():
		d.end(pg.ErrStopped)
	case <-d.store.Failed():
		d.end(d.store.Err())
	}
}

func (d *daemon) stop() error {
	// Whatever else went wrong on a failed disk follows from that. Nor is such a disk waited for long: a hung
	// read may hold the lock, and the monitors then hear of the end only when the process exits.
	cause, patience := context.Cause(d.life), farewell+windDown
	if err := d.store.Err(); err != nil {
		cause, patience = err, 2*farewell
	}
	cause = d.advise(cause)
	closed := make(chan error, 1)
	go func() {
		d.sayFarewell(cause)
		closed <- d.close()
	}()
	var err error
	select {
	case err = <-closed:
	case <-time.After(patience):
		err = fmt.Errorf("the disk at %s did not close in %s", d.Dir, windDown)
	}
	if errors.Is(cause, pg.ErrStopped) {
		return err
	}
	return cause
}

// sayFarewell stops the node and then says so, which spares its PGs the wait for failure detection.
func (d *daemon) sayFarewell(cause error) {
	var notice *wire.Notice
	d.event(func(pg.Time) { notice = d.node.Stop(cause.Error()) })
	if notice == nil {
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), farewell)
	defer cancel()
	for ctx.Err() == nil {
		d.monitors.Tell(notice)
		m, err := d.monitors.Map(ctx)
		if err != nil || m.OSD(d.id.OSD).Instance != d.Instance || m.OSD(d.id.OSD).Ended {
			return
		}
		select {
		case <-ctx.Done():
		case <-time.After(10 * time.Millisecond):
		}
	}
}

func (d *daemon) close() error {
	if d.listener != nil {
		d.listener.Close()
	}
	if d.monitors != nil {
		d.monitors.Close()
	}
	if d.gossip != nil {
		d.gossip.Close()
	}
	// The store goes first, because its last callbacks can still start workers.
	err := d.store.Close()
	d.workers.Wait()
	return err
}
