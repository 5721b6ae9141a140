package monitor

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"shoal/cluster/auth"
	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cluster/wallclock"
	"shoal/monitor/internal/stats"
)

func init() {
	isClient := func(r request) bool { return r.peer.Role != auth.OSD && r.peer.Role != auth.Monitor }
	verbs[monclient.VerbOpenSession] = verb{isClient, openSession}
	verbs[monclient.VerbRenewSession] = verb{isClient, renewSession}
	verbs[monclient.VerbCloseSession] = verb{isClient, closeSession}
	verbs[monclient.VerbBlock] = verb{serve: editBlocklist}
	verbs[monclient.VerbUnblock] = verb{serve: editBlocklist}
	duties = append(duties, func(o *office, draft *osdmap.Draft, now time.Time) {
		for _, id := range o.renewals.review(o.history.Map, now) {
			draft.EndSession(id, fmt.Sprintf("it was not renewed for %s", osdmap.SessionTimeout))
		}
	})
}

// renewalPause is the gap between reviews which shows that the leader itself was not running.
const renewalPause = 2500 * time.Millisecond

// renewals times the sessions for one leader. A client counts on its session for osdmap.SessionTimeout from
// when it sent a renewal that was granted, so each period here starts no earlier than that: at the renewal's
// arrival, or afresh when this leader first sees the session.
type renewals struct {
	reviewed time.Time
	heard    map[osdmap.SessionID]time.Time
	// lapsed holds those whose end is being committed. They can no longer be renewed.
	lapsed map[osdmap.SessionID]bool
	clocks map[osdmap.SessionID]stats.Clock
}

func newRenewals() *renewals {
	return &renewals{heard: map[osdmap.SessionID]time.Time{}, lapsed: map[osdmap.SessionID]bool{}, clocks: map[osdmap.SessionID]stats.Clock{}}
}

func (r *renewals) renew(id osdmap.SessionID, now time.Time) bool {
	r.heard[id] = now
	return !r.lapsed[id]
}

// review returns the sessions that are to be ended.
func (r *renewals) review(current *osdmap.Map, now time.Time) []osdmap.SessionID {
	paused := now.Sub(r.reviewed) >= renewalPause
	r.reviewed = now
	maps.DeleteFunc(r.heard, func(id osdmap.SessionID, _ time.Time) bool { return current.SessionEnded(id) })
	maps.DeleteFunc(r.lapsed, func(id osdmap.SessionID, _ bool) bool { return current.SessionEnded(id) })
	maps.DeleteFunc(r.clocks, func(id osdmap.SessionID, _ stats.Clock) bool { return current.SessionEnded(id) })
	for _, session := range current.Sessions {
		if heard, known := r.heard[session.ID]; !known || paused {
			r.heard[session.ID] = now
		} else if now.Sub(heard) >= osdmap.SessionTimeout {
			r.lapsed[session.ID] = true
		}
	}
	return slices.Sorted(maps.Keys(r.lapsed))
}

func openSession(o *office, r request, answer *monclient.Answer) (any, error) {
	err := o.propose(r, answer, func(_ *osdmap.Map, draft *osdmap.Draft, _ *monclient.Answer) error {
		session := osdmap.Session{Owner: r.peer.Name, Instance: r.instance, Addr: osdmap.PlainAddr(r.addr), Label: plainCause(r.call.Value), Call: r.call.ID}
		_, err := draft.OpenSession(session)
		return err
	})
	if err != nil {
		return nil, err
	}
	for _, session := range o.daemon.machine.History().Map.Sessions {
		if session.Call == r.call.ID {
			answer.Session = session.ID
			return nil, nil
		}
	}
	return nil, refuse(monclient.RefusalSessionEnded, "the session ended before its opening could be confirmed: open another")
}

func checkOwner(r request, session osdmap.Session) error {
	if session.Owner != r.peer.Name {
		return refuse(monclient.RefusalDenied, "permission denied: session %d belongs to %q, and this is %s", session.ID, session.Owner, r.peer)
	}
	return nil
}

func renewSession(o *office, r request, answer *monclient.Answer) (any, error) {
	// Any later leader is elected after this, and so starts its fresh period after the renewal was sent.
	if err := o.confirm(); err != nil {
		return nil, err
	}
	now := o.lock()
	defer o.mu.Unlock()
	answer.Epoch = o.history.Map.Epoch
	session, live := o.history.Map.Session(r.call.Session)
	if !live {
		return nil, refuse(monclient.RefusalSessionEnded, "session %d has ended", r.call.Session)
	}
	if err := checkOwner(r, session); err != nil {
		return nil, err
	}
	clock := o.renewals.clocks[session.ID]
	clock.Add(r.call.Clock, wallclock.Now())
	o.renewals.clocks[session.ID] = clock
	if !o.renewals.renew(session.ID, now) {
		return nil, errRetry
	}
	return nil, nil
}

func closeSession(o *office, r request, answer *monclient.Answer) (any, error) {
	return nil, o.propose(r, answer, func(base *osdmap.Map, draft *osdmap.Draft, _ *monclient.Answer) error {
		session, live := base.Session(r.call.Session)
		if !live {
			return nil
		}
		err := checkOwner(r, session)
		if err == nil {
			draft.EndSession(session.ID, "it was closed")
		}
		return err
	})
}

func editBlocklist(o *office, r request, answer *monclient.Answer) (any, error) {
	target, adding := r.call.Value, r.call.Verb == monclient.VerbBlock
	address, notAddress := netip.ParseAddr(target)
	number, notSession := strconv.ParseUint(target, 10, 64)
	return nil, o.propose(r, answer, func(base *osdmap.Map, draft *osdmap.Draft, _ *monclient.Answer) error {
		switch id := osdmap.SessionID(number); {
		case notAddress == nil && adding:
			return draft.Block(address)
		case notAddress == nil:
			draft.Unblock(address)
		case notSession != nil:
			return fmt.Errorf("%.64q is neither a session's number nor an IP address: `shoal osd blocklist ls` lists the sessions", target)
		case !adding:
			return fmt.Errorf("session %d cannot be brought back: its client opens a new one by itself", id)
		case id == 0 || id > base.LastSession:
			return refuse(monclient.RefusalNotFound, "there is no session %d: `shoal osd blocklist ls` lists them", id)
		default:
			draft.EndSession(id, "the operator blocklisted it")
		}
		return nil
	})
}
