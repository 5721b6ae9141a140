package main

import (
	"context"
	"fmt"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/display"
	"shoal/cmd/shoal/internal/units"
)

func (a *app) poolCommand() *cobra.Command {
	remove := a.destructive(leaf("rm POOL [POOL]", "Remove a pool and everything in it", "shoal osd pool rm scratch --yes", a.removePool))
	remove.Aliases = []string{"delete"}
	remove.Flags().BoolVar(&a.yes, "yes-i-really-really-mean-it", false, "Ceph's spelling of --yes")
	remove.Flags().Lookup("yes-i-really-really-mean-it").Hidden = true
	set := a.destructive(leaf("set POOL KEY VALUE", "Change a pool's size, number of PGs, rule or other property",
		"shoal osd pool set data size 2\nshoal osd pool set data pg_num 128\nshoal osd pool set data target_size_bytes 2T", a.setPool))
	set.Long = "KEY is one of " + strings.Join(osdmap.PoolKeys(), ", ") + "."
	parent := group("pool", "Make, list, change and remove pools", a.createPoolCommand(), remove,
		leaf("rename POOL NAME", "Rename a pool, and so its directory", "shoal osd pool rename photos pictures", a.renamePool),
		leaf("ls [detail]", "List the pools", "shoal osd pool ls detail", a.listPools),
		leaf("get POOL KEY", "Show one property of a pool, or all", "shoal osd pool get data size\nshoal osd pool get data all", a.getPool),
		set,
		leaf("autoscale-status", "Show how many PGs each pool has, and should have", "shoal osd pool autoscale-status", a.showAutoscaling),
		leaf("set-quota POOL max_bytes|max_objects LIMIT", "Limit what a pool holds, counting one copy; 0 is no limit",
			"shoal osd pool set-quota photos max_bytes 500G\nshoal osd pool set-quota photos max_objects 0", a.setQuota),
		leaf("get-quota POOL", "Show a pool's quotas, and what it holds", "shoal osd pool get-quota photos", a.getQuota))
	parent.AddCommand(a.poolScrubCommands()...)
	parent.AddCommand(a.poolSnapshotCommands()...)
	return parent
}

// removePool goes by the id, so that a pool which takes the name while the question is open is spared.
func (a *app) removePool(ctx context.Context, args []string) error {
	if args[len(args)-1] != args[0] {
		return usagef("one pool is removed at a time: a second name may only repeat the first")
	}
	usage, err := a.poolUsage(ctx, args[0])
	if err != nil {
		return err
	}
	if err := a.confirm("pool %q and everything in it (about %s, and any snapshots) will be deleted for good", usage.Name, humanize.IBytes(usage.UsedBytes)); err != nil {
		return err
	}
	return a.change(ctx, fmt.Sprintf("pool '%s' removed", display.Name(usage.Name)), func(ctx context.Context, monitors *monclient.Client) (osdmap.Epoch, error) {
		return monitors.RemovePoolIn(ctx, usage.ID, 0)
	})
}

func (a *app) renamePool(ctx context.Context, args []string) error {
	done := fmt.Sprintf("pool '%s' renamed to '%s'", display.Name(args[0]), display.Name(args[1]))
	return a.change(ctx, done, func(ctx context.Context, monitors *monclient.Client) (osdmap.Epoch, error) {
		return monitors.RenamePool(ctx, args[0], args[1])
	})
}

func describePool(current *osdmap.Map, pool osdmap.Pool) fields {
	described := fields{
		"pool": pool.ID, "pool_id": pool.ID, "pool_name": pool.Name, "size": pool.Size, "min_size": pool.MinSize, "crush_rule": pool.Rule,
		"pg_num": pool.PGNum, "pg_placement_num": pool.PGPNum, "recovery_priority": pool.RecoveryPriority,
		"quota_max_bytes": pool.QuotaBytes, "quota_max_objects": pool.QuotaObjects, "quota_reached": pool.QuotaReached,
		// These are Ceph's numbers for erasure and replicated.
		"type": either(pool.IsErasure(), 3, 1), "erasure_code_profile": either(pool.IsErasure(), pool.Erasure.String(), ""),
		"pg_num_target": pool.WantedPGNum(), "pg_placement_num_target": pool.WantedPGPNum(), "pg_autoscale_mode": pool.Scaling.Mode.String(),
		"target_size_bytes": pool.Scaling.TargetBytes, "target_size_ratio": pool.Scaling.TargetRatio, "pg_num_min": pool.Scaling.PGNumMin,
		"snap_seq": pool.SnapSeq, "pool_snaps": describePoolSnapshots(poolSnapshots(current, pool.ID)),
	}
	if e := pool.Erasure; pool.IsErasure() {
		described["erasure"] = fields{"k": e.K, "m": e.M, "stripe_unit": e.StripeUnit, "technique": e.Matrix}
	}
	return described
}

