package node

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"syscall"

	"shoal/cmd/shoal/internal/supervisor"
)

// noteNewAddress records the address that has replaced the machine's own, if one has.
func (n *node) noteNewAddress() (moved bool, err error) {
	if n.settings().onLoopback() {
		return false, nil
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	next, moved := n.settings().successor(attachments())
	if !moved {
		return false, nil
	}
	n.Note(fmt.Sprintf("this machine no longer has the address %s, and now listens on %s", n.settings().Listen, next.prefix.Addr()))
	err = n.updateLocked(func(s *Settings) { s.moveTo(next.prefix.Addr().String(), next.device) })
	return err == nil, err
}

// followAddress moves the running daemons to a new address. The mounts find the monitors through those
// that stayed, if any did.
func (n *node) followAddress(ctx context.Context) error {
	if moved, err := n.noteNewAddress(); !moved {
		return err
	}
	return n.restart(ctx, n.settings().alone())
}

// move follows the user's wishes about addresses.
func (n *node) move(ctx context.Context, wishes Move) (Reply, error) {
	n.mu.Lock()
	before := n.settings()
	next := before.clone()
	err := wishes.apply(next)
	if err == nil {
		err = n.updateLocked(func(s *Settings) { *s = *next })
	}
	n.mu.Unlock()
	if err != nil || (next.host() == before.host() && slices.Equal(next.monitorAddrs(), before.monitorAddrs())) {
		return Reply{}, err
	}
	if err := n.restart(ctx, next.alone() || wishes.Peers != nil); err != nil {
		return Reply{}, err
	}
	if err := n.awaitQuorum(ctx, QuorumPatience); err != nil {
		return Reply{Notes: []string{describeWait(err)}}, nil
	}
	limited, cancel := context.WithTimeout(ctx, QuorumPatience)
	defer cancel()
	var reply Reply
	for _, status := range n.daemons.List() {
		if daemon, err := n.daemons.Find(status.Name); err == nil && status.State != supervisor.Stopped {
			if err := awaitDaemon(limited, daemon); err != nil {
				reply.Notes = append(reply.Notes, err.Error())
			}
		}
	}
	return reply, nil
}

// restart has the daemons read the addresses again: the monitors and OSDs, and with all set the rest too.
// Those that the operator has stopped stay so.
func (n *node) restart(ctx context.Context, all bool) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	var monitors, osds, rest []*supervisor.Daemon
	for _, status := range n.daemons.List() {
		switch daemon, err := n.daemons.Find(status.Name); {
		case err != nil || status.State == supervisor.Stopped || status.State == supervisor.Failed:
		case strings.HasPrefix(status.Name, "mon."):
			monitors = append(monitors, daemon)
		case strings.HasPrefix(status.Name, "osd."):
			osds = append(osds, daemon)
		case all:
			rest = append(rest, daemon)
		}
	}
	n.exits.hurried.Store(true)
	for _, stage := range [][]*supervisor.Daemon{rest, osds, monitors} {
		var group sync.WaitGroup
		for _, daemon := range stage {
			group.Go(func() { daemon.Stop(syscall.SIGTERM) })
		}
		group.Wait()
	}
	n.exits.hurried.Store(ctx.Err() != nil)
	errs := []error{n.connect()}
	for _, daemon := range slices.Concat(monitors, osds, rest) {
		errs = append(errs, daemon.Start())
	}
	return errors.Join(errs...)
}
