package main

import (
	"cmp"
	"context"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"shoal/cluster/monclient"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/display"
	"shoal/crush"
)

func (a *app) dumpMap(ctx context.Context, args []string) error {
	var epoch uint64
	if len(args) > 0 {
		var err error
		if epoch, err = strconv.ParseUint(args[0], 10, 32); err != nil {
			return usagef("%q is not an epoch: epochs are whole numbers from 1", args[0])
		}
	}
	dumped, err := ask(ctx, a, func(monitors *monclient.Client, ctx context.Context) (*osdmap.Map, error) {
		return monitors.MapAt(ctx, osdmap.Epoch(epoch))
	})
	if err != nil {
		return err
	}
	return a.report(describeMap(dumped), func() { a.writeMap(dumped) })
}

func describeMap(m *osdmap.Map) fields {
	osds, pools, temps, primaries, exceptions := []fields{}, []fields{}, []fields{}, []fields{}, []fields{}
	for _, osd := range m.OSDs {
		if osd.Exists() {
			// Ceph gives up and in as numbers.
			osds = append(osds, fields{
				"osd": osd.ID, "uuid": osd.Disk, "up": either(osd.Up, 1, 0), "in": either(osd.In(), 1, 0),
				"weight": osd.Weight.Float(), "primary_affinity": osd.PrimaryAffinity.Float(), "public_addr": osd.Addr,
				"up_from": osd.UpFrom, "up_thru": osd.UpThru, "down_at": osd.DownAt, "lost_at": osd.LostAt,
				"host": m.Host(osd.ID), "path": osd.Path, "fullness": osd.Fullness.String(), "down_cause": osd.DownCause,
			})
		}
	}
	for _, pool := range m.Pools {
		pools = append(pools, describePool(m, pool))
	}
	for _, temp := range m.Temps() {
		temps = append(temps, fields{"pgid": temp.PG.String(), "osds": temp.OSDs})
		if temp.Lead > 0 {
			primaries = append(primaries, fields{"pgid": temp.PG.String(), "osd": m.Place(temp.PG).Primary})
		}
	}
	for _, exception := range m.Exceptions() {
		exceptions = append(exceptions, fields{"pgid": exception.PG.String(), "osds": exception.OSDs})
	}
	return fields{
		"epoch": m.Epoch, "fsid": m.Cluster, "modified": m.Time(), "flags": m.Flags.String(), "osds": osds, "pools": pools, "pg_temp": temps,
		"full_ratio": m.Value(osdmap.FullRatio), "backfillfull_ratio": m.Value(osdmap.BackfillFullRatio), "nearfull_ratio": m.Value(osdmap.NearFullRatio),
		"blocklist": orEmpty(m.Blocklist), "sessions": orEmpty(m.Sessions), "primary_temp": primaries, "pg_upmap": exceptions,
	}
}

func (a *app) writeMap(m *osdmap.Map) {
	a.line("epoch %d\nfsid %s\nmodified %s\nflags %s", m.Epoch, m.Cluster, m.Time().Format(time.RFC3339), cmp.Or(m.Flags.String(), "none"))
	a.line("full_ratio %v\nbackfillfull_ratio %v\nnearfull_ratio %v", m.Value(osdmap.FullRatio), m.Value(osdmap.BackfillFullRatio), m.Value(osdmap.NearFullRatio))
	for _, pool := range m.Pools {
		a.writePool(pool)
	}
	for _, osd := range m.OSDs {
		if osd.Exists() {
			a.line("%s %s %s weight %s primary_affinity %s up_from %d up_thru %d down_at %d lost_at %d %s%s", osd.ID, either(osd.Up, "up", "down"),
				either(osd.In(), "in", "out"), osd.Weight, osd.PrimaryAffinity, osd.UpFrom, osd.UpThru, osd.DownAt, osd.LostAt, osd.Addr,
				either(osd.Fullness == osdmap.NotFull, "", " "+osd.Fullness.String()))
		}
	}
	for _, temp := range m.Temps() {
		a.line("pg_temp %s %s", temp.PG, osdmap.FormatSet(temp.OSDs))
		if temp.Lead > 0 {
			a.line("primary_temp %s %d", temp.PG, m.Place(temp.PG).Primary)
		}
	}
	for _, exception := range m.Exceptions() {
		a.line("pg_upmap %s %s", exception.PG, osdmap.FormatSet(exception.OSDs))
	}
	for _, address := range m.Blocklist {
		a.line("blocklist %s", address)
	}
}

func parseEpoch(text string) (osdmap.Epoch, error) {
	epoch, err := strconv.ParseUint(strings.TrimPrefix(text, "e"), 10, 32)
	if err != nil || epoch == 0 {
		return 0, fmt.Errorf("%q is not an epoch: epochs are whole numbers from 1", text)
	}
	return osdmap.Epoch(epoch), nil
}

func (a *app) diffMaps(ctx context.Context, args []string) error {
	epochs, err := parseAll(args, parseEpoch)
	if err != nil {
		return err
	}
	diff, err := ask(ctx, a, func(monitors *monclient.Client, ctx context.Context) (monclient.Diff, error) {
		return monitors.Diff(ctx, epochs[0], append(epochs, 0)[1])
	})
	if err != nil {
		return err
	}
	return a.report(diff, func() {
		a.line("from epoch %d to epoch %d%s", diff.From, diff.To, either(len(diff.Changes) == 0, ": no difference", ":"))
		for _, change := range diff.Changes {
			a.line("  %s", change)
		}
		if diff.Movement.MovedPGs > 0 {
			a.line("  %s", describeMovement(diff.Movement, "move"))
		}
		if len(diff.Epochs) > 0 {
			a.line("causes:")
		}
		for _, entry := range diff.Epochs {
			a.line("  %s", formatLogEntry(entry))
		}
	})
}

