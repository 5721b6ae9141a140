package node

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"syscall"

	"shoal/cluster/monclient"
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

// followAddress moves the running daemons to a new address. The front ends are left to find the monitors
// through those that stayed, until it turns out that none did.
func (n *node) followAddress(ctx context.Context) error {
	before := n.settings().monitorAddrs()
	moved, err := n.noteNewAddress()
	if moved && n.settings().alone() {
		return n.restart(ctx, monitorStage, frontEndStage)
	}
	if moved {
		if n.familiar == nil {
			n.familiar = before
		}
		return n.restart(ctx, monitorStage, osdStage)
	}
	if err != nil || n.familiar == nil {
		return err
	}
	look, cancel := context.WithTimeout(ctx, lookPatience)
	defer cancel()
	if _, err := n.monitors().Map(look); err != nil {
		return nil // Nothing can be told before there is a quorum.
	}
	config, err := n.dir.ClientConfig(n.settings(), n.Logger)
	if err != nil {
		return err
	}
	probe := monclient.New(monclient.Config{Monitors: n.familiar, Credential: config.Credential})
	defer probe.Close()
	n.familiar = nil
	look, cancel = context.WithTimeout(ctx, companyPatience)
	defer cancel()
	if _, err := probe.Map(look); err == nil {
		return nil
	}
	n.Note("every monitor has a new address, so the mount is started again")
	return n.restart(ctx, frontEndStage, frontEndStage)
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
	last := osdStage
	if next.alone() || wishes.Peers != nil {
		last = frontEndStage
	}
	if err := n.restart(ctx, monitorStage, last); err != nil {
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

// restart has the daemons of some stages read the addresses again. Those that the operator has stopped stay so.
func (n *node) restart(ctx context.Context, first, last int) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	stages := make([][]*supervisor.Daemon, last+1)
	for _, status := range n.daemons.List() {
		daemon, err := n.daemons.Find(status.Name)
		if err == nil && status.State != supervisor.Stopped && status.State != supervisor.Failed && daemon.Stage() >= first && daemon.Stage() <= last {
			stages[daemon.Stage()] = append(stages[daemon.Stage()], daemon)
		}
	}
	n.exits.hurried.Store(true)
	for _, stage := range slices.Backward(stages) {
		var group sync.WaitGroup
		for _, daemon := range stage {
			group.Go(func() { daemon.Stop(syscall.SIGTERM) })
		}
		group.Wait()
	}
	n.exits.hurried.Store(ctx.Err() != nil)
	errs := []error{n.connect()}
	for _, daemon := range slices.Concat(stages...) {
		errs = append(errs, daemon.Start())
	}
	return errors.Join(errs...)
}
