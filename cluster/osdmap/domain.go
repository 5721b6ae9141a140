package osdmap

import (
	"fmt"
	"slices"

	"shoal/crush"
)

// DefaultRule is the rule of a new pool. Until an operator changes it, the leader moves its failure domain
// from disk to host as the cluster grows.
const DefaultRule = 0

const hostType = "host"

// Host returns the name of an OSD's machine, or nothing if the CRUSH map has it in none.
func (m *Map) Host(id OSDID) string {
	host, _ := m.Crush.Ancestor(int32(id), hostType)
	return host
}

// topUp fills a set that hosts alone could not with other disks. The copies that are on hosts of their own
// stay where they are, which a change of the rule back to disks would not promise.
func (m *Map) topUp(raw []OSDID, pool *Pool, input uint32) []OSDID {
	if Filled(raw) >= pool.Size || !m.ToppedUp(pool) {
		return raw
	}
	if pool.IsErasure() {
		m.fillHoles(raw, input)
		return raw
	}
	for _, device := range m.byDisk.Place(DefaultRule, input, pool.Size, m.reweights) {
		if id := OSDID(device); len(raw) < pool.Size && m.OSD(id).In() && !slices.Contains(raw, id) {
			raw = append(raw, id)
		}
	}
	return raw
}

// indexByDisk prepares the map that topUp draws from.
func (m *Map) indexByDisk(earlier *Map) {
	switch {
	case !m.TopUp:
		m.byDisk = nil
	case earlier != nil && earlier.TopUp && earlier.Crush == m.Crush:
		m.byDisk = earlier.byDisk
	default:
		// This fails only for a rule that is not simple, which is then used as it is written.
		m.byDisk, _ = m.Crush.WithFailureDomain(DefaultRule, "")
	}
}

// Room returns how many of a pool's copies have a place, if some OSDs were out.
func (m *Map) Room(pool *Pool, without ...OSDID) int {
	reweights := make([]crush.Weight, len(m.OSDs))
	for id, osd := range m.OSDs {
		if !slices.Contains(without, osd.ID) {
			reweights[id] = osd.Weight
		}
	}
	if m.topsUpHosts(pool) {
		return m.byDisk.Placeable(DefaultRule, pool.Size, reweights)
	}
	return m.Crush.Placeable(pool.Rule, pool.Size, reweights)
}

// RoomWithout returns an error if a pool would have a place for fewer of its copies without some OSDs.
func (m *Map) RoomWithout(ids []OSDID) error {
	for _, pool := range m.Pools {
		if room := m.Room(&pool, ids...); room < m.Room(&pool) {
			return fmt.Errorf("pool %q keeps %d %s, and there would be a place for %d", pool.Name, pool.Size, pool.Pieces(), room)
		}
	}
	return nil
}

// DefaultHosts returns the OSDs that the default rule may choose, by host, or nil if one is in no host.
func (m *Map) DefaultHosts(onlyIn bool) map[string][]OSDID {
	hosts := map[string][]OSDID{}
	for _, device := range m.Crush.DevicesOf(DefaultRule) {
		osd := m.OSD(OSDID(device))
		if !osd.Exists() || (onlyIn && !osd.In()) {
			continue
		}
		host := m.Host(osd.ID)
		if host == "" {
			return nil
		}
		hosts[host] = append(hosts[host], osd.ID)
	}
	return hosts
}

// CouldSpread reports whether the default rule is the leader's to change, spreads copies across disks, and
// has a host for every copy of its pools. It also returns the size of the largest of those.
func (m *Map) CouldSpread() (copies int, could bool) {
	rule, _ := m.Crush.Rule(DefaultRule)
	if m.TopUp || rule.FailureDomain != "osd" || !m.Enabled(AutoFailureDomain) || !m.Crush.IsSimple(DefaultRule) {
		return 0, false
	}
	for _, pool := range m.Pools {
		if pool.Rule == DefaultRule {
			copies = max(copies, pool.Size)
		}
	}
	if copies < 2 {
		copies = DefaultPoolSize
	}
	return copies, len(m.DefaultHosts(true)) >= copies
}

// SpreadAcrossHosts moves the default rule's failure domain to host, if CouldSpread.
func (d *Draft) SpreadAcrossHosts() {
	if _, could := d.next.CouldSpread(); !could {
		return
	}
	if spread, err := withDefaultDomain(d.next.Crush, hostType); err == nil {
		d.next.Crush, d.next.TopUp = spread, true
		d.note("the default rule now keeps each copy on a different host: there are %d", len(d.next.DefaultHosts(true)))
	}
}

// useCrush takes an edited CRUSH map. It undoes SpreadAcrossHosts if only one host is left.
func (d *Draft) useCrush(edited *crush.Map) {
	d.next.Crush = edited
	if !d.next.TopUp || !d.next.Enabled(AutoFailureDomain) || len(d.next.DefaultHosts(false)) != 1 {
		return
	}
	if gathered, err := withDefaultDomain(edited, ""); err == nil {
		d.next.Crush, d.next.TopUp = gathered, false
		d.note("the default rule now keeps each copy on a different disk: one host is left")
	}
}

// EditCrush replaces the CRUSH map, which must keep the rule of every pool. A change to the default rule makes
// that the operator's: it is then used exactly as written, and the leader leaves it alone.
func (d *Draft) EditCrush(edited *crush.Map, cause string) error {
	for _, pool := range d.next.Pools {
		if rule, ok := edited.Rule(pool.Rule); !ok {
			return fmt.Errorf("the CRUSH map would have no rule %d, which pool %q uses", pool.Rule, pool.Name)
		} else if pool.IsErasure() && !rule.Erasure {
			return fmt.Errorf("rule %d must keep type erasure, because the erasure pool %q uses it", pool.Rule, pool.Name)
		}
	}
	before := d.next.Crush
	if slices.Equal(before.Text(), edited.Text()) {
		return nil
	}
	was, _ := before.Rule(DefaultRule)
	if is, _ := edited.Rule(DefaultRule); is != was || before.IsSimple(DefaultRule) != edited.IsSimple(DefaultRule) {
		if err := d.Set(AutoFailureDomain.Name, "false"); err != nil {
			return err
		}
		d.next.TopUp = false
	}
	d.note("%s", cause)
	d.useCrush(edited)
	return nil
}
