package sim

import (
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"

	"github.com/anishathalye/porcupine"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
)

// ledgerPrefix starts the names of objects that are only read and appended to.
const ledgerPrefix = "ledger"

// history holds every operation, by object, in the order in which they were started.
type history map[string][]*operation

type operation struct {
	client *client
	action action
	// The stamps order calls and answers across the whole run. answered stays zero if the client gives up.
	called, answered uint64
	observed         observation
	version          object.Version
	giveUp           func() bool
	// epoch is that of the client's map at the call.
	epoch osdmap.Epoch
}

// perform starts an action and records what comes of it.
func (c *client) perform(name string, a action) *operation {
	w := c.world
	o := &operation{client: c, action: a, called: w.next(), epoch: c.current.Epoch}
	if w.history == nil {
		w.history = history{}
	}
	w.history[name] = append(w.history[name], o)
	if w.log != nil {
		w.say("client %d starts #%d %s %s", c.place, o.called, name, a)
	}
	session, knownEnded := c.sessionID, c.current.SessionEnded(c.sessionID)
	o.giveUp = c.do(name, a.op(), func(result *object.Result) {
		o.answered, o.observed, o.version = w.next(), a.observe(result), result.Version
		switch fenced := result.Code == object.ErrFenced; {
		case fenced != knownEnded && (!fenced || !w.monitor.current().SessionEnded(session)):
			w.fail("request #%d of session %d gets %v", o.called, session, result.Err())
		case result.Code == object.ErrNoSnapshot && w.hasSnapshot(osdmap.SnapID(a.snap)):
			w.fail("request #%d is told that snapshot %d is gone", o.called, a.snap)
		case result.Code == object.ErrIO && !w.harmed(name):
			w.fail("request #%d cannot read %s, which was never damaged", o.called, name)
		case (result.Code == object.ErrNoSpace || result.Code == object.ErrQuota) && (a.verb == remove || a.verb == readAll):
			w.fail("request #%d, a %s, gets %v", o.called, a, result.Err())
		}
		if w.log != nil {
			w.say("client %d ends #%d %s at %s: %+q", c.place, o.called, name, o.version, fmt.Sprint(o.observed))
		}
	})
	return o
}

var specification = porcupine.Model{
	Init: func() any { return content{} },
	Step: func(state, input, output any) (bool, any) {
		if seen, answered := output.(observation); answered && seen.refused() {
			return true, state
		}
		after, expected := input.(action).apply(state.(content))
		return output == nil || expected == output.(observation), after
	},
}

// check verifies a history in which every operation has been answered or given up on, and each object read last of all.
func (h history) check(excused func(name string) bool) error {
	for _, name := range slices.Sorted(maps.Keys(h)) {
		if excused(name) {
			continue
		}
		for _, check := range []func(string, []*operation) error{checkLedger, checkOrder, checkLinearizable} {
			if err := check(name, h[name]); err != nil {
				return fmt.Errorf("object %s: %w", name, err)
			}
		}
	}
	return nil
}

// checkLedger names a lost or repeated write outright, where linearizability would only say no.
func checkLedger(name string, operations []*operation) error {
	if !strings.HasPrefix(name, ledgerPrefix) {
		return nil
	}
	last := operations[len(operations)-1].observed
	if last.refused() {
		return nil
	}
	final := last.seen.data
	for _, o := range operations {
		switch count := strings.Count(final, o.action.text); {
		case o.action.verb != appendText:
		case o.observed.refused() && count > 0:
			return fmt.Errorf("request #%d was refused, and yet applied", o.called)
		case count == 0 && o.answered != 0 && !o.observed.refused():
			return fmt.Errorf("the acknowledged write #%d is lost", o.called)
		case count > 1:
			return fmt.Errorf("request #%d was applied %d times", o.called, count)
		}
	}
	return nil
}

// checkOrder verifies that each client's changes took effect in the order in which it started them.
func checkOrder(_ string, operations []*operation) error {
	last := map[*client]*operation{}
	for _, o := range operations {
		if o.action.verb == readAll || o.observed.code != 0 || o.version.IsZero() {
			continue
		}
		if earlier := last[o.client]; earlier != nil && !earlier.version.Before(o.version) {
			return fmt.Errorf("request #%d took effect before #%d, which its client started first", o.called, earlier.called)
		}
		last[o.client] = o
	}
	return nil
}

func checkLinearizable(_ string, operations []*operation) error {
	var calls []porcupine.Operation
	for _, o := range operations {
		call := porcupine.Operation{Input: o.action, Output: o.observed, Call: int64(o.called), Return: int64(o.answered)}
		if o.answered == 0 {
			// It may take effect at any later time. After the last read is as good as never.
			call.Output, call.Return = nil, math.MaxInt64
		}
		calls = append(calls, call)
	}
	if !porcupine.CheckOperations(specification, calls) {
		return fmt.Errorf("its %d operations are not linearizable", len(calls))
	}
	return nil
}
