package main

import (
	"context"
	"fmt"
	"strconv"

	"github.com/dustin/go-humanize"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/display"
	"shoal/cmd/shoal/internal/units"
)

func parseQuota(key, text string) (limit uint64, shown string, err error) {
	switch key {
	case "max_bytes":
		var size units.Size
		if err := size.Set(text); err != nil {
			return 0, "", usageError{err}
		}
		return uint64(size), describeLimit(uint64(size), humanize.IBytes), nil
	case "max_objects":
		if limit, err = strconv.ParseUint(text, 10, 53); err != nil {
			return 0, "", usagef("max_objects cannot be %q: it takes a whole number, or 0 for no limit", text)
		}
		return limit, describeLimit(limit, commas), nil
	}
	return 0, "", usagef("there is no quota %q: choose max_bytes or max_objects", key)
}

func (a *app) setQuota(ctx context.Context, args []string) error {
	name, key := args[0], args[1]
	limit, shown, err := parseQuota(key, args[2])
	if err != nil {
		return err
	}
	return a.change(ctx, fmt.Sprintf("pool '%s' has quota %s %s", display.Name(name), key, shown), func(ctx context.Context, monitors *monclient.Client) (osdmap.Epoch, error) {
		return monitors.SetQuota(ctx, name, key, limit)
	})
}

func (a *app) poolUsage(ctx context.Context, name string) (monclient.PoolUsage, error) {
	return ask(ctx, a, func(monitors *monclient.Client, ctx context.Context) (usage monclient.PoolUsage, _ error) {
		current, err := monitors.Map(ctx)
		if err != nil {
			return usage, err
		}
		pool, err := findPool(current, name)
		if err != nil {
			return usage, err
		}
		return monitors.PoolUsage(ctx, pool.ID)
	})
}

func (a *app) getQuota(ctx context.Context, args []string) error {
	usage, err := a.poolUsage(ctx, args[0])
	if err != nil {
		return err
	}
	return a.report(fields{
		"pool_name": usage.Name, "pool_id": usage.ID, "quota_max_bytes": usage.QuotaBytes, "quota_max_objects": usage.QuotaObjects,
		"current_num_bytes": usage.UsedBytes, "current_num_objects": usage.Objects,
	}, func() {
		a.line("quotas for pool '%s':", display.Name(usage.Name))
		a.line("  max objects: %s (it holds %s)", describeLimit(usage.QuotaObjects, commas), humanize.Comma(usage.Objects))
		a.line("  max bytes:   %s (it holds %s)", describeLimit(usage.QuotaBytes, humanize.IBytes), humanize.IBytes(usage.UsedBytes))
	})
}
