package node

import (
	"errors"
	"fmt"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

const (
	pollInterval = 10 * time.Millisecond
	// lockPatience lets a supervisor that has just been killed finish dying.
	lockPatience = time.Second
)

// ErrRunning means that a directory already has a supervisor.
var ErrRunning = errors.New("already running")

func (d Dir) lockPath() string { return d.Path("run", "lock") }

// lock makes this process the only one that runs the directory's daemons. The lock belongs to the open
// file, so it can be handed to a child and be tested without being taken.
func (d Dir) lock() (*os.File, error) {
	file, err := os.OpenFile(d.lockPath(), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, fmt.Errorf("cannot lock %s (%w): run as the user who owns it", d, err)
	}
	busy := func() bool { return errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES) }
	poll(lockPatience, func() bool {
		err = unix.FcntlFlock(file.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_WRLCK})
		return !busy()
	})
	if err == nil {
		return file, nil
	}
	file.Close()
	if busy() {
		return nil, fmt.Errorf("the cluster in %s is %w: see `shoal status`, or stop it with `shoal down`", d, ErrRunning)
	}
	return nil, fmt.Errorf("cannot lock %s: %w", d, err)
}

func (d Dir) locked() (bool, error) {
	file, err := os.Open(d.lockPath())
	if errors.Is(err, os.ErrNotExist) {
		return false, nil
	}
	if err != nil {
		return false, fmt.Errorf("cannot look into %s (%w): run as the user who owns it", d, err)
	}
	defer file.Close()
	held, _ := holder(file)
	return held, nil
}

// holder reports whether a file is locked. The pid is positive if the lock belongs to a process that this
// one can see; unlike a pid kept in a file, it cannot have passed to another.
func holder(file *os.File) (held bool, pid int) {
	probe := unix.Flock_t{Type: unix.F_WRLCK}
	err := unix.FcntlFlock(file.Fd(), unix.F_OFD_GETLK, &probe)
	return err == nil && probe.Type != unix.F_UNLCK, int(probe.Pid)
}

// poll reports whether a condition came to hold in time.
func poll(limit time.Duration, condition func() bool) bool {
	for deadline := time.Now().Add(limit); !condition(); time.Sleep(pollInterval) {
		if time.Now().After(deadline) {
			return false
		}
	}
	return true
}
