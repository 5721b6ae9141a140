package failure

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"shoal/cluster/gossip"
	"shoal/cluster/osdmap"
	"shoal/crush"
)

// court runs a Judge against the real rules of the map, on a clock of its own.
type court struct {
	*testing.T
	*Judge
	now time.Time
	// mute OSDs send the leader no reports of their own.
	mute []osdmap.OSDID
	// unreachable makes the leader's probes fail.
	unreachable bool
}

// newCourt boots one OSD for each entry of hosts, and puts a monitor on each host in monitors.
func newCourt(t *testing.T, hosts []int, monitors ...int) *court {
	c := &court{T: t, now: time.Unix(1000, 0)}
	c.Judge = New(osdmap.Empty("cluster"), c.now)
	c.edit(func(draft *osdmap.Draft) {
		var members []osdmap.Monitor
		for index, host := range monitors {
			members = append(members, osdmap.Monitor{Name: string(rune('a' + index)), Addr: fmt.Sprintf("127.0.0.%d:1", host)})
		}
		draft.SetMonitors(members)
		for index, host := range hosts {
			id, err := draft.AddOSD(osdmap.Disk{ID: fmt.Sprint(index), Host: fmt.Sprint("host", host), Weight: crush.One})
			c.check(err)
			c.check(draft.Boot(id, 1, osdmap.Boot{Disk: fmt.Sprint(index), Instance: 1, Addr: fmt.Sprintf("127.0.0.%d:2", host)}))
		}
	})
	c.pass(settleFor)
	return c
}

func (c *court) check(err error) {
	if err != nil {
		c.Fatal(err)
	}
}

func (c *court) edit(change func(*osdmap.Draft)) {
	draft := c.current.Draft()
	if change(draft); draft.Changed() {
		next, err := c.current.Apply(draft.Encode(c.now))
		c.check(err)
		c.Advance(next, c.now)
	}
}

func (c *court) review() {
	c.edit(func(draft *osdmap.Draft) {
		for _, verdict := range c.Review(c.now, func(string) bool { return true }) {
			draft.MarkDown(verdict.OSD, verdict.UpFrom, verdict.Cause)
		}
	})
}

func (c *court) pass(span time.Duration) {
	for end := c.now.Add(span); c.now.Before(end); {
		c.now = c.now.Add(ReviewEvery)
		for _, osd := range c.current.OSDs {
			if !slices.Contains(c.mute, osd.ID) {
				c.Heard(osd.ID, c.now)
			}
		}
		c.review()
	}
}

func (c *court) accuse(id osdmap.OSDID, reason gossip.Reason, reporters ...string) {
	for _, reporter := range reporters {
		c.Hear(gossip.FailureReport{Target: int32(id), TargetUpFrom: uint32(c.current.OSD(id).UpFrom), Reporter: reporter, Reason: reason}, c.now)
	}
}

// boot asks for a boot as the leader would, and reports whether it was let through.
func (c *court) boot(id osdmap.OSDID, instance uint64) bool {
	osd := c.current.OSD(id)
	admit, probe := c.AskToBoot(id, instance, c.now)
	if probe {
		c.Probed(id, osd.UpFrom, !c.unreachable, c.now)
		admit = c.BootDelay(id, instance, c.now) == 0
	}
	if !admit {
		return false
	}
	c.edit(func(draft *osdmap.Draft) {
		c.check(draft.Boot(id, c.current.Epoch, osdmap.Boot{Disk: osd.Disk, Instance: instance, Addr: osd.Addr}))
	})
	return true
}

func (c *court) expectDown(when string, want ...osdmap.OSDID) {
	c.Helper()
	c.review()
	var down []osdmap.OSDID
	for _, osd := range c.current.OSDs {
		if !osd.Up {
			down = append(down, osd.ID)
		}
	}
	if !slices.Equal(down, want) {
		c.Fatalf("%s: %v are down, want %v", when, down, want)
	}
}

func trial(t *testing.T) *court { return newCourt(t, []int{1, 1, 1, 1}, 1, 1, 1) }

