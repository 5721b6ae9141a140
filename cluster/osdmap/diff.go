package osdmap

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// Change is one difference between two maps.
type Change struct {
	// Subject is as in "osd.3", "pool data", "bucket rack1", "rule fast", "session 7", "mon.a" or "cluster".
	Subject string `json:"subject"`
	// Field is empty when the subject itself came or went. From or To is then empty, and the other describes it.
	Field string `json:"field"`
	From  string `json:"from"`
	To    string `json:"to"`
}

func (c Change) String() string {
	switch {
	case c.Field != "":
		return fmt.Sprintf("%s: %s %s -> %s", c.Subject, c.Field, cmp.Or(c.From, "none"), cmp.Or(c.To, "none"))
	case c.From == "":
		return fmt.Sprintf("%s added: %s", c.Subject, c.To)
	}
	return c.Subject + " removed"
}

// subject is one thing in a map, with its fields as text.
type subject struct {
	name   string
	fields map[string]any
}

func (s subject) field(name string) string {
	if value, ok := s.fields[name]; ok {
		return fmt.Sprint(value)
	}
	return ""
}

func (s subject) String() string {
	var parts []string
	for _, name := range slices.Sorted(maps.Keys(s.fields)) {
		if value := s.field(name); value != "" && value != "0" && value != "false" && value != "none" {
			parts = append(parts, name+" "+value)
		}
	}
	return cmp.Or(strings.Join(parts, ", "), "empty")
}

// subjects describes the map. The keys stay the same through a rename, and sort in the order of a report.
func (m *Map) subjects() map[string]subject {
	all := map[string]subject{}
	add := func(section int, id any, name string, fields map[string]any) {
		all[fmt.Sprintf("%d %20v", section, id)] = subject{name, fields}
	}
	cluster := map[string]any{"flags": m.Flags, "blocklist": strings.Join(m.Blocklist, ",")}
	for _, setting := range Settings() {
		cluster[setting.Name] = setting.Format(setting.Default)
	}
	for _, override := range m.Overrides {
		setting, _ := SettingNamed(override.Name[strings.LastIndex(override.Name, "/")+1:])
		cluster[override.Name] = setting.Format(override.Value)
	}
	add(0, "", "cluster", cluster)
	for _, monitor := range m.Monitors {
		add(1, monitor.Name, "mon."+monitor.Name, map[string]any{"addr": monitor.Addr, "host": monitor.Host})
	}
	for _, osd := range m.OSDs {
		if device, _ := m.Crush.Device(int32(osd.ID)); osd.Exists() {
			add(2, int(osd.ID), osd.ID.String(), map[string]any{
				"state": osd.state(), "weight": osd.Weight, "crush_weight": device.Weight, "class": device.Class, "host": m.Host(osd.ID),
				"primary_affinity": osd.PrimaryAffinity, "fullness": osd.Fullness, "uuid": osd.Disk, "addr": osd.Addr,
				"up_from": osd.UpFrom, "up_thru": osd.UpThru, "down_at": osd.DownAt, "lost_at": osd.LostAt,
			})
		}
	}
	for _, pool := range m.Pools {
		add(3, pool.ID, "pool "+pool.Name, map[string]any{
			"name": pool.Name, "size": pool.Size, "min_size": pool.MinSize, "crush_rule": pool.Rule, "pg_num": pool.PGNum, "pgp_num": pool.PGPNum,
			"recovery_priority": pool.RecoveryPriority, "quota_max_bytes": pool.QuotaBytes, "quota_max_objects": pool.QuotaObjects, "quota_reached": pool.QuotaReached,
			"pg_num_target": pool.PGNumTarget, "pgp_num_target": pool.PGPNumTarget, "pg_autoscale_mode": pool.Scaling.Mode, "pg_num_min": pool.Scaling.PGNumMin,
			"target_size_bytes": pool.Scaling.TargetBytes, "target_size_ratio": pool.Scaling.TargetRatio,
			"erasure": map[bool]string{true: pool.Erasure.String()}[pool.IsErasure()],
		})
		for _, snapshot := range m.Snapshots(pool.ID) {
			add(8, fmt.Sprintf("%d %20d", pool.ID, snapshot.ID), fmt.Sprintf("snapshot %d of pool %s", snapshot.ID, pool.Name), map[string]any{"name": snapshot.Name, "self_managed": snapshot.Name == ""})
		}
	}
	seen := map[int32]bool{}
	for queue := m.Crush.Roots(); len(queue) > 0; queue = queue[1:] {
		if bucket, ok := m.Crush.Bucket(queue[0]); ok && !seen[bucket.ID] {
			seen[bucket.ID], queue = true, append(queue, bucket.Items...)
			add(4, bucket.Name, "bucket "+bucket.Name, map[string]any{"type": bucket.Type, "weight": bucket.Weight, "items": bucket.Items})
		}
	}
	for _, rule := range m.Crush.Rules() {
		add(5, rule.ID, "rule "+rule.Name, map[string]any{"name": rule.Name, "root": rule.Root, "class": rule.Class, "failure_domain": rule.FailureDomain})
	}
	for _, session := range m.Sessions {
		add(6, session.ID, fmt.Sprint("session ", session.ID), map[string]any{"owner": session.Owner, "addr": session.Addr})
	}
	for _, temp := range m.Temps() {
		add(7, temp.PG, "pg_temp "+temp.PG.String(), map[string]any{"osds": spaced(temp.OSDs), "lead": temp.Lead})
	}
	for _, exception := range m.Exceptions() {
		add(9, exception.PG, "pg_upmap "+exception.PG.String(), map[string]any{"osds": spaced(exception.OSDs)})
	}
	return all
}

