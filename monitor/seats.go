package monitor

import (
	"context"
	"errors"
	"fmt"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
)

// The map says who should be a monitor, and the leader brings Raft's membership to that, one step at a time.
// Each step is worked out afresh from the two, so a new leader carries on where the last one stopped:
//
//	added:    map joining -> Raft non-voter -> Raft voter, once caught up -> map voting
//	removed:  map leaving -> out of Raft -> out of the map, name retired
func init() {
	verbs[monclient.VerbAddMonitor] = verb{serve: addMonitor}
	verbs[monclient.VerbRemoveMonitor] = verb{serve: removeMonitor}
	duties = append(duties, recordSeats)
}

const (
	// reseatEvery is how often the leader looks at the membership while it is changing.
	reseatEvery   = 50 * time.Millisecond
	reseatTimeout = 10 * time.Second
)

func addMonitor(o *office, r request, answer *monclient.Answer) (any, error) {
	args, err := arguments[monclient.MonitorArgs](r)
	if err != nil {
		return nil, err
	}
	if err := errors.Join(o.checkMachine(r), o.daemon.checkCanSign(args.Public)); err != nil {
		return nil, err
	}
	if err := o.editAccess(r, answer, func(draft *osdmap.Draft) error { return draft.AddMonitor(args.Monitor, r.grant.ID) }); err != nil {
		return nil, err
	}
	current, name := o.daemon.machine.History().Map, args.Monitor.Name
	if seat, _ := current.Seat(name); seat.Machine != r.grant.ID || seat.State != osdmap.Joining {
		return nil, refuse(monclient.RefusalNameTaken, "mon.%s is no longer joining", name)
	}
	certified, err := o.daemon.sign(auth.Grant{Identity: auth.Identity{Role: auth.Monitor, Name: "mon." + name}, ID: r.grant.ID}, args.Public)
	certified.Authority, certified.Monitors, answer.Epoch = o.daemon.authority.Encode(), current.Monitors, current.Epoch
	return certified, err
}

func removeMonitor(o *office, r request, answer *monclient.Answer) (any, error) {
	args, err := arguments[monclient.MonitorArgs](r)
	if err != nil {
		return nil, err
	}
	name := args.Monitor.Name
	err = o.editAccess(r, answer, func(draft *osdmap.Draft) error {
		if err := o.daemon.checkQuorumWithout(name); err != nil {
			return err
		}
		return draft.DismissMonitor(name)
	})
	for err == nil {
		history := o.daemon.machine.History()
		if answer.Epoch = history.Map.Epoch; history.Map.MonitorRetired(name) {
			break
		}
		select {
		case <-history.Superseded:
		case <-o.life.Done():
			err = errRetry
		}
	}
	return nil, err
}

// checkQuorumWithout leaves it to the map's rules to refuse the removal of the only monitor.
func (d *daemon) checkQuorumWithout(name string) error {
	var voters, answering int
	var silent string
	for other, votes := range d.member.Servers() {
		if !votes || other == name {
			continue
		}
		if voters++; d.member.InQuorum(other) {
			answering++
		} else {
			silent = other
		}
	}
	if voters > 0 && answering <= voters/2 {
		return fmt.Errorf("without mon.%s only %d of %d monitors would answer, which is no quorum: start or remove mon.%s first", name, answering, voters, silent)
	}
	return nil
}

// recordSeats follows Raft. An epoch is logged after the change of membership that it records, and so is not
// committed without it.
func recordSeats(o *office, draft *osdmap.Draft, _ time.Time) {
	servers := o.daemon.member.Servers()
	for _, monitor := range o.history.Map.Monitors {
		seat, _ := o.history.Map.Seat(monitor.Name)
		if votes, member := servers[monitor.Name]; votes {
			draft.PromoteMonitor(monitor.Name)
		} else if !member && seat.State == osdmap.Leaving {
			draft.RetireMonitor(monitor.Name)
		}
	}
	// An address that the book has only from the map may be older than the map, so only places count.
	for name, newest := range o.daemon.book.places() {
		_ = draft.MoveMonitors(osdmap.Monitor{Name: name, Addr: newest.Addr, Gossip: newest.Gossip})
	}
}

// reseat runs for the monitor's life, and acts while it leads.
func (d *daemon) reseat() {
	for {
		history, pause := d.machine.History(), time.Second
		if held := d.office.Load(); held != nil {
			if settled, err := held.reseatOnce(); !settled {
				d.logger.Debug("the membership is changing", "error", err)
				signal(held.wake)
				pause = reseatEvery
			}
		}
		select {
		case <-history.Superseded:
		case <-time.After(pause):
		case <-d.life.Done():
			return
		}
	}
}

// reseatOnce takes the first step that can be taken, and reports whether none is wanted.
func (o *office) reseatOnce() (settled bool, _ error) {
	ctx, cancel := context.WithTimeout(o.life, reseatTimeout)
	defer cancel()
	d := o.daemon
	servers, current := d.member.Servers(), d.machine.History().Map
	settled = true
	for name := range servers {
		if seat, seated := current.Seat(name); seated && seat.State != osdmap.Leaving {
			continue
		}
		if settled = false; d.checkQuorumWithout(name) != nil {
			continue
		}
		if name != d.initial.Name {
			return false, d.member.Remove(ctx, name)
		}
		// A leader that removed itself and then crashed could leave a pair in which neither can win an election.
		for heir, votes := range servers {
			if seat, _ := current.Seat(heir); votes && seat.State == osdmap.Voting && d.member.CaughtUp(heir) {
				return false, d.member.HandOver(ctx, heir)
			}
		}
	}
	for _, monitor := range current.Monitors {
		seat, _ := current.Seat(monitor.Name)
		switch votes, member := servers[monitor.Name]; {
		case votes || seat.State == osdmap.Leaving:
		case !member:
			return false, d.member.Add(ctx, monitor.Name)
		case d.member.CaughtUp(monitor.Name):
			return false, d.member.Promote(ctx, monitor.Name)
		default:
			settled = false
		}
	}
	return settled, nil
}
