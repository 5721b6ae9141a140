package monitor

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"
	"golang.org/x/sync/errgroup"

	"shoal/cluster/auth"
	"shoal/cluster/codec"
	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cluster/transport"
	"shoal/cluster/wallclock"
	"shoal/cluster/wire"
	"shoal/monitor/internal/quorum"
	"shoal/monitor/internal/state"
)

const (
	// rollCallTime is how long a recovery listens for OSDs, which dial each monitor at least once a second.
	rollCallTime = 2500 * time.Millisecond
	// maxConsultations limits the OSDs that are asked at once.
	maxConsultations = 64
)

// Recovery is what Recover does.
type Recovery struct {
	Survivor string `json:"survivor"`
	// Dropped are the monitors that can never return.
	Dropped []string `json:"dropped"`
	// Had is the survivor's newest epoch, and Adopted the one from which the cluster carries on.
	Had     osdmap.Epoch `json:"survivor_epoch"`
	Adopted osdmap.Epoch `json:"adopted_epoch"`
	// Heard are the OSDs that showed their maps. One that was Silent must be rebuilt if it has a newer map.
	Heard  []osdmap.OSDID `json:"osds_heard"`
	Silent []osdmap.OSDID `json:"osds_silent"`
}

// Recover makes a stopped monitor the cluster's only one, after a majority has been lost for good. It first
// adopts the newest maps that running OSDs have. It changes nothing unless confirm returns nil, and then
// takes effect whole or not at all.
func Recover(ctx context.Context, config Config, confirm func(Recovery) error) (_ Recovery, err error) {
	d, err := newDaemon(ctx, config)
	if err != nil {
		return Recovery{}, err
	}
	defer d.stop(nil)
	stores, err := quorum.OpenStores(d.quorumConfig())
	if err != nil {
		return Recovery{}, fmt.Errorf("%w; mon.%s must be stopped, and its disk sound", err, d.initial.Name)
	}
	defer func() { err = errors.Join(err, stores.Close()) }()
	last, voters, err := stores.Replay(d.machine)
	if err := errors.Join(err, d.machine.Err()); err != nil {
		return Recovery{}, err
	}
	if err := d.checkQuorumLost(voters); err != nil {
		return Recovery{}, err
	}

	plan := Recovery{Survivor: d.initial.Name, Had: d.machine.History().Map.Epoch}
	heard, err := d.adoptNewestMaps()
	if err != nil {
		return Recovery{}, err
	}
	command, err := d.recoveryEpoch(&plan, heard)
	if err == nil {
		err = confirm(plan)
	}
	if err == nil {
		err = d.checkNothingMoved(voters, heard)
	}
	if err != nil {
		return Recovery{}, err
	}
	if err, _ := d.machine.Apply(&raft.Log{Data: command}).(error); err != nil {
		return Recovery{}, err
	}
	if err := stores.Refound(d.machine, last, d.initial.Name); err != nil {
		return Recovery{}, err
	}
	d.book.Epoch = 0 // It may have followed a part of the log that the OSDs overruled.
	d.book.follow(d.machine.History().Map)
	d.saveBook()
	return plan, nil
}

// checkQuorumLost counts only the monitors that vote. For one that is joining or leaving the map cannot tell, so
// it goes by voters, which are Raft's.
func (d *daemon) checkQuorumLost(voters map[string]bool) error {
	var visits sync.WaitGroup
	answering, members := 0, slices.DeleteFunc(d.monitors(), func(member osdmap.Monitor) bool {
		seat, _ := d.machine.History().Map.Seat(member.Name)
		return seat.State != osdmap.Voting && !voters[member.Name]
	})
	d.visitAll(&visits, visitTimeout, true)
	visits.Wait()
	if err := context.Cause(d.life); err != nil {
		return err
	}
	for _, member := range members {
		if _, seen := d.sighting(member.Name); seen || member.Name == d.initial.Name {
			answering++
		}
	}
	if answering > len(members)/2 {
		return fmt.Errorf("there is nothing to recover: with mon.%s, %d of %d monitors are there, which is a quorum; drop a dead one with `shoal mon remove`",
			d.initial.Name, answering, len(members))
	}
	return nil
}

// checkNothingMoved looks again, since a person may take minutes to confirm, and the adopted maps may name
// monitors that the survivor had not heard of.
func (d *daemon) checkNothingMoved(voters map[string]bool, heard map[witnessed]bool) error {
	if err := d.checkQuorumLost(voters); err != nil {
		return err
	}
	answers, err := d.askForNewest(heard)
	for who, theirs := range answers {
		if theirs.Epoch > d.machine.History().Map.Epoch {
			return fmt.Errorf("%s has got epoch %d meanwhile, so some monitors have a quorum: nothing was changed", who.osd, theirs.Epoch)
		}
	}
	return errors.Join(err, context.Cause(d.life))
}

// recoveryEpoch completes the plan, and returns the command that carries it out.
func (d *daemon) recoveryEpoch(plan *Recovery, heard map[witnessed]bool) ([]byte, error) {
	base := d.machine.History().Map
	draft := base.Draft()
	if err := draft.Recover(d.self, d.transport.Credential.Grant().ID); err != nil {
		return nil, err
	}
	for who := range heard {
		plan.Heard = append(plan.Heard, who.osd)
	}
	slices.Sort(plan.Heard)
	plan.Adopted, plan.Heard = base.Epoch, slices.Compact(plan.Heard)
	for _, monitor := range base.Monitors {
		if monitor.Name != plan.Survivor {
			plan.Dropped = append(plan.Dropped, monitor.Name)
		}
	}
	for _, osd := range base.OSDs {
		if osd.Exists() && !slices.Contains(plan.Heard, osd.ID) {
			plan.Silent = append(plan.Silent, osd.ID)
			draft.MarkDown(osd.ID, osd.UpFrom, "it did not answer when the monitors were recovered")
		}
	}
	return state.Command(base, draft.Encode(wallclock.Now()), nil)
}

