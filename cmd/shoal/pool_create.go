package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/spf13/cobra"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/display"
	"shoal/cmd/shoal/internal/units"
)

// leastStripeUnit is a disk's block. A smaller unit would only multiply the reads.
const leastStripeUnit = 4 << 10

// poolWishes holds the flags of `osd pool create`.
type poolWishes struct {
	given                   func(flag string) bool
	size                    int
	erasure, rule, mode     string
	stripeUnit, targetBytes units.Size
	targetRatio             float64
	pgNumMin                uint32
}

func (a *app) createPoolCommand() *cobra.Command {
	var w poolWishes
	create := leaf("create NAME [PG_NUM]", "Make a pool, which appears as a directory on every mount",
		"shoal osd pool create photos\nshoal osd pool create scratch 16 --size 2\nshoal osd pool create cold --erasure 2+2",
		func(ctx context.Context, args []string) error { return a.createPool(ctx, args, w) })
	create.Long = `A pool keeps whole copies, or with --erasure cuts each object into K shards and adds M of parity, so that any M
disks may be lost. Without PG_NUM, the autoscaler looks after its number of PGs.`
	flags := create.Flags()
	w.given = flags.Changed
	flags.IntVar(&w.size, "size", osdmap.DefaultPoolSize, "keep `N` copies")
	flags.StringVar(&w.erasure, "erasure", "", "keep `K+M` shards of data and parity instead, as in 4+2")
	flags.Var(&w.stripeUnit, "stripe-unit", "with --erasure, put this much of an object on one shard before the next (default 16k)")
	flags.StringVar(&w.rule, "rule", "", "place the data by this CRUSH `RULE`")
	flags.StringVar(&w.mode, "autoscale-mode", "", "`on|warn|off`; the default is on, or off with PG_NUM")
	flags.Var(&w.targetBytes, "target-size-bytes", "tell the autoscaler how much the pool will hold")
	flags.Float64Var(&w.targetRatio, "target-size-ratio", 0, "tell the autoscaler the pool's `SHARE` of the space, relative to the other pools'")
	flags.Uint32Var(&w.pgNumMin, "pg-num-min", 0, "let the autoscaler go no lower than `N` PGs")
	return create
}

func (w poolWishes) layout() (pool osdmap.Pool, err error) {
	switch {
	case w.size < 1 || w.size > osdmap.MaxPoolSize:
		return pool, usagef("--size cannot be %d: a pool keeps 1 to %d copies", w.size, osdmap.MaxPoolSize)
	case !w.given("erasure") && w.given("stripe-unit"):
		return pool, usagef("--stripe-unit is for an erasure pool: add --erasure K+M")
	case !w.given("erasure"):
		return osdmap.Pool{Size: w.size}, nil
	case w.given("size"):
		return pool, usagef("choose --size for copies or --erasure for shards, not both")
	}
	if pool.Erasure, err = osdmap.ParseErasure(w.erasure); err != nil {
		return pool, usageError{err}
	}
	if unit := w.stripeUnit; w.given("stripe-unit") {
		if unit < leastStripeUnit || unit > osdmap.MaxStripeUnit || unit&(unit-1) != 0 {
			return pool, usagef("--stripe-unit cannot be %s: it is a power of two from 4k to 1M", unit)
		}
		pool.Erasure.StripeUnit = int(unit)
	}
	return pool, nil
}

func (w poolWishes) pool(args []string) (osdmap.Pool, error) {
	pool, err := w.layout()
	if err != nil {
		return pool, err
	}
	pool.Name, pool.Scaling = args[0], osdmap.DefaultScaling()
	if len(args) > 1 {
		count, err := strconv.ParseUint(args[1], 10, 32)
		if err != nil || count < 1 || count > osdmap.MaxPGsPerPool {
			return pool, usagef("PG_NUM cannot be %q: a pool has 1 to %d PGs", args[1], osdmap.MaxPGsPerPool)
		}
		pool.PGNum, pool.Scaling = uint32(count), osdmap.Scaling{}
	}
	if w.given("autoscale-mode") {
		if pool.Scaling.Mode, err = osdmap.ParseAutoscaleMode(w.mode); err != nil {
			return pool, usageError{err}
		}
	}
	if w.given("pg-num-min") {
		pool.Scaling.PGNumMin = w.pgNumMin
	}
	if pool.PGNum == 0 {
		pool.PGNum = max(osdmap.DefaultPGNum, pool.Scaling.PGNumMin)
	}
	pool.Scaling.TargetBytes, pool.Scaling.TargetRatio = uint64(w.targetBytes), w.targetRatio
	return pool, nil
}

func (a *app) createPool(ctx context.Context, args []string, wishes poolWishes) error {
	pool, err := wishes.pool(args)
	if err != nil {
		return err
	}
	return a.withMonitors(ctx, func(ctx context.Context, monitors *monclient.Client) error {
		if wishes.given("rule") {
			if pool.Rule, err = findRule(ctx, monitors, wishes.rule, pool.IsErasure()); err != nil {
				return err
			}
		}
		id, epoch, err := monitors.CreatePool(ctx, pool)
		if errors.Is(err, osdmap.ErrPoolExists) {
			return fmt.Errorf("the pool %q already exists: choose another name, or change it with `shoal osd pool set`", pool.Name)
		}
		if err != nil {
			return err
		}
		warnings := []string{}
		if pool.IsErasure() {
			// The pool is made, whether or not there is more to say of it.
			if made, err := monitors.MapAt(ctx, epoch); err == nil && made.Pool(id) != nil {
				warnings = erasureRisks(made, made.Pool(id))
			}
		}
		return a.report(fields{"epoch": epoch, "pool": pool.Name, "pool_id": id, "warnings": warnings}, func() {
			a.line("pool '%s' created (epoch %d)", display.Name(pool.Name), epoch)
			for _, warning := range warnings {
				note("warning: %s", warning)
			}
		})
	})
}

func findRule(ctx context.Context, monitors *monclient.Client, name string, erasure bool) (int, error) {
	current, err := monitors.Map(ctx)
	if err != nil {
		return 0, err
	}
	rule, found := current.Crush.RuleByName(name)
	if !found {
		return 0, fmt.Errorf("there is no rule %q: `shoal osd crush rule ls` lists the rules", name)
	}
	if erasure && !rule.Erasure {
		return 0, fmt.Errorf("rule %q is for copies: make one for shards with `shoal osd crush rule create-erasure`", name)
	}
	return rule.ID, nil
}

func erasureRisks(current *osdmap.Map, pool *osdmap.Pool) []string {
	risks := []string{}
	if pool.MinSize == pool.Needed() {
		risks = append(risks, fmt.Sprintf("min_size is %d, so the pool takes writes with no shard to spare while one disk is down: the risk is that a second "+
			"failure before that shard is rebuilt loses data. Choose %d+2, or have I/O wait instead with `shoal osd pool set %s min_size %d`",
			pool.MinSize, pool.Erasure.K, display.Word(pool.Name), pool.MinSize+1))
	}
	if most := current.MostOnOneHost(pool); len(current.DefaultHosts(true)) > 1 && most > pool.Size-pool.MinSize {
		risks = append(risks, fmt.Sprintf("one machine holds up to %d of the %d shards of a PG, so losing it %s; with %d machines each shard can have its own",
			most, pool.Size, either(most > pool.Erasure.M, "loses data", "makes I/O wait"), pool.Size))
	}
	return risks
}
