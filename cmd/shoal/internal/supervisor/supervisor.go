// Package supervisor runs daemons as child processes of this binary, and starts again those that die.
// It knows nothing of what they do: a new kind of daemon is a new Spec.
//
// A daemon has at most one process at a time. That process gets no signals from the terminal, and the
// kernel kills it if the supervisor dies. All methods are safe for concurrent use.
package supervisor

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"
)

// Spec describes a daemon.
type Spec struct {
	Name string
	// Path and Addr are for listings. A daemon may name another address when it is ready.
	Path, Addr string
	// Args follow the name of the binary. Env holds defaults, which the user's environment overrides.
	Args, Env []string
	Log       string
	// Stage orders StopAll: daemons of a higher stage have ended before those of a lower one are stopped.
	Stage int
	// Grace is how long a clean stop may take before the process is killed.
	Grace time.Duration
	// MayFinish says that a successful exit is final, as when a mount is unmounted.
	MayFinish bool

	// Barred, if set, is asked before each process starts, and must not block. Its error counts as that of
	// a process that could not start.
	Barred func() error
	// Starting, if set, is called before each process starts, with the random number that identifies it.
	Starting func(instance uint64)
	// Exited, if set, is called the moment that a process is gone. Stopping and restarting wait for it,
	// and its error is passed on to whoever stopped the daemon.
	Exited func(instance uint64, cause string) error
}

// ErrClosed means that StopAll has begun.
var ErrClosed = errors.New("this machine's daemons are being stopped: run `shoal up` afterwards")

// Supervisor owns a set of daemons.
type Supervisor struct {
	logger *slog.Logger

	mu      sync.Mutex
	daemons []*Daemon
	closed  bool
}

// New returns a supervisor with no daemons.
func New(logger *slog.Logger) *Supervisor { return &Supervisor{logger: logger} }

// Add starts a new daemon.
func (s *Supervisor) Add(spec Spec) (*Daemon, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.closed {
		return nil, ErrClosed
	}
	daemon := newDaemon(spec, s.logger.With("daemon", spec.Name))
	s.daemons = append(s.daemons, daemon)
	return daemon, daemon.Start()
}

// Remove stops a daemon for good and forgets it. There need not be one of that name.
func (s *Supervisor) Remove(name string) End {
	daemon, err := s.Find(name)
	if err != nil {
		return End{Name: name}
	}
	end := daemon.retire()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.daemons = slices.DeleteFunc(s.daemons, func(other *Daemon) bool { return other == daemon })
	return end
}

func (s *Supervisor) all() []*Daemon {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Clone(s.daemons)
}

// Find returns the daemon with a name.
func (s *Supervisor) Find(name string) (*Daemon, error) {
	var names []string
	for _, daemon := range s.all() {
		if daemon.spec.Name == name {
			return daemon, nil
		}
		names = append(names, daemon.spec.Name)
	}
	return nil, fmt.Errorf("this machine has no daemon %q: its daemons are %s", name, strings.Join(names, ", "))
}

// List describes the daemons, by stage and then in the order in which they were added.
func (s *Supervisor) List() []Status {
	daemons := s.all()
	slices.SortStableFunc(daemons, func(a, b *Daemon) int { return a.spec.Stage - b.spec.Stage })
	statuses := make([]Status, len(daemons))
	for index, daemon := range daemons {
		statuses[index] = daemon.Status()
	}
	return statuses
}

// StopAll stops every daemon for good, stage by stage, and returns the ends that were not clean.
func (s *Supervisor) StopAll() []End {
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()
	stages := make(map[int][]*Daemon)
	for _, daemon := range s.all() {
		stages[daemon.spec.Stage] = append(stages[daemon.spec.Stage], daemon)
	}
	var ends []End
	for _, stage := range slices.Backward(slices.Sorted(maps.Keys(stages))) {
		results := make([]End, len(stages[stage]))
		var group sync.WaitGroup
		for index, daemon := range stages[stage] {
			group.Go(func() { results[index] = daemon.retire() })
		}
		group.Wait()
		ends = append(ends, results...)
	}
	return slices.DeleteFunc(ends, func(end End) bool { return end.Failure == nil && end.Aftermath == nil })
}
