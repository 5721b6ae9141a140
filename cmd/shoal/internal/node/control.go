package node

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"time"

	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/supervisor"
)

// The control socket carries one JSON Request and one JSON Reply per connection. Only the directory's owner
// can reach it.
const (
	controlVersion = 2
	socketName     = "control.sock"
	maxMessageSize = 1 << 20
	// replyPatience exceeds the sum of every grace that stopping a machine can use.
	replyPatience = 2 * time.Minute
	listPatience  = 10 * time.Second
)

// Verb says what a Request asks for.
type Verb string

// The verbs.
const (
	List    Verb = "ls"
	Start   Verb = "start"
	Stop    Verb = "stop"
	Kill    Verb = "kill"
	AddDisk Verb = "disk add"
	Pull    Verb = "disk pull"
	Plug    Verb = "disk plug"
	// AddMonitor and Follow take no subject. Follow returns once the daemons match the newest map.
	AddMonitor Verb = "mon add"
	Follow     Verb = "follow"

	replaceDisk Verb = "disk replace"
	move        Verb = "move"
	down        Verb = "down"
)

type request struct {
	// Version is the oldest that knows the verb, so that a supervisor left running through an upgrade still obeys.
	Version int  `json:"version"`
	Verb    Verb `json:"verb"`
	// Subject is a daemon's name or a disk's absolute path. As bytes, it passes through JSON unchanged.
	Subject []byte `json:"subject"`

	OSD   osdmap.OSDID `json:"osd,omitempty"`
	Erase bool         `json:"erase,omitempty"`
	Move  Move         `json:"move,omitzero"`
}

// Reply is the outcome of a request.
type Reply struct {
	// Daemons describes those that the request concerned.
	Daemons  []supervisor.Status `json:"daemons"`
	Notes    []string            `json:"notes"`
	Failures []string            `json:"failures"`
}

func (r *Reply) fail(text string) { r.Failures = append(r.Failures, text) }

// Err returns the failures as an error, or nil.
func (r Reply) Err() error {
	if len(r.Failures) == 0 {
		return nil
	}
	return errors.New(strings.Join(r.Failures, "\n"))
}

// withSocket passes on a name for the socket that fits the kernel's 108 bytes however long DIR is.
func (d Dir) withSocket(use func(addr *net.UnixAddr) error) error {
	run, err := os.Open(d.Path("run"))
	if err != nil {
		return err
	}
	defer run.Close()
	return use(&net.UnixAddr{Net: "unix", Name: fmt.Sprintf("/proc/self/fd/%d/%s", run.Fd(), socketName)})
}

// Ask sends a request to the supervisor. The error is about reaching it; see Reply.Err for the outcome.
func (d Dir) Ask(ctx context.Context, verb Verb, subject string) (Reply, error) {
	return d.send(ctx, request{Verb: verb, Subject: []byte(subject)})
}

// ReplaceDisk asks that an OSD of this machine start afresh at a path. Erase lets it overwrite its old store.
func (d Dir) ReplaceDisk(ctx context.Context, id osdmap.OSDID, path string, erase bool) (Reply, error) {
	return d.send(ctx, request{Verb: replaceDisk, Subject: []byte(path), OSD: id, Erase: erase})
}

// Move asks the running machine to follow wishes about addresses.
func (d Dir) Move(ctx context.Context, wishes Move) (Reply, error) {
	return d.send(ctx, request{Verb: move, Move: wishes})
}

func (d Dir) send(ctx context.Context, asked request) (Reply, error) {
	asked.Version = controlVersion
	if slices.Contains([]Verb{List, Start, Stop, Kill, AddDisk}, asked.Verb) {
		asked.Version = 1
	}
	conn, err := d.dial()
	if err != nil {
		return Reply{}, err
	}
	defer conn.Close()
	patience := replyPatience
	if asked.Verb == List {
		patience = listPatience
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	defer context.AfterFunc(ctx, func() { conn.Close() })()

	var reply Reply
	if err = json.NewEncoder(conn).Encode(asked); err == nil {
		err = json.NewDecoder(io.LimitReader(conn, maxMessageSize)).Decode(&reply)
	}
	if err != nil {
		return Reply{}, fmt.Errorf("the supervisor did not answer (%w): resume it if it is suspended, and see %s", err, d.Log(SupervisorName))
	}
	return reply, nil
}

// dial waits for a supervisor that holds the lock but is not listening yet.
func (d Dir) dial() (conn *net.UnixConn, err error) {
	poll(listPatience, func() bool {
		if _, err = d.Running(); err != nil {
			return true
		}
		err = d.withSocket(func(addr *net.UnixAddr) (err error) {
			conn, err = net.DialUnix("unix", nil, addr)
			return err
		})
		if err != nil {
			err = fmt.Errorf("cannot reach the supervisor (%w): see %s", err, d.Log(SupervisorName))
		}
		return err == nil
	})
	return conn, err
}

// Down stops the supervisor and returns once it is gone. If none runs, it ends the mounts that one left.
func (d Dir) Down(ctx context.Context) (reply Reply, wasRunning bool, err error) {
	reply, err = d.Ask(ctx, down, "")
	if errors.Is(err, ErrNotRunning) || errors.Is(err, ErrNoCluster) || errors.Is(err, ErrRemoved) {
		reply = d.stopMounts(0)
		reply.Notes = append(reply.Notes, d.clearDeadMounts()...)
		return reply, false, nil
	}
	if err == nil && !poll(listPatience, func() bool { held, _ := d.locked(); return !held }) {
		err = fmt.Errorf("the daemons have stopped, but their supervisor has not: see %s", d.Log(SupervisorName))
	}
	return reply, true, err
}
