package supervisor

import (
	"bufio"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strconv"
	"syscall"
	"time"
)

const (
	// self names this binary even after its file is gone, as it is once `go run` has exited.
	self             = "/proc/self/exe"
	instanceVariable = "SHOAL_INSTANCE"
	// A child finds the pipe to its parent, and any lock handed to it, at these descriptors.
	eventDescriptor = 3
	lockDescriptor  = 4
	maxEvents       = 256
	drainTime       = 200 * time.Millisecond
)

// Command describes a process of this binary.
type Command struct {
	Args, Env []string
	// Log is the file to which its output is appended.
	Log      string
	Instance uint64
	// Detached makes a process that outlives this one.
	Detached bool
	// Lock, if set, is a locked file that the process goes on holding.
	Lock *os.File
}

// Event is a line from a child to its parent: progress, readiness or the error with which it is exiting.
type Event struct {
	Text  string `json:"text"`
	Ready bool   `json:"ready"`
	Fault *Fault `json:"fault,omitempty"`
}

// Child is a process that Launch started.
type Child struct {
	process *os.Process
	events  chan Event
	exited  chan struct{}
	err     error
}

// signalled is the error of a process that a signal ended.
type signalled syscall.Signal

func (s signalled) Error() string { return "signal: " + syscall.Signal(s).String() }

// Launch starts a process.
func Launch(command Command) (*Child, error) {
	log, err := OpenLog(command.Log)
	if err != nil {
		return nil, err
	}
	defer log.Close()
	reader, writer, err := os.Pipe()
	if err != nil {
		return nil, err
	}
	defer writer.Close()
	cmd := &exec.Cmd{
		Path: self, Args: append([]string{"shoal"}, command.Args...), Dir: "/",
		Env:    slices.Concat(command.Env, os.Environ(), []string{fmt.Sprint(instanceVariable, "=", command.Instance)}),
		Stdout: log, Stderr: log, ExtraFiles: []*os.File{writer, command.Lock},
		SysProcAttr: &syscall.SysProcAttr{Setpgid: true, Pdeathsig: syscall.SIGKILL},
	}
	if command.Detached {
		cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	}
	child := &Child{events: make(chan Event, maxEvents), exited: make(chan struct{})}
	started := make(chan error)
	go func() {
		// The parent-death signal follows the thread that forked, so that thread must outlast the child.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		defer reader.Close()
		err := cmd.Start()
		child.process = cmd.Process
		started <- err
		if err == nil {
			child.follow(cmd, reader)
		}
	}()
	return child, <-started
}

func (c *Child) follow(cmd *exec.Cmd, events *os.File) {
	lastWords := make(chan error)
	go func() { lastWords <- c.relay(events) }()
	c.err = cmd.Wait()
	// A grandchild may hold the pipe open, so its end is not awaited for long.
	_ = events.SetReadDeadline(time.Now().Add(drainTime))
	if failure := <-lastWords; failure != nil {
		c.err = failure
	} else if cmd.ProcessState != nil {
		if status, ok := cmd.ProcessState.Sys().(syscall.WaitStatus); ok && status.Signaled() {
			c.err = signalled(status.Signal())
		}
	}
	close(c.exited)
}

func (c *Child) relay(events io.Reader) (failure error) {
	for lines := bufio.NewScanner(events); lines.Scan(); {
		var event Event
		if json.Unmarshal(lines.Bytes(), &event) != nil {
			continue
		}
		if event.Fault != nil {
			failure = event.Fault
			continue
		}
		select {
		case c.events <- event:
		default:
		}
	}
	return failure
}

// PID returns the process id.
func (c *Child) PID() int { return c.process.Pid }

// Events delivers the child's progress and readiness.
func (c *Child) Events() <-chan Event { return c.events }

// Exited is closed once the process is gone.
func (c *Child) Exited() <-chan struct{} { return c.exited }

// Err says why the process exited, in its own words if it had any. It is valid after Exited.
func (c *Child) Err() error { return c.err }

// Signal sends a signal, and wakes the process in case it is frozen. One that has exited is left alone.
func (c *Child) Signal(signal syscall.Signal) {
	_ = c.process.Signal(signal)
	_ = c.process.Signal(syscall.SIGCONT)
}

// Parent is a child's line to the process that launched it.
type Parent struct {
	// Instance identifies this process among all that its daemon has had.
	Instance uint64
	events   *os.File
}

// Attach is called once by a process that Launch started.
func Attach() (*Parent, error) {
	instance, err := strconv.ParseUint(os.Getenv(instanceVariable), 10, 64)
	if err != nil {
		return nil, errors.New("daemons are not started by hand: use `shoal up` or `shoal daemon start`")
	}
	// The kernel would name the process "exe", after the link through which it was started.
	_ = os.WriteFile("/proc/self/comm", []byte("shoal"), 0)
	return &Parent{Instance: instance, events: inherit(eventDescriptor, "parent")}, nil
}

// Lock returns the Command's Lock.
func (p *Parent) Lock() *os.File { return inherit(lockDescriptor, "lock") }

func inherit(descriptor int, name string) *os.File {
	syscall.CloseOnExec(descriptor)
	return os.NewFile(uintptr(descriptor), name)
}

// Tell sends an event. A parent that has gone, as that of a detached process does, misses it.
func (p *Parent) Tell(event Event) { _ = json.NewEncoder(p.events).Encode(event) }