func TestWhoIsBelieved(t *testing.T) {
	three := []int{1, 1, 2, 2, 3, 3}
	for _, test := range []struct {
		name            string
		hosts, monitors []int
		accusers        []string
		down            bool
	}{
		{"one OSD, twice", []int{1, 1, 1, 1}, []int{1}, []string{"osd.1", "osd.1"}, false},
		{"two OSDs on the only host", []int{1, 1, 1, 1}, []int{1}, []string{"osd.1", "osd.2"}, true},
		{"two monitors on the only host", []int{1, 1}, []int{1, 1, 1}, []string{"mon.a", "mon.c"}, true},
		{"the only other daemon", []int{1}, []int{1}, []string{"mon.a"}, true},
		{"itself and strangers", []int{1, 1, 1}, []int{1}, []string{"osd.0", "osd.1", "1", "osd.9", "mon.z"}, false},
		{"one OSD of the only other host", []int{1, 2, 2}, []int{1}, []string{"osd.1"}, false},
		{"two OSDs of the only other host", []int{1, 2, 2}, []int{1}, []string{"osd.1", "osd.2"}, true},
		{"all of one host out of three", three, []int{1, 2, 3}, []string{"osd.2", "osd.3", "mon.b"}, false},
		{"two hosts out of three", three, []int{1, 2, 3}, []string{"osd.2", "mon.c"}, true},
		{"a monitor on a machine of its own", three, []int{4}, []string{"osd.2", "mon.a"}, true},
	} {
		t.Run(test.name, func(t *testing.T) {
			c := newCourt(t, test.hosts, test.monitors...)
			c.accuse(0, gossip.Silent, test.accusers...)
			if c.review(); c.current.IsUp(0) == test.down {
				t.Errorf("up: %t", c.current.IsUp(0))
			}
		})
	}
}

func TestReportsLapse(t *testing.T) {
	c := trial(t)
	c.accuse(0, gossip.Hung, "osd.1")
	c.pass(reportLife + ReviewEvery)
	c.accuse(0, gossip.Hung, "osd.2")
	c.expectDown("after one report expired")

	c.Hear(gossip.FailureReport{Target: 0, TargetUpFrom: 1, Reporter: "osd.2", Withdrawn: true}, c.now)
	c.accuse(0, gossip.Hung, "osd.3")
	c.expectDown("after one was withdrawn")

	c.boot(0, 2)
	c.Hear(gossip.FailureReport{Target: 0, TargetUpFrom: 1, Reporter: "osd.2", Reason: gossip.Refused}, c.now)
	c.accuse(0, gossip.Refused, "osd.1")
	c.expectDown("after it restarted")

	c.accuse(0, gossip.Silent, "mon.a", "mon.b")
	c.expectDown("while gossip has yet to hear of its boot")
	c.accuse(0, gossip.Refused, "mon.a")
	c.expectDown("on two refusals", 0)
}

func TestMutualAccusationsCostOneSide(t *testing.T) {
	c := trial(t)
	for _, id := range []osdmap.OSDID{0, 1} {
		c.accuse(id, gossip.Hung, "osd.2", "osd.3")
		c.accuse(id+2, gossip.Hung, "osd.0", "osd.1")
	}
	c.expectDown("at once", 0, 1)
	c.accuse(2, gossip.Hung, "osd.0", "osd.1")
	c.expectDown("when those that are down go on", 0, 1)
}

func TestNodown(t *testing.T) {
	c := trial(t)
	c.edit(func(draft *osdmap.Draft) { draft.SetFlag(osdmap.NoDown, true) })
	c.mute = []osdmap.OSDID{3}
	c.pass(time.Minute)
	c.accuse(0, gossip.Refused, "osd.1", "osd.2")
	c.expectDown("with nodown")
	c.edit(func(draft *osdmap.Draft) { draft.SetFlag(osdmap.NoDown, false) })
	c.expectDown("without it", 0, 3)
}

func TestSilenceCountsOnlyWhileTheLeaderListens(t *testing.T) {
	c := trial(t)
	almost := c.current.Duration(osdmap.ReportTimeout) - ReviewEvery
	c.mute = []osdmap.OSDID{0}
	c.pass(almost)
	c.Judge = New(c.current, c.now)
	c.pass(almost)
	c.expectDown("after an election")

	c.now = c.now.Add(time.Hour)
	c.accuse(1, gossip.Silent, "mon.a", "osd.2")
	c.expectDown("after the leader was paused")
	c.pass(almost)
	c.expectDown("just before the timeout")
	c.pass(ReviewEvery)
	c.expectDown("at the timeout", 0)

	c.pass(3 * time.Second)
	c.now = c.now.Add(time.Hour)
	if c.review(); c.DownFor(0, c.now) != 3*time.Second {
		t.Errorf("the pause counted towards marking it out: down for %s", c.DownFor(0, c.now))
	}
}