func (a *app) writePool(pool osdmap.Pool) {
	line := fmt.Sprintf("pool %d '%s' %s size %d min_size %d crush_rule %d pg_num %d pgp_num %d recovery_priority %d", pool.ID, display.Name(pool.Name),
		either(pool.IsErasure(), "erasure "+pool.Erasure.String(), "replicated"), pool.Size, pool.MinSize, pool.Rule, pool.PGNum, pool.PGPNum, pool.RecoveryPriority)
	add := func(shown bool, words ...any) {
		if shown {
			line += " " + strings.TrimSpace(fmt.Sprintln(words...))
		}
	}
	add(pool.QuotaBytes > 0, "max_bytes", pool.QuotaBytes)
	add(pool.QuotaObjects > 0, "max_objects", pool.QuotaObjects)
	add(pool.QuotaReached, "full_quota")
	add(pool.IsErasure(), "stripe_unit", pool.Erasure.StripeUnit)
	add(pool.Resizing(), "pg_num_target", pool.WantedPGNum(), "pgp_num_target", pool.WantedPGPNum())
	add(true, "autoscale_mode", pool.Scaling.Mode)
	add(pool.Scaling.TargetBytes > 0, "target_size_bytes", pool.Scaling.TargetBytes)
	add(pool.Scaling.TargetRatio > 0, "target_size_ratio", pool.Scaling.TargetRatio)
	add(pool.Scaling.PGNumMin > 0, "pg_num_min", pool.Scaling.PGNumMin)
	a.line("%s", line)
}

func (a *app) listPools(ctx context.Context, args []string) error {
	detail := len(args) > 0
	if detail && args[0] != "detail" {
		return usagef("ls takes `detail` or nothing, not %q", args[0])
	}
	current, err := a.currentMap(ctx)
	if err != nil {
		return err
	}
	pools := []any{}
	for _, pool := range current.Pools {
		pools = append(pools, either[any](detail, describePool(current, pool), pool.Name))
	}
	return a.report(pools, func() {
		for _, pool := range current.Pools {
			if detail {
				a.writePool(pool)
			} else {
				a.line("%s", display.Name(pool.Name))
			}
		}
	})
}

func (a *app) getPool(ctx context.Context, args []string) error {
	current, err := a.currentMap(ctx)
	if err != nil {
		return err
	}
	pool, err := findPool(current, args[0])
	if err != nil {
		return err
	}
	rule, _ := current.Crush.Rule(pool.Rule)
	values := fields{
		"size": pool.Size, "min_size": pool.MinSize, "pg_num": pool.PGNum, "pgp_num": pool.PGPNum, "crush_rule": rule.Name, "recovery_priority": pool.RecoveryPriority,
		"pg_autoscale_mode": pool.Scaling.Mode.String(), "target_size_bytes": pool.Scaling.TargetBytes, "target_size_ratio": pool.Scaling.TargetRatio,
		"pg_num_min": pool.Scaling.PGNumMin, "erasure_code_profile": pool.Erasure.String(), "stripe_unit": pool.Erasure.StripeUnit,
	}
	keys := osdmap.PoolKeys()
	if pool.IsErasure() {
		keys = append(keys, "erasure_code_profile", "stripe_unit")
	}
	value := fields{"pool": pool.Name, "pool_id": pool.ID}
	var lines []string
	for _, key := range keys {
		if args[1] == key || args[1] == "all" {
			value[key] = values[key]
			lines = append(lines, fmt.Sprint(key, ": ", values[key]))
		}
	}
	if lines == nil {
		return usagef("a pool has no %q: choose %s or all", args[1], strings.Join(keys, ", "))
	}
	return a.report(value, func() { a.line("%s", strings.Join(lines, "\n")) })
}

func (a *app) setPool(ctx context.Context, args []string) error {
	name, key, value := args[0], args[1], args[2]
	if size, _ := strconv.Atoi(value); key == "size" && size == 1 {
		if err := a.confirmOnTerminal("all copies but one will be deleted, and one failed disk will then lose data"); err != nil {
			return err
		}
	}
	text := value
	if key == "target_size_bytes" {
		var size units.Size
		if err := size.Set(value); err != nil {
			return usageError{err}
		}
		text = fmt.Sprint(uint64(size))
	}
	return a.withMonitors(ctx, func(ctx context.Context, monitors *monclient.Client) error {
		before, err := monitors.Map(ctx)
		if err != nil {
			return err
		}
		was, err := findPool(before, name)
		if err != nil {
			return err
		}
		epoch, err := monitors.SetPool(ctx, name, key, text)
		if err != nil {
			return err
		}
		if remark := scalingRemark(was, key); remark != "" {
			note("%s", remark)
		}
		if key == "min_size" && was.IsErasure() && value == strconv.Itoa(was.Needed()) {
			note("warning: the pool now takes writes with no shard to spare, and the loss of one more disk at such a time loses data")
		}
		if key == "pg_num" && (was.Resizing() || value != fmt.Sprint(was.PGNum)) {
			return a.changed(epoch, "pool '%s' is on its way to pg_num %s; `shoal wait clean` waits for that", display.Name(name), value)
		}
		return a.changed(epoch, "pool '%s' has %s %s", display.Name(name), key, value)
	})
}
