package failure

import (
	"net"
	"slices"
	"strings"

	"shoal/cluster/osdmap"
)

// isWitness reports whether a name is that of a monitor, or of an OSD that is up.
func isWitness(current *osdmap.Map, name string) bool {
	if bare, isMonitor := strings.CutPrefix(name, "mon."); isMonitor {
		return slices.ContainsFunc(current.Monitors, func(monitor osdmap.Monitor) bool { return monitor.Name == bare })
	}
	id, err := osdmap.ParseOSDID(name)
	return err == nil && name == id.String() && current.IsUp(id)
}

// witnesses is every daemon that could report a failure, with its failure domain at each level: the daemon
// itself, its host, and whatever else the pools spread their copies across.
type witnesses struct {
	levels []map[string]string
	absent map[string]bool
}

func newWitnesses(current *osdmap.Map, inQuorum func(string) bool) *witnesses {
	types := []string{"", "host"}
	for _, pool := range current.Pools {
		if rule, ok := current.Crush.Rule(pool.Rule); ok && !slices.Contains(types, rule.FailureDomain) {
			types = append(types, rule.FailureDomain)
		}
	}
	w := &witnesses{absent: map[string]bool{}}
	for _, monitor := range current.Monitors {
		w.absent["mon."+monitor.Name] = !inQuorum(monitor.Name)
	}
	for _, bucketType := range types {
		w.levels = append(w.levels, domains(current, bucketType))
	}
	return w
}

// domains names each witness's bucket of a type. One that is in none is a domain by itself. Monitors are
// not in the CRUSH map, so each takes the bucket of the OSDs at its IP address, if they share one.
func domains(current *osdmap.Map, bucketType string) map[string]string {
	byName, byMachine := map[string]string{}, map[string][]string{}
	for _, osd := range current.OSDs {
		name, machine := osd.ID.String(), machineOf(osd.Addr)
		bucket, placed := current.Crush.Ancestor(int32(osd.ID), bucketType)
		if !placed {
			bucket = name
		}
		if osd.Up {
			byName[name] = bucket
		}
		if bucket != name && !slices.Contains(byMachine[machine], bucket) {
			byMachine[machine] = append(byMachine[machine], bucket)
		}
	}
	for _, monitor := range current.Monitors {
		name := "mon." + monitor.Name
		byName[name] = name
		if buckets := byMachine[machineOf(monitor.Addr)]; len(buckets) == 1 {
			byName[name] = buckets[0]
		}
	}
	return byName
}

func machineOf(address string) string {
	host, _, _ := net.SplitHostPort(address)
	return host
}

// enough reports whether the accusers come from two domains, at every level that has two besides the suspect's.
func (w *witnesses) enough(suspect string, accusers []string) bool {
	for _, domain := range w.levels {
		others, accusing := map[string]bool{}, map[string]bool{}
		for name, bucket := range domain {
			if bucket != domain[suspect] && !w.absent[name] {
				others[bucket] = true
			}
		}
		for _, name := range accusers {
			accusing[domain[name]] = true
		}
		if len(accusing) < 2 && len(others) >= 2 {
			return false
		}
	}
	return len(accusers) > 0
}
