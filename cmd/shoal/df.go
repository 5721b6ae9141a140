package main

import (
	"context"
	"fmt"
	"math"
	"slices"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/display"
)

func fraction(part, whole uint64) float64 { return float64(part) / float64(max(whole, 1)) }

func percent(share float64) string { return fmt.Sprintf("%.2f", 100*share) }

func describeLimit(limit uint64, spell func(uint64) string) string {
	return either(limit == 0, "none", spell(limit))
}

func commas(count uint64) string { return humanize.Comma(int64(min(count, math.MaxInt64))) }

func (a *app) usageCommand() *cobra.Command {
	return leaf("df [detail]", "Show the space of the cluster and of each pool", "shoal df\nshoal df -f json", a.showUsage)
}

func (a *app) showUsage(ctx context.Context, args []string) error {
	if len(args) > 0 && args[0] != "detail" {
		return usagef("df takes `detail` or nothing, not %q", args[0])
	}
	var current *osdmap.Map
	usage, err := ask(ctx, a, func(monitors *monclient.Client, ctx context.Context) (usage monclient.Usage, err error) {
		if usage, err = monitors.Usage(ctx); err == nil {
			current, err = monitors.Map(ctx)
		}
		return usage, err
	})
	if err != nil {
		return err
	}
	usage.Pools = slices.DeleteFunc(usage.Pools, func(pool monclient.PoolUsage) bool { return current.Pool(pool.ID) == nil })
	raw := func(pool monclient.PoolUsage) uint64 { return current.Pool(pool.ID).RawBytes(pool.UsedBytes) }
	pools := []fields{}
	for _, pool := range usage.Pools {
		pools = append(pools, fields{"name": pool.Name, "id": pool.ID, "stats": fields{
			"stored": pool.UsedBytes, "bytes_used": raw(pool), "objects": pool.Objects, "clones": pool.Clones,
			"max_avail": pool.AvailBytes, "quota_bytes": pool.QuotaBytes, "quota_objects": pool.QuotaObjects,
			// Despite its name, Ceph gives this from 0 to 1.
			"percent_used": fraction(pool.UsedBytes, pool.UsedBytes+pool.AvailBytes),
		}})
	}
	used := fraction(usage.UsedBytes, usage.TotalBytes)
	totals := fields{
		"total_bytes": usage.TotalBytes, "total_avail_bytes": usage.AvailBytes, "total_used_bytes": usage.UsedBytes,
		"total_used_raw_bytes": usage.UsedBytes, "total_used_raw_ratio": used,
	}
	return a.report(fields{"stats": totals, "pools": pools}, func() {
		a.line("--- RAW STORAGE (copies and parity included) ---")
		table := display.NewTable(a.out, "SIZE", "AVAIL", "USED", "%USED")
		table.Row(humanize.IBytes(usage.TotalBytes), humanize.IBytes(usage.AvailBytes), humanize.IBytes(usage.UsedBytes), percent(used))
		table.End()
		a.line("\n--- POOLS (only USED includes copies and parity) ---")
		table = display.NewTable(a.out, "POOL", "ID", "STORED", "OBJECTS", "CLONES", "USED", "%USED", "MAX AVAIL", "QUOTA BYTES", "QUOTA OBJECTS")
		for _, pool := range usage.Pools {
			table.Row(display.Name(pool.Name), pool.ID, humanize.IBytes(pool.UsedBytes), humanize.Comma(pool.Objects), humanize.Comma(pool.Clones), humanize.IBytes(raw(pool)),
				percent(fraction(pool.UsedBytes, pool.UsedBytes+pool.AvailBytes)), humanize.IBytes(pool.AvailBytes),
				describeLimit(pool.QuotaBytes, humanize.IBytes), describeLimit(pool.QuotaObjects, commas))
		}
		table.End()
	})
}

// osdSpace is an OSD in the report of `osd df`, with the fields that Ceph has added.
type osdSpace struct {
	monclient.OSDUsage
	Class       string  `json:"device_class"`
	CrushWeight float64 `json:"crush_weight"`
	Reweight    float64 `json:"reweight"`
	KB          uint64  `json:"kb"`
	KBUsed      uint64  `json:"kb_used"`
	KBAvail     uint64  `json:"kb_avail"`
	// Variance is its utilization over the average.
	Variance float64 `json:"var"`
	Status   string  `json:"status"`
}

func (a *app) showOSDUsage(ctx context.Context, _ []string) error {
	var current *osdmap.Map
	usage, err := ask(ctx, a, func(monitors *monclient.Client, ctx context.Context) (_ []monclient.OSDUsage, err error) {
		if current, err = monitors.Map(ctx); err != nil {
			return nil, err
		}
		return monitors.OSDUsage(ctx)
	})
	if err != nil {
		return err
	}
	var used, avail uint64
	for _, osd := range usage {
		if osd.In {
			used, avail = used+osd.UsedBytes, avail+osd.AvailBytes
		}
	}
	average, nodes := fraction(used, used+avail), []osdSpace{}
	for _, osd := range usage {
		device, _ := current.Crush.Device(int32(osd.ID))
		nodes = append(nodes, osdSpace{
			OSDUsage: osd, Class: device.Class, CrushWeight: device.Weight.Float(), Reweight: current.OSD(osd.ID).Weight.Float(),
			KB: osd.TotalBytes >> 10, KBUsed: osd.UsedBytes >> 10, KBAvail: osd.AvailBytes >> 10,
			Variance: either(average > 0, osd.Utilization/100/average, 1), Status: either(osd.Up, "up", "down"),
		})
	}
	summary := fields{"total_kb": (used + avail) >> 10, "total_kb_used": used >> 10, "total_kb_avail": avail >> 10, "average_utilization": 100 * average}
	return a.report(fields{"nodes": nodes, "summary": summary}, func() {
		table := display.NewTable(a.out, "ID", "HOST", "WEIGHT", "REWEIGHT", "SIZE", "USED", "AVAIL", "%USE", "VAR", "PGS", "STATUS")
		for _, osd := range nodes {
			known := func(text string) string { return either(osd.Reported, text, "-") }
			status := osd.Status + either(osd.In, "", ",out") + either(osd.Fullness == osdmap.NotFull.String(), "", ","+osd.Fullness)
			table.Row(int(osd.ID), osd.Host, fmt.Sprintf("%.5f", osd.CrushWeight), fmt.Sprintf("%.2f", osd.Reweight), known(humanize.IBytes(osd.TotalBytes)),
				known(humanize.IBytes(osd.UsedBytes)), known(humanize.IBytes(osd.AvailBytes)), known(percent(osd.Utilization/100)), known(fmt.Sprintf("%.2f", osd.Variance)), osd.PGs, status)
		}
		table.Row("TOTAL", "", "", "", humanize.IBytes(used+avail), humanize.IBytes(used), humanize.IBytes(avail), percent(average))
		table.End()
	})
}
