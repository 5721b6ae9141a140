package node

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
)

// hurriedPatience is the wait for a report while everything is being stopped, or there is no quorum.
const hurriedPatience = time.Second

// exitReporter tells the monitors which OSD processes are gone. That is faster than any failure detector,
// and since it is proof, new primaries need not wait out the dead one's read leases.
type exitReporter struct {
	dir      Dir
	monitors func() *monclient.Client
	logger   *slog.Logger
	hurried  atomic.Bool
	// unheard says that the supervisor's last look found no quorum.
	unheard atomic.Bool

	life    context.Context
	stop    context.CancelFunc
	reports sync.WaitGroup
}

func newExitReporter(dir Dir, monitors func() *monclient.Client, logger *slog.Logger) *exitReporter {
	life, stop := context.WithCancel(context.Background())
	return &exitReporter{dir: dir, monitors: monitors, logger: logger, life: life, stop: stop}
}

func (r *exitReporter) close() {
	r.stop()
	r.reports.Wait()
}

func (r *exitReporter) hurry() { r.hurried.Store(true) }

// instanceFile holds the instance of an OSD's newest process. Losing it only makes a restart slower.
func (r *exitReporter) instanceFile(id osdmap.OSDID) string {
	return r.dir.Path("run", id.String()+".instance")
}

func (r *exitReporter) remember(id osdmap.OSDID, instance uint64) {
	// Writing in place, at a fixed width, needs no room on a full disk.
	file, err := os.OpenFile(r.instanceFile(id), os.O_WRONLY|os.O_CREATE, 0o600)
	if err == nil {
		_, err = fmt.Fprintf(file, "%020d", instance)
		err = errors.Join(err, file.Close())
	}
	if err != nil {
		r.logger.Warn("cannot record an OSD's instance", "error", err)
	}
}

// reportLeftover reports the process that an earlier supervisor ran, which cannot have outlived it.
func (r *exitReporter) reportLeftover(id osdmap.OSDID) {
	text, _ := os.ReadFile(r.instanceFile(id))
	if instance, err := strconv.ParseUint(string(text), 10, 64); err == nil {
		r.send(id, instance, "its machine was restarted")
	}
}

// report waits a bounded time for an exit to be in the map.
func (r *exitReporter) report(id osdmap.OSDID, instance uint64, cause string) error {
	done := r.send(id, instance, cause)
	for waited := hurriedPatience; ; waited += hurriedPatience {
		select {
		case err := <-done:
			return err
		case <-time.After(hurriedPatience):
		}
		if r.hurried.Load() || r.unheard.Load() || waited >= QuorumPatience {
			return fmt.Errorf("the monitors have no quorum, so the map still shows %s up: see `shoal status`", id)
		}
	}
}

// send keeps trying for a time in which the monitors would have noticed for themselves.
func (r *exitReporter) send(id osdmap.OSDID, instance uint64, cause string) <-chan error {
	const limit = time.Minute
	done := make(chan error, 1)
	r.reports.Go(func() {
		ctx, cancel := context.WithTimeout(r.life, limit)
		defer cancel()
		_, err := r.monitors().ReportExit(ctx, id, instance, cause)
		if err != nil && !errors.Is(err, context.Canceled) {
			r.logger.Warn("cannot report an exit", "osd", id, "error", err)
		}
		done <- err
	})
	return done
}
