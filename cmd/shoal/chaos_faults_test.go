package main

import (
	"fmt"
	"maps"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
)

// faultReach says what a fault can be combined with.
type faultReach int

const (
	// An injury harms one server, and destroys nothing that is durable. A round has up to two, on different servers.
	injury faultReach = iota
	// An outage takes the place of a round's injuries.
	outage
	// A change needs a quorum, so it opens a round. The injuries then fall on the work that it has begun.
	change
	// A destruction ruins data on one disk. It begins on a clean cluster and is repaired before any other fault.
	destruction
)

type faultKind struct {
	name  string
	reach faultReach
	// inject returns what it did, and what ends the fault if anything has to.
	inject func(s *storm, m *stormMachine) (story string, end func())
}

var faultKinds = []faultKind{
	{"kill-osd", injury, signalling(syscall.SIGKILL, "osd.")},
	{"stop-osd", injury, signalling(syscall.SIGSTOP, "osd.")},
	{"kill-monitor", injury, signalling(syscall.SIGKILL, "mon.")},
	{"stop-monitor", injury, signalling(syscall.SIGSTOP, "mon.")},
	{"kill-mount", injury, signalling(syscall.SIGKILL, "mount")},
	{"stop-mount", injury, signalling(syscall.SIGSTOP, "mount")},
	{"kill-machine", injury, (*storm).killMachine},
	{"stop-machine", injury, (*storm).stopMachine},
	{"partition", injury, dropping(true, true, false)},
	{"one-way-in", injury, dropping(true, false, false)},
	{"one-way-out", injury, dropping(false, true, false)},
	{"packet-loss", injury, dropping(true, true, true)},
	{"pull-disk", injury, (*storm).pullDisk},
	{"fill-disk", injury, (*storm).fillDisk},
	{"power-loss", injury, func(s *storm, m *stormMachine) (string, func()) { return s.cutPower(m) }},
	{"blackout", outage, func(s *storm, _ *stormMachine) (string, func()) { return s.cutPower(s.servers...) }},
	{"add-disk", change, (*storm).addDisk},
	{"remove-disk", change, (*storm).removeDisk},
	{"split", change, (*storm).splitPGs},
	{"snapshot", change, (*storm).takeSnapshots},
	{"corrupt-data", destruction, (*storm).corruptData},
	{"corrupt-index", destruction, (*storm).corruptIndex},
}

func chosenFaults(t *testing.T) (kinds []faultKind) {
	if *chaosFaults == "" {
		// Only a blackout can show that a write was acknowledged before it was synced, so cuts come more often.
		for _, kind := range faultKinds {
			kinds = append(kinds, slices.Repeat([]faultKind{kind}, max(1, map[string]int{"blackout": 3, "power-loss": 2, "snapshot": 2}[kind.name]))...)
		}
		return kinds
	}
	for name := range strings.SplitSeq(*chaosFaults, ",") {
		index := slices.IndexFunc(faultKinds, func(kind faultKind) bool { return kind.name == name })
		if index < 0 {
			t.Fatalf("there is no fault %q: docs/chaos.md lists them", name)
		}
		kinds = append(kinds, faultKinds[index])
	}
	return kinds
}

// rage deals the faults from a shuffled deck, so that none is left out for long.
func (s *storm) rage(kinds []faultKind, length time.Duration) {
	var deck []faultKind
	for deadline := time.Now().Add(length); time.Now().Before(deadline) && !s.t.Failed(); {
		if len(deck) == 0 {
			deck = slices.Clone(kinds)
			s.random.Shuffle(len(deck), func(a, b int) { deck[a], deck[b] = deck[b], deck[a] })
		}
		var round []faultKind
		// take moves the first fault that is within one of some reaches from the deck to the round.
		take := func(reaches ...faultReach) bool {
			index := slices.IndexFunc(deck, func(kind faultKind) bool { return slices.Contains(reaches, kind.reach) })
			if index >= 0 {
				round, deck = append(round, deck[index]), slices.Delete(deck, index, index+1)
			}
			return index >= 0
		}
		if deck[0].reach == destruction {
			take(destruction)
		} else {
			if s.random.IntN(2) == 0 || deck[0].reach == change {
				take(change)
			}
			if take(injury, outage) && round[len(round)-1].reach == injury && s.random.IntN(3) > 0 {
				take(injury)
			}
		}
		s.playRound(round)
	}
}

// playRound does not wait for the cluster to be clean again, so the next round's faults meet its recovery.
func (s *storm) playRound(round []faultKind) {
	var ends []func()
	victims := s.random.Perm(len(s.servers))
	for index, kind := range round {
		story, end := kind.inject(s, s.servers[victims[index]])
		s.faults[kind.name]++
		s.note("%-13s %s", kind.name, story)
		if end != nil {
			ends = append(ends, end)
		}
		s.hold(0, 700*time.Millisecond)
	}
	if s.random.IntN(5) == 0 && round[len(round)-1].reach == injury {
		// Sessions lapse after 10 seconds.
		s.hold(11*time.Second, 15*time.Second)
	} else {
		s.hold(500*time.Millisecond, 4*time.Second)
	}
	s.note("  mending")
	for _, end := range slices.Backward(ends) {
		end()
	}
	s.awaitDaemons()
	// A storm in which nothing was acknowledged would prove nothing.
	s.awaitProgress()
	s.hold(0, 1500*time.Millisecond)
}

