package supervisor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os/exec"
	"sync"
	"syscall"
	"time"
)

const (
	firstBackoff = 100 * time.Millisecond
	maxBackoff   = 10 * time.Second
	// steadyTime is how long a process must have run for the back-off to start afresh.
	steadyTime = 10 * time.Second
	// killTime bounds the wait for a killed process, which a hung disk can hold in the kernel.
	killTime = 10 * time.Second
)

// The states of a daemon.
const (
	Starting   = "starting"
	Running    = "running"
	Restarting = "restarting"
	Stopping   = "stopping"
	Stopped    = "stopped"
	// Failed is the state after a final Fault.
	Failed = "failed"
)

// Status describes a daemon. PID is zero while it has no process.
type Status struct {
	Name  string `json:"name"`
	PID   int    `json:"pid"`
	State string `json:"state"`
	Path  string `json:"path"`
	Addr  string `json:"addr"`
	Log   string `json:"log"`
	// Failures counts the processes that have died since one was last ready, and Error says how the last did.
	Failures int    `json:"failures"`
	Error    string `json:"error,omitempty"`
	// Fault is the kind of that failure in a word, if the process named one.
	Fault string `json:"fault,omitempty"`
}

func (s *Status) reset(state string) { s.State, s.Failures, s.Error, s.Fault = state, 0, "", "" }

// End says how stopping a daemon went.
type End struct {
	Name string
	// Failure says why the process did not stop cleanly, and Aftermath is the error from Spec.Exited.
	Failure, Aftermath error
}

// Daemon is one supervised daemon.
type Daemon struct {
	spec   Spec
	logger *slog.Logger

	// orders serialises starting and stopping, and guards the two fields after it.
	orders  sync.Mutex
	keeper  *keeper
	retired bool

	mu      sync.Mutex
	status  Status
	changed chan struct{}
}

// keeper stands for the goroutine that keeps a daemon running from one Start to the next stop.
type keeper struct {
	stop chan syscall.Signal
	done chan struct{}
	end  End
}

func (k *keeper) finished() bool {
	select {
	case <-k.done:
		return true
	default:
		return false
	}
}

func newDaemon(spec Spec, logger *slog.Logger) *Daemon {
	status := Status{Name: spec.Name, State: Stopped, Path: spec.Path, Addr: spec.Addr, Log: spec.Log}
	return &Daemon{spec: spec, logger: logger, status: status, changed: make(chan struct{})}
}

// Status describes the daemon now.
func (d *Daemon) Status() Status {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.status
}

func (d *Daemon) update(change func(*Status)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	change(&d.status)
	close(d.changed)
	d.changed = make(chan struct{})
}

// Stage returns that of the daemon's Spec.
func (d *Daemon) Stage() int { return d.spec.Stage }