func TestFlappingIsDamped(t *testing.T) {
	c := trial(t)
	first := c.current.Epoch
	for end := c.now.Add(time.Hour); c.now.Before(end) || c.current.IsUp(0); c.pass(time.Second) {
		if !c.current.IsUp(0) {
			c.boot(0, 1)
		}
		c.accuse(0, gossip.Silent, "osd.1", "mon.a")
	}
	if epochs := c.current.Epoch - first; epochs < 20 || epochs > 32 {
		t.Errorf("an hour of flapping made %d epochs", epochs)
	}
	if c.BootDelay(0, 2, c.now) != 0 {
		t.Error("a new process would have to wait")
	}
	if c.pass(maxDelay); !c.boot(0, 1) {
		t.Fatal("it is still held after the longest delay")
	}
	c.pass(maxFlaps * forgiveEvery)
	c.accuse(0, gossip.Silent, "osd.1", "mon.a")
	if c.expectDown("once more", 0); !c.boot(0, 1) {
		t.Error("old flaps were not forgotten")
	}
}

func TestRestartsAndOperatorsAreNotDamped(t *testing.T) {
	c := trial(t)
	for instance := uint64(2); instance < 20; instance++ {
		c.accuse(0, gossip.Refused, "osd.2", "osd.3")
		c.edit(func(draft *osdmap.Draft) { draft.MarkDown(1, c.current.OSD(1).UpFrom, "the operator said so") })
		if c.expectDown("both", 0, 1); !c.boot(0, instance) || !c.boot(1, 1) {
			t.Fatalf("boot %d was delayed", instance)
		}
	}
}

func TestUnreachableProcessWaitsForAnAnswerButNotForEver(t *testing.T) {
	c := trial(t)
	c.unreachable = true
	c.accuse(0, gossip.Hung, "osd.1", "osd.2")
	c.expectDown("cut off", 0)
	if c.BootDelay(0, 1, c.now) != 0 {
		t.Error("a process that may be dead is shown as held")
	}
	down := c.now
	for !c.boot(0, 1) && c.now.Sub(down) <= maxDelay {
		c.pass(time.Second)
	}
	if waited := c.now.Sub(down); waited != maxDelay {
		t.Errorf("it waited %s", waited)
	}

	c.pass(2 * forgiveEvery)
	c.accuse(0, gossip.Hung, "osd.1", "osd.2")
	if c.expectDown("still cut off", 0); c.boot(0, 1) {
		t.Fatal("it booted unreached")
	}
	if c.unreachable = false; !c.boot(0, 1) {
		t.Error("it answers, and is still held")
	}
}

func TestHangThatNobodyElseSeesCostsOneOSD(t *testing.T) {
	for name, test := range map[string]struct {
		reason gossip.Reason
		// blames lists each reporter's targets.
		blames map[string][]osdmap.OSDID
		down   []osdmap.OSDID
	}{
		"one way":         {gossip.Hung, map[string][]osdmap.OSDID{"osd.0": {1}}, []osdmap.OSDID{1}},
		"both ways":       {gossip.Hung, map[string][]osdmap.OSDID{"osd.0": {1}, "osd.1": {0}}, []osdmap.OSDID{1}},
		"one blames many": {gossip.Hung, map[string][]osdmap.OSDID{"osd.3": {0, 1}}, []osdmap.OSDID{3}},
		"a monitor":       {gossip.Hung, map[string][]osdmap.OSDID{"mon.a": {1}}, nil},
		"only gossip":     {gossip.Silent, map[string][]osdmap.OSDID{"osd.0": {1}}, nil},
	} {
		c := trial(t)
		insist := func(span time.Duration) {
			for range span / time.Second {
				for reporter, targets := range test.blames {
					for _, target := range targets {
						c.accuse(target, test.reason, reporter)
					}
				}
				c.pass(time.Second)
			}
		}
		insist(deadlockAfter - time.Second)
		c.expectDown(name + ", at first")
		insist(3 * deadlockAfter)
		c.expectDown(name, test.down...)
	}
}