func (s *storm) hold(least, most time.Duration) {
	time.Sleep(least + time.Duration(s.random.Float64()*float64(most-least)))
}

func signalAll(signal syscall.Signal, pids ...int) {
	for _, pid := range pids {
		_ = syscall.Kill(pid, signal) // One may have died of another fault.
	}
}

// signalling hits a daemon of the victim, or of another machine if the victim has none of that kind.
// The supervisor is left to restart one that is killed.
func signalling(signal syscall.Signal, prefix string) func(*storm, *stormMachine) (string, func()) {
	return func(s *storm, victim *stormMachine) (story string, end func()) {
		choice, machines := s.random.IntN(1<<20), slices.Concat([]*stormMachine{victim, s.desk}, s.servers)
		victim.until("a daemon named "+prefix+" runs", func() bool {
			for _, m := range machines {
				pids := m.running()
				maps.DeleteFunc(pids, func(name string, _ int) bool { return !strings.HasPrefix(name, prefix) })
				if len(pids) == 0 {
					continue
				}
				name := slices.Sorted(maps.Keys(pids))[choice%len(pids)]
				story = name + " on " + m.space
				if signal == syscall.SIGSTOP {
					end = func() { signalAll(syscall.SIGCONT, pids[name]) }
				}
				return syscall.Kill(pids[name], signal) == nil
			}
			return false
		})
		return story, end
	}
}

// killMachine leaves the network and the page cache, unlike a power cut.
func (s *storm) killMachine(m *stormMachine) (string, func()) {
	m.killEverything()
	return m.space, func() { s.mend(m, "up", "--detach") }
}

func (s *storm) stopMachine(m *stormMachine) (string, func()) {
	pids := m.processes()
	signalAll(syscall.SIGSTOP, pids...)
	return m.space, func() { signalAll(syscall.SIGCONT, pids...) }
}

// dropping parts the victim from all other hosts or from some. Packets are dropped where they arrive, because
// a sender is told of those that its own rules drop.
func dropping(inward, outward, lossy bool) func(*storm, *stormMachine) (string, func()) {
	return func(s *storm, victim *stormMachine) (string, func()) {
		hub := &machine{cluster: &cluster{t: s.t}, space: "hub", addr: hubAddr}
		others := slices.DeleteFunc(append(slices.Clone(s.machines), hub), func(m *machine) bool { return m == victim.machine })
		s.random.Shuffle(len(others), func(a, b int) { others[a], others[b] = others[b], others[a] })
		if s.random.IntN(2) == 0 {
			others = others[:1+s.random.IntN(len(others)-1)]
		}
		story, chance := victim.space+" and", ""
		if lossy {
			percent := 5 + s.random.IntN(36)
			story, chance = fmt.Sprintf("%d%% between %s", percent, story), fmt.Sprint("numgen random mod 100 < ", percent)
		}
		senders := make(map[*machine][]string)
		for _, other := range others {
			story += " " + other.space
			if inward {
				senders[victim.machine] = append(senders[victim.machine], other.addr)
			}
			if outward {
				senders[other] = []string{victim.addr}
			}
		}
		table := s.nextName("ip storm")
		for m, addrs := range senders {
			m.nft(fmt.Sprintf("table %s {\nchain input {\ntype filter hook input priority 0;\nip saddr { %s } %s drop\n}\n}\n", table, strings.Join(addrs, ", "), chance))
		}
		return story, func() {
			for m := range senders {
				m.nft("delete table " + table)
			}
		}
	}
}

func (m *machine) nft(script string) {
	m.t.Helper()
	line := slices.Concat(m.launcher, []string{"nft", script})
	if output, err := exec.Command(line[0], line[1:]...).CombinedOutput(); err != nil {
		m.t.Fatalf("%q: %v\n%s", line, err, output)
	}
}

// splitPGs merges instead once a pool has four times the PGs that it began with.
func (s *storm) splitPGs(*stormMachine) (string, func()) {
	pool := stormPools[s.random.IntN(len(stormPools))]
	from := max(s.pgNums[pool], stormPGs)
	s.pgNums[pool] = from + either(from < 4*stormPGs, 1, -1)*(1+s.random.IntN(4))
	s.insist(s.desk, "osd", "pool", "set", pool, "pg_num", fmt.Sprint(s.pgNums[pool]))
	return fmt.Sprintf("%s from %d PGs to %d", pool, from, s.pgNums[pool]), nil
}
