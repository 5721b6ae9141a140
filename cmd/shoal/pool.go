package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/display"
)

var poolKeys = []string{"size", "min_size", "pg_num", "pgp_num", "crush_rule", "recovery_priority"}

func (a *app) poolCommand() *cobra.Command {
	var size int
	create := leaf("create NAME [PG_NUM]", "Make a replicated pool, which appears as a directory on every mount",
		"shoal osd pool create photos\nshoal osd pool create scratch 16 --size 2",
		func(ctx context.Context, args []string) error { return a.createPool(ctx, args, size) })
	create.Flags().IntVar(&size, "size", osdmap.DefaultPoolSize, "keep `N` copies")
	remove := a.destructive(leaf("rm POOL [POOL]", "Remove a pool and everything in it", "shoal osd pool rm scratch --yes", a.removePool))
	remove.Aliases = []string{"delete"}
	remove.Flags().BoolVar(&a.yes, "yes-i-really-really-mean-it", false, "Ceph's spelling of --yes")
	remove.Flags().Lookup("yes-i-really-really-mean-it").Hidden = true
	parent := group("pool", "Make, list, change and remove pools", create, remove,
		leaf("rename POOL NAME", "Rename a pool, and so its directory", "shoal osd pool rename photos pictures", a.renamePool),
		leaf("ls [detail]", "List the pools", "shoal osd pool ls detail", a.listPools),
		leaf("get POOL KEY", "Show size, min_size, pg_num, pgp_num, crush_rule, recovery_priority or all", "shoal osd pool get data size", a.getPool),
		a.destructive(leaf("set POOL KEY VALUE", "Change size, min_size, pgp_num, crush_rule or recovery_priority", "shoal osd pool set data size 2", a.setPool)),
		leaf("set-quota POOL max_bytes|max_objects LIMIT", "Limit what a pool holds, counting one copy; 0 is no limit",
			"shoal osd pool set-quota photos max_bytes 500G\nshoal osd pool set-quota photos max_objects 0", a.setQuota),
		leaf("get-quota POOL", "Show a pool's quotas, and what it holds", "shoal osd pool get-quota photos", a.getQuota))
	parent.AddCommand(a.poolScrubCommands()...)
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
	if err := a.confirm("pool %q and everything in it (about %s) will be deleted for good", usage.Name, humanize.IBytes(usage.UsedBytes)); err != nil {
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

func (a *app) createPool(ctx context.Context, args []string, size int) error {
	pool := osdmap.Pool{Name: args[0], Size: size, PGNum: osdmap.DefaultPGNum}
	if size < 1 || size > osdmap.MaxPoolSize {
		return usagef("--size cannot be %d: a pool keeps 1 to %d copies", size, osdmap.MaxPoolSize)
	}
	if len(args) > 1 {
		count, err := strconv.ParseUint(args[1], 10, 32)
		if err != nil || count < 1 || count > osdmap.MaxPGsPerPool {
			return usagef("PG_NUM cannot be %q: a pool has 1 to %d PGs", args[1], osdmap.MaxPGsPerPool)
		}
		pool.PGNum = uint32(count)
	}
	return a.withMonitors(ctx, func(ctx context.Context, monitors *monclient.Client) error {
		id, epoch, err := monitors.CreatePool(ctx, pool)
		if errors.Is(err, osdmap.ErrPoolExists) {
			return fmt.Errorf("the pool %q already exists: choose another name, or change it with `shoal osd pool set`", pool.Name)
		}
		if err != nil {
			return err
		}
		return a.report(fields{"epoch": epoch, "pool": pool.Name, "pool_id": id}, func() {
			a.line("pool '%s' created (epoch %d)", display.Name(pool.Name), epoch)
		})
	})
}

func describePool(pool osdmap.Pool) fields {
	return fields{
		"pool": pool.ID, "pool_id": pool.ID, "pool_name": pool.Name, "size": pool.Size, "min_size": pool.MinSize, "crush_rule": pool.Rule,
		"pg_num": pool.PGNum, "pg_placement_num": pool.PGPNum, "recovery_priority": pool.RecoveryPriority,
		"quota_max_bytes": pool.QuotaBytes, "quota_max_objects": pool.QuotaObjects, "quota_reached": pool.QuotaReached,
	}
}

func (a *app) writePool(pool osdmap.Pool) {
	quotas := either(pool.QuotaBytes > 0, fmt.Sprint(" max_bytes ", pool.QuotaBytes), "") + either(pool.QuotaObjects > 0, fmt.Sprint(" max_objects ", pool.QuotaObjects), "")
	a.line("pool %d '%s' replicated size %d min_size %d crush_rule %d pg_num %d pgp_num %d recovery_priority %d%s%s",
		pool.ID, display.Name(pool.Name), pool.Size, pool.MinSize, pool.Rule, pool.PGNum, pool.PGPNum, pool.RecoveryPriority, quotas, either(pool.QuotaReached, " full_quota", ""))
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
		pools = append(pools, either[any](detail, describePool(pool), pool.Name))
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
	values := []any{pool.Size, pool.MinSize, pool.PGNum, pool.PGPNum, rule.Name, pool.RecoveryPriority}
	value := fields{"pool": pool.Name, "pool_id": pool.ID}
	var lines []string
	for index, key := range poolKeys {
		if args[1] == key || args[1] == "all" {
			value[key] = values[index]
			lines = append(lines, fmt.Sprint(key, ": ", values[index]))
		}
	}
	if lines == nil {
		return usagef("a pool has no %q: choose %s or all", args[1], strings.Join(poolKeys, ", "))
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
	return a.change(ctx, fmt.Sprintf("pool '%s' has %s %s", display.Name(name), key, value), func(ctx context.Context, monitors *monclient.Client) (osdmap.Epoch, error) {
		return monitors.SetPool(ctx, name, key, value)
	})
}