func spaced(set []OSDID) string { return strings.ReplaceAll(FormatSet(set), ",", " ") }

func (o OSD) state() string {
	return map[bool]string{true: "up", false: "down"}[o.Up] + "+" + map[bool]string{true: "in", false: "out"}[o.In()]
}

// Diff lists what differs between two maps, which need not be neighbours.
func Diff(from, to *Map) []Change {
	before, after := from.subjects(), to.subjects()
	changes := []Change{}
	for _, key := range allKeys(before, after) {
		was, existed := before[key]
		is, exists := after[key]
		switch {
		case !existed:
			changes = append(changes, Change{Subject: is.name, To: is.String()})
		case !exists:
			changes = append(changes, Change{Subject: was.name, From: was.String()})
		default:
			for _, field := range allKeys(was.fields, is.fields) {
				if was.field(field) != is.field(field) {
					changes = append(changes, Change{is.name, field, was.field(field), is.field(field)})
				}
			}
		}
	}
	return changes
}

func allKeys[V any](one, other map[string]V) []string {
	keys := slices.AppendSeq(slices.Collect(maps.Keys(one)), maps.Keys(other))
	slices.Sort(keys)
	return slices.Compact(keys)
}

// Movement is how much data belongs elsewhere in one map than in another.
type Movement struct {
	PGs      int `json:"pgs"`
	MovedPGs int `json:"moved_pgs"`
	// Copies counts the copies and shards of PGs in the later map, and MovedCopies those on an OSD that had none.
	Copies      int `json:"copies"`
	MovedCopies int `json:"moved_copies"`
	// DroppedCopies counts those by which PGs fall short of what they had.
	DroppedCopies int `json:"dropped_copies"`
	// MovedBytes is what has to be copied, at the PGs' present sizes.
	MovedBytes uint64 `json:"moved_bytes"`
}

// Moved compares where the PGs that two maps share belong. An OSD that is only down moves nothing.
func Moved(from, to *Map, bytes func(PGID) uint64) (movement Movement) {
	for pg := range to.PGs() {
		if !from.HasPG(pg) {
			continue
		}
		pool, was, is := to.Pool(pg.Pool), from.Raw(pg), to.Raw(pg)
		moved := int(pool.newcomers(was, is))
		was, is = Members(was), Members(is)
		if movement.PGs++; moved > 0 || len(is) != len(was) {
			movement.MovedPGs++
		}
		movement.Copies += len(is)
		movement.DroppedCopies += max(len(was)-len(is), 0)
		movement.MovedCopies += moved
		movement.MovedBytes += uint64(moved) * pool.ShareOf(bytes(pg))
	}
	return movement
}