// Await returns once the daemon is ready. It fails if the daemon is stopped or has died so many times.
func (d *Daemon) Await(ctx context.Context, failures int) error {
	for {
		d.mu.Lock()
		status, changed := d.status, d.changed
		d.mu.Unlock()
		switch {
		case status.State == Running:
			return nil
		case status.Failures >= failures || status.Fault != "":
			return fmt.Errorf("%s cannot start: %s (its log is %s)", status.Name, status.Error, status.Log)
		case status.State == Stopped:
			return fmt.Errorf("%s was stopped", status.Name)
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// Start starts the daemon if it has no process, cutting short any back-off or retry.
func (d *Daemon) Start() error {
	d.orders.Lock()
	defer d.orders.Unlock()
	if d.retired {
		return ErrClosed
	}
	if d.keeper != nil && !d.keeper.finished() {
		// A retry that is under way may have seen the fault before it was mended, so it is no answer to this call.
		if status := d.Status(); status.State == Running || status.State == Starting && status.Failures == 0 {
			return nil
		}
		if end := d.haltLocked(syscall.SIGKILL); !d.keeper.finished() {
			return fmt.Errorf("%s: %w", end.Name, end.Failure)
		}
	}
	d.keeper = &keeper{stop: make(chan syscall.Signal, 1), done: make(chan struct{})}
	d.update(func(status *Status) { status.reset(Starting) })
	go d.keep(d.keeper)
	return nil
}

// Stop ends the daemon with SIGTERM or SIGKILL. It stays down until Start.
func (d *Daemon) Stop(signal syscall.Signal) End {
	d.orders.Lock()
	defer d.orders.Unlock()
	return d.haltLocked(signal)
}

func (d *Daemon) retire() End {
	d.orders.Lock()
	defer d.orders.Unlock()
	d.retired = true
	return d.haltLocked(syscall.SIGTERM)
}

func (d *Daemon) haltLocked(signal syscall.Signal) End {
	if d.keeper.finished() {
		return End{Name: d.spec.Name}
	}
	select {
	case d.keeper.stop <- signal:
	default:
	}
	select {
	case <-d.keeper.done:
		return d.keeper.end
	case <-time.After(d.spec.Grace + killTime):
		return End{Name: d.spec.Name, Failure: fmt.Errorf("process %d is stuck in the kernel: check its disk with dmesg", d.Status().PID)}
	}
}

func (d *Daemon) keep(k *keeper) {
	defer close(k.done)
	defer d.update(func(status *Status) { status.State = Stopped })
	k.end.Name = d.spec.Name
	for backoff := firstBackoff; ; backoff = min(2*backoff, maxBackoff) {
		began := time.Now()
		end, ordered := d.live(k.stop)
		if ordered {
			k.end = end
			return
		}
		if end.Failure == nil && d.spec.MayFinish {
			return
		}
		if time.Since(began) >= steadyTime {
			backoff = firstBackoff
		}
		fault, state := faultOf(end.Failure), Restarting
		retry := time.After(min(backoff, cmp.Or(fault.Retry, maxBackoff)))
		if fault.Final {
			state, retry = Failed, nil
		}
		d.update(func(status *Status) {
			status.State, status.Error, status.Fault = state, describe(end.Failure), fault.Kind
			status.Failures++
		})
		select {
		case <-k.stop:
			return
		case <-retry:
		}
	}
}

func describe(exit error) string {
	if exit == nil {
		return "it exited"
	}
	return exit.Error()
}

// live runs one process to its end, and reports whether that end was ordered.
func (d *Daemon) live(stop <-chan syscall.Signal) (end End, ordered bool) {
	end.Name = d.spec.Name
	if d.spec.Barred != nil {
		if end.Failure = d.spec.Barred(); end.Failure != nil {
			return end, false
		}
	}
	instance := rand.Uint64() | 1
	if d.spec.Starting != nil {
		d.spec.Starting(instance)
	}
	child, err := Launch(Command{Args: d.spec.Args, Env: d.spec.Env, Log: d.spec.Log, Instance: instance})
	if err != nil {
		d.logger.Error("cannot start", "error", err)
		end.Failure = err
		return end, false
	}
	d.logger.Info("started", "pid", child.PID())
	d.update(func(status *Status) { status.PID, status.State = child.PID(), Starting })

	order, overdue := d.watch(child, stop)
	end.Failure = child.Err()
	cause := describe(end.Failure)
	d.logger.Info("ended", "pid", child.PID(), "cause", cause)
	d.update(func(status *Status) { status.PID, status.State = 0, Stopping })
	switch {
	case overdue:
		end.Failure = fmt.Errorf("it did not stop within %s and was killed", d.spec.Grace)
	case order != 0 && errors.Is(end.Failure, signalled(order)):
		end.Failure = nil
	case errors.As(end.Failure, new(*exec.ExitError)):
		// It had no last words, as after a panic.
		end.Failure = fmt.Errorf("%w, for reasons that are in its log", end.Failure)
	}
	if d.spec.Exited != nil {
		end.Aftermath = d.spec.Exited(instance, cause)
	}
	return end, order != 0
}

// watch follows a process until it exits. It returns the signal that was ordered, if one was, and whether
// the process then outstayed its grace.
func (d *Daemon) watch(child *Child, stop <-chan syscall.Signal) (order syscall.Signal, overdue bool) {
	var grace <-chan time.Time
	for {
		select {
		case event := <-child.Events():
			if event.Ready && order == 0 {
				d.update(func(status *Status) {
					status.reset(Running)
					if event.Text != "" {
						status.Addr = event.Text
					}
				})
			}
		case order = <-stop:
			child.Signal(order)
			d.update(func(status *Status) { status.State = Stopping })
			grace = time.After(d.spec.Grace)
		case <-grace:
			overdue = true
			child.Signal(syscall.SIGKILL)
		case <-child.Exited():
			return order, overdue
		}
	}
}