// witnessed is an OSD at one address.
type witnessed struct {
	osd     osdmap.OSDID
	address string
}

// adoptNewestMaps asks every OSD that can be found, and returns those that answered. An OSD's maps were all
// committed, so they also overrule the end of the survivor's log, which need not have been.
func (d *daemon) adoptNewestMaps() (map[witnessed]bool, error) {
	unasked, err := d.callTheRoll()
	if err != nil {
		return nil, err
	}
	own := d.machine.History()
	newest, asked, heard := osdmap.Empty(d.initial.Cluster), map[witnessed]bool{}, map[witnessed]bool{}
	var holder witnessed
	// A newer map may name other OSDs and addresses, which are then asked too.
	for listed := own.Map; ; listed = newest {
		for _, osd := range listed.OSDs {
			if found := (witnessed{osd.ID, osd.Addr}); osd.Up && !asked[found] {
				unasked[found] = true
			}
		}
		if len(unasked) == 0 {
			break
		}
		answers, err := d.askForNewest(unasked)
		if err != nil {
			return nil, err
		}
		for who, theirs := range answers {
			if heard[who] = true; cmp.Or(cmp.Compare(theirs.Era(), newest.Era()), cmp.Compare(theirs.Epoch, newest.Epoch)) > 0 {
				newest, holder = theirs, who
			}
		}
		maps.Copy(asked, unasked)
		clear(unasked)
	}
	ours, err := own.At(newest.Epoch)
	if newest.Epoch > own.Map.Epoch || err == nil && ours.Hash != newest.Hash {
		d.machine = state.New(d.initial.Cluster)
		if _, err := d.fetchMaps(holder, true, d.machine.Adopt); err != nil {
			return nil, fmt.Errorf("fetching the maps of %s: %w; run the command again", holder.osd, err)
		}
	}
	return heard, context.Cause(d.life)
}

// askForNewest skips an OSD that is silent, but fails if one knows that this monitor was removed.
func (d *daemon) askForNewest(osds map[witnessed]bool) (map[witnessed]*osdmap.Map, error) {
	var mu sync.Mutex
	var asking errgroup.Group
	asking.SetLimit(maxConsultations)
	answers := map[witnessed]*osdmap.Map{}
	for who := range osds {
		asking.Go(func() error {
			theirs, err := d.fetchMaps(who, false, func(wire.MapStep) {})
			if errors.Is(err, auth.ErrRevoked) {
				return fmt.Errorf("%w: %s says so", ErrRemoved, who.osd)
			}
			mu.Lock()
			defer mu.Unlock()
			if err == nil {
				answers[who] = theirs
			}
			return nil
		})
	}
	return answers, asking.Wait()
}

// fetchMaps passes an OSD's maps to take, all of them or just enough, and returns the newest.
func (d *daemon) fetchMaps(from witnessed, history bool, take func(wire.MapStep)) (*osdmap.Map, error) {
	ctx, cancel := context.WithCancel(d.life)
	defer cancel()
	silence := time.AfterFunc(visitTimeout, cancel)
	defer silence.Stop()
	osd, err := d.consult(ctx, from.address, auth.Identity{Role: auth.OSD, Name: from.osd.String()})
	if err != nil {
		return nil, err
	}
	defer osd.conn.Close()
	for current := osdmap.Empty(d.initial.Cluster); ; {
		silence.Reset(visitTimeout)
		var batch wire.Maps
		have := current.Epoch
		if err := osd.ask(ctx, wire.KindGetMaps, wire.GetMaps{Have: have, History: history}, &batch); err != nil {
			return nil, err
		}
		for step, err := range batch.After(current) {
			if err != nil {
				return nil, err
			}
			take(step)
			current = step.Map
		}
		if current.Epoch >= batch.Newest {
			return current, nil
		}
		if current.Epoch == have {
			return nil, errors.New("its maps have a gap")
		}
	}
}

// rollCall notes where the OSDs that dial this monitor listen. One that has restarted since the quorum was lost
// is at an address that no map has.
type rollCall struct {
	mu      sync.Mutex
	present map[witnessed]bool
}

func (d *daemon) callTheRoll() (map[witnessed]bool, error) {
	roll, config := &rollCall{present: map[witnessed]bool{}}, d.transport
	config.Admit = d.machine.History().Map.Admit
	listener, err := transport.Listen(d.self.Addr, config, roll)
	if err != nil {
		return nil, fmt.Errorf("mon.%s cannot listen on %s: %w", d.self.Name, d.self.Addr, err)
	}
	select {
	case <-time.After(rollCallTime):
	case <-d.life.Done():
	}
	return roll.present, listener.Close()
}

func (r *rollCall) Frame(conn *transport.Conn, frame transport.Frame) {
	frame.Payload.Release()
	var hello monclient.Hello
	id, err := osdmap.ParseOSDID(conn.Peer().Name)
	if err == nil && conn.Peer().Role == auth.OSD && frame.Kind == monclient.KindHello && codec.Unmarshal(frame.Header, &hello) == nil && hello.Addr != "" {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.present[witnessed{id, hello.Addr}] = true
	}
}

func (*rollCall) Closed(*transport.Conn, error) {}
