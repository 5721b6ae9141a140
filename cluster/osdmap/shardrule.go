package osdmap

import (
	"fmt"
	"slices"

	"shoal/crush"
)

// ErasureRule names the rule of an erasure pool that asks for no other. It is made with the first such pool, and
// follows the default rule from disks to hosts until an operator edits either.
const ErasureRule = "erasure_rule"

// ruleForShards returns the rule for an erasure pool that asks for one, and a CRUSH map that has it.
func (m *Map) ruleForShards(asked int) (*crush.Map, int, error) {
	model, exists := m.Crush.Rule(DefaultRule)
	if asked != DefaultRule || model.Erasure {
		return m.Crush, asked, nil
	}
	if rule, made := m.Crush.RuleByName(ErasureRule); made || !exists {
		return m.Crush, rule.ID, nil
	}
	return m.Crush.WithRule(ErasureRule, model.Root, model.FailureDomain, model.Class, true)
}

// follower returns ErasureRule if it is as ruleForShards would make it now.
func follower(rules *crush.Map) (crush.Rule, bool) {
	model, _ := rules.Rule(DefaultRule)
	rule, made := rules.RuleByName(ErasureRule)
	return rule, made && rules.IsSimpleErasure(rule.ID) && rule.Root == model.Root && rule.Class == model.Class && rule.FailureDomain == model.FailureDomain
}

// withDefaultDomain changes the failure domain of the default rule, and of the one that follows it.
func withDefaultDomain(rules *crush.Map, typeName string) (*crush.Map, error) {
	rule, follows := follower(rules)
	rules, err := rules.WithFailureDomain(DefaultRule, typeName)
	if err == nil && follows {
		return rules.WithFailureDomain(rule.ID, typeName)
	}
	return rules, err
}

// spareDisks is what the holes that ErasureRule leaves are filled from. It is empty if they are to stay.
type spareDisks struct {
	rule        int
	acrossHosts bool
	disks       []spareDisk
}

type spareDisk struct {
	id     OSDID
	host   string
	weight crush.Weight
}

func (m *Map) indexSpareDisks(earlier *Map) {
	if earlier != nil && earlier.Crush == m.Crush && earlier.TopUp == m.TopUp {
		m.spares = earlier.spares
		return
	}
	m.spares = spareDisks{}
	rule, follows := follower(m.Crush)
	if onDisks := rule.Name == ErasureRule && m.Crush.IsSimpleErasure(rule.ID) && rule.FailureDomain == "osd"; !onDisks && (!follows || !m.TopUp) {
		return
	}
	m.spares.rule, m.spares.acrossHosts = rule.ID, rule.FailureDomain == hostType
	for _, id := range m.Crush.DevicesOf(rule.ID) {
		device, _ := m.Crush.Device(id)
		m.spares.disks = append(m.spares.disks, spareDisk{OSDID(id), m.Host(OSDID(id)), device.Weight})
	}
}

// ToppedUp reports whether a copy or shard for which a pool's rule finds no failure domain goes to another disk.
func (m *Map) ToppedUp(pool *Pool) bool {
	if pool.IsErasure() {
		return len(m.spares.disks) > 0 && pool.Rule == m.spares.rule
	}
	return pool.Rule == DefaultRule && m.byDisk != nil
}

// TopsUp reports whether a rule spreads across hosts, and takes other disks when those run short.
func (m *Map) TopsUp(rule int) bool {
	return m.TopUp && (rule == DefaultRule || m.spares.acrossHosts && rule == m.spares.rule)
}

// topsUpHosts reports whether a pool that is topped up has the disks of byDisk, in hosts.
func (m *Map) topsUpHosts(pool *Pool) bool {
	return m.ToppedUp(pool) && m.byDisk != nil && (!pool.IsErasure() || m.spares.acrossHosts)
}

// fillHoles gives each hole a disk on one of the hosts that have the fewest shards. There are holes when hosts
// are too few, and when CRUSH runs out of tries because it needs almost every disk.
func (m *Map) fillHoles(raw []OSDID, input uint32) {
	for position := range raw {
		if raw[position] != NoOSD {
			continue
		}
		load := map[string]int{}
		for _, disk := range m.spares.disks {
			if slices.Contains(raw, disk.id) {
				load[disk.host]++
			}
		}
		var devices []int32
		var weights []crush.Weight
		least := len(raw)
		for _, disk := range m.spares.disks {
			osd := m.OSD(disk.id)
			if !osd.In() || slices.Contains(raw, disk.id) || load[disk.host] > least {
				continue
			}
			if load[disk.host] < least {
				least, devices, weights = load[disk.host], nil, nil
			}
			weight := uint64(disk.weight) * uint64(osd.Weight) / uint64(crush.One)
			devices, weights = append(devices, int32(disk.id)), append(weights, crush.Weight(max(weight, 1)))
		}
		if len(devices) > 0 {
			raw[position] = OSDID(devices[crush.Draw(input, uint32(position), devices, weights)])
		}
	}
}

// MostOnOneHost returns the most copies or shards of any one of a pool's PGs that belong on one machine.
func (m *Map) MostOnOneHost(pool *Pool) (most int) {
	hosts := make([]string, len(m.OSDs))
	for id := range m.OSDs {
		hosts[id] = m.Host(OSDID(id))
	}
	load := map[string]int{}
	for seed := range pool.PGPNum {
		clear(load)
		for _, id := range Members(m.Raw(PGID{pool.ID, seed})) {
			load[hosts[id]]++
			most = max(most, load[hosts[id]])
		}
	}
	return most
}

// CheckShardRoom says why the cluster has no fit place for the shards of an erasure pool, or returns nil.
func (m *Map) CheckShardRoom(pool *Pool) error {
	if !pool.IsErasure() {
		return nil
	}
	rule, _ := m.Crush.Rule(pool.Rule)
	byDisk := fmt.Sprintf("to let shards share a %s, run `shoal osd crush rule create-erasure by_disk %s osd` and name that rule", rule.FailureDomain, rule.Root)
	switch room := m.Room(pool); {
	case room < pool.Size && (rule.FailureDomain == "osd" || m.ToppedUp(pool)):
		return fmt.Errorf("%s needs %d disks, one for each shard, and rule %q finds %d that are in: add disks with `shoal disk add`, or choose fewer shards",
			pool.Erasure, pool.Size, rule.Name, room)
	case room < pool.Size:
		return fmt.Errorf("%s needs a place for %d shards, and rule %q, which spreads them by %s, has room for %d: add hardware or choose fewer shards; %s",
			pool.Erasure, pool.Size, rule.Name, rule.FailureDomain, room, byDisk)
	}
	for seed := range pool.PGPNum {
		if filled := Filled(m.Raw(PGID{pool.ID, seed})); filled < pool.Size {
			return fmt.Errorf("rule %q places only %d of the %d shards of some PGs, because CRUSH runs out of tries: even the weights out, or raise set_choose_tries in the rule",
				rule.Name, filled, pool.Size)
		}
	}
	if m.topsUpHosts(pool) {
		if most := m.MostOnOneHost(pool); most > pool.Erasure.M {
			return fmt.Errorf("this cluster keeps its data safe from the loss of a machine, but one would hold %d shards, and %s can lose %d: add machines or choose more parity; %s",
				most, pool.Erasure, pool.Erasure.M, byDisk)
		}
	}
	return nil
}