func describeMovement(moved osdmap.Movement, verb string) string {
	return fmt.Sprintf("%d of %d pgs %s: %d of %d copies (%.1f%%), about %s", moved.MovedPGs, moved.PGs, verb, moved.MovedCopies, moved.Copies,
		100*fraction(uint64(moved.MovedCopies), uint64(moved.Copies)), humanize.IBytes(moved.MovedBytes)) +
		either(moved.DroppedCopies > 0, fmt.Sprintf("; %d copies have no place", moved.DroppedCopies), "")
}

// describePlacement gives the primary of an empty set as -1, as Ceph does.
func describePlacement(m *osdmap.Map, pg osdmap.PGID) (fields, string) {
	placement := m.Place(pg)
	up := either(placement.UpPrimary == osdmap.NoOSD, -1, int(placement.UpPrimary))
	acting := either(placement.Primary == osdmap.NoOSD, -1, int(placement.Primary))
	value := fields{
		"epoch": m.Epoch, "pgid": pg.String(), "raw_pgid": pg.String(),
		"up": orEmpty(placement.Up), "up_primary": up, "acting": orEmpty(placement.Acting), "acting_primary": acting,
	}
	return value, fmt.Sprintf("up (%s, p%d) acting (%s, p%d)", osdmap.FormatSet(placement.Up), up, osdmap.FormatSet(placement.Acting), acting)
}

func (a *app) mapObject(ctx context.Context, args []string) error {
	name := object.Named(args[1])
	if len(args) > 2 {
		name.Namespace = args[2]
	}
	if err := name.Check(); err != nil {
		return usageError{err}
	}
	current, err := a.currentMap(ctx)
	if err != nil {
		return err
	}
	pool, err := findPool(current, args[0])
	if err != nil {
		return err
	}
	hash := osdmap.HashObject(name.Namespace, name.Name)
	raw, pg := osdmap.PGID{Pool: pool.ID, Seed: hash}, pool.PGOf(hash)
	value, sets := describePlacement(current, pg)
	value["raw_pgid"], value["pool"], value["pool_id"] = raw.String(), pool.Name, pool.ID
	return a.report(withBytes(value, "objname", name.Name), func() {
		a.line("osdmap e%d pool '%s' (%d) object '%s' -> pg %s (%s) -> %s", current.Epoch, display.Name(pool.Name), pool.ID, display.Name(name.Name), raw, pg, sets)
	})
}

// treeNode is a bucket or an OSD in the report of `osd tree`.
type treeNode struct {
	ID          int32   `json:"id"`
	Name        string  `json:"name"`
	Type        string  `json:"type"`
	Depth       int     `json:"depth"`
	CrushWeight float64 `json:"crush_weight"`
	Children    []int32 `json:"children,omitempty"`
	*treeOSD
}

type treeOSD struct {
	Class           string  `json:"device_class"`
	Status          string  `json:"status"`
	Reweight        float64 `json:"reweight"`
	PrimaryAffinity float64 `json:"primary_affinity"`
}

// walkTree lists the hierarchy depth first, and then the OSDs that are not in it.
func walkTree(m *osdmap.Map) (nodes, strays []treeNode) {
	placed := make(map[int32]bool)
	leaf := func(id int32, weight crush.Weight, depth int) treeNode {
		osd := m.OSD(osdmap.OSDID(id))
		device, _ := m.Crush.Device(id)
		state := &treeOSD{device.Class, either(osd.Up, "up", "down"), osd.Weight.Float(), osd.PrimaryAffinity.Float()}
		return treeNode{ID: id, Name: osd.ID.String(), Type: "osd", Depth: depth, CrushWeight: weight.Float(), treeOSD: state}
	}
	var walk func(id int32, depth int)
	walk = func(id int32, depth int) {
		bucket, _ := m.Crush.Bucket(id)
		nodes = append(nodes, treeNode{ID: id, Name: bucket.Name, Type: bucket.Type, Depth: depth, CrushWeight: bucket.Weight.Float(), Children: bucket.Items})
		for index, item := range bucket.Items {
			if item >= 0 {
				nodes = append(nodes, leaf(item, bucket.Weights[index], depth+1))
			} else if !placed[item] {
				walk(item, depth+1)
			}
			placed[item] = true
		}
	}
	for _, root := range m.Crush.Roots() {
		walk(root, 0)
	}
	for _, osd := range m.OSDs {
		if osd.Exists() && !placed[int32(osd.ID)] {
			strays = append(strays, leaf(int32(osd.ID), 0, 0))
		}
	}
	return nodes, strays
}

func (a *app) showTree(ctx context.Context, _ []string) error {
	current, err := a.currentMap(ctx)
	if err != nil {
		return err
	}
	nodes, strays := walkTree(current)
	return a.report(fields{"nodes": orEmpty(nodes), "stray": orEmpty(strays)}, func() {
		decimal := func(value float64) string { return strconv.FormatFloat(value, 'f', 5, 64) }
		table := display.NewTable(a.out, "ID", "CLASS", "WEIGHT", "TYPE NAME", "STATUS", "REWEIGHT", "PRI-AFF")
		for _, node := range append(nodes, strays...) {
			indent := strings.Repeat("    ", node.Depth)
			if node.treeOSD == nil {
				table.Row(node.ID, "", decimal(node.CrushWeight), indent+display.Name(node.Type+" "+node.Name), "", "", "")
			} else {
				table.Row(node.ID, display.Message(node.Class), decimal(node.CrushWeight), indent+node.Name, node.Status, decimal(node.Reweight), decimal(node.PrimaryAffinity))
			}
		}
		table.End()
	})
}
