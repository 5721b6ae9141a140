package main

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"time"

	"github.com/spf13/cobra"

	"shoal/cluster/client"
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/display"
	"shoal/cmd/shoal/internal/node"
)

// objectCommands holds what the commands under `object` share.
type objectCommands struct {
	*app
	namespace string
	// snap names the snapshot to read.
	snap string
}

// target is the pool, and the object if there is one, that a command's first arguments name.
type target struct {
	cluster  *client.Client
	pool     *client.Pool
	poolName string
	name     object.Name
	snap     string
}

func (t target) do(ctx context.Context, op *object.Op) (*object.Result, error) {
	return t.pool.Do(ctx, t.name, op)
}

func (a *app) objectCommand() *cobra.Command {
	o := &objectCommands{app: a}
	command := group("object", "Read and write raw objects, which the mount does not show",
		o.putCommand(), o.atSnapshot(o.getCommand()), o.appendCommand(), o.atSnapshot(o.copyCommand()), o.atSnapshot(o.listCommand()),
		o.atSnapshot(leaf("stat POOL NAME", "Show an object's size, time and version", "shoal object stat data report", o.on(o.stat))),
		o.atSnapshot(leaf("extents POOL NAME", "List the ranges of an object that are not holes", "shoal object extents data report", o.on(o.extents))),
		leaf("create POOL NAME", "Make an empty object, and fail if there is one", "shoal object create data lock", o.on(o.create)),
		a.destructive(leaf("truncate POOL NAME SIZE", "Cut an object, or extend it with a hole", "shoal object truncate data report 4k", o.on(o.truncate))),
		a.destructive(leaf("zero POOL NAME OFFSET LENGTH", "Make a range a hole, keeping the size", "shoal object zero data report 1M 4k", o.on(o.zero))),
		a.destructive(leaf("rm POOL NAME...", "Remove objects", "shoal object rm data report", o.on(o.remove))),
		a.destructive(leaf("purge POOL", "Remove every object of one namespace", "shoal object purge data -N scratch --yes", o.on(o.purge))),
		o.rollbackCommand(),
		o.keysCommand("omap", "an object's ordered keys", object.Omap),
		o.keysCommand("xattr", "an object's attributes", object.Attrs),
		o.watchCommand(), o.notifyCommand(),
		leaf("watchers POOL NAME", "List the clients that watch an object", "shoal object watchers data report", o.on(o.watchers)))
	command.PersistentFlags().StringVarP(&o.namespace, "namespace", "N", "", "work in this `NAMESPACE` of the pool")
	return command
}

// on connects for a command whose arguments start with POOL [NAME], and passes it the others.
func (o *objectCommands) on(run func(ctx context.Context, t target, rest []string) error) action {
	return func(ctx context.Context, args []string) error {
		t, rest := target{poolName: args[0], name: object.Name{Namespace: o.namespace}}, args[1:]
		if len(rest) > 0 {
			t.name.Name, rest = rest[0], rest[1:]
			if err := t.name.Check(); err != nil {
				return usageError{err}
			}
		}
		cluster, err := o.connect(ctx)
		if err != nil {
			return err
		}
		defer cluster.Close()
		pool, err := findPool(cluster.Map(), t.poolName)
		if err != nil {
			return err
		}
		t.cluster, t.pool = cluster, cluster.PoolByID(pool.ID)
		if t.snap = o.snap; t.snap != "" {
			id, err := findSnapshot(t, t.snap)
			if err != nil {
				return err
			}
			t.pool = t.pool.AtSnapshot(id)
		}
		defer time.AfterFunc(node.QuorumPatience, func() { explainWait(ctx, cluster) }).Stop()
		err = run(ctx, t, rest)
		if errors.Is(err, object.ErrNotFound) {
			return notFound(t)
		}
		return err
	}
}

func notFound(t target) error {
	if t.snap != "" {
		return fmt.Errorf("there is no object %q in snapshot %q of the pool %q: `shoal object ls --snap` lists them", t.name.Name, t.snap, t.poolName)
	}
	return fmt.Errorf("there is no object %q in the pool %q: `shoal object ls` lists them", t.name.Name, t.poolName)
}

// explainWait says why a command is slow, if the cluster is the reason.
func explainWait(ctx context.Context, cluster *client.Client) {
	ctx, cancel := context.WithTimeout(ctx, node.GlancePatience)
	defer cancel()
	status, err := cluster.Monitors().Status(ctx)
	if err == nil && (status.PGMap.NumActive < status.PGMap.NumPGs || cluster.Map().Flags.Has(osdmap.Pause)) {
		note("I/O waits while its PG is inactive or the cluster is paused: `shoal health detail` says why")
	}
}

func (o *objectCommands) listCommand() *cobra.Command {
	var all bool
	command := leaf("ls POOL", "List the objects, in no order", "shoal object ls data\nshoal object ls data --all",
		o.on(func(ctx context.Context, t target, _ []string) error { return o.list(ctx, t, all) }))
	command.Flags().BoolVar(&all, "all", false, "list every namespace, and put it and a tab before each name")
	return command
}

func (o *objectCommands) list(ctx context.Context, t target, all bool) error {
	objects := []fields{}
	show := func(name object.Name) {
		switch {
		case o.format == "json":
			objects = append(objects, withBytes(withBytes(fields{}, "namespace", name.Namespace), "name", name.Name))
		case all:
			o.line("%s\t%s", display.Name(name.Namespace), display.Name(name.Name))
		default:
			o.line("%s", display.Name(name.Name))
		}
	}
	if all && o.namespace != "" {
		return usagef("--all lists every namespace, so leave --namespace out")
	}
	if all {
		for name, err := range t.pool.ListAll(ctx) {
			if err != nil {
				return err
			}
			show(name)
		}
	} else {
		for name, err := range t.pool.List(ctx, o.namespace) {
			if err != nil {
				return err
			}
			show(object.Name{Namespace: o.namespace, Name: name})
		}
	}
	return o.report(objects, func() {})
}

func (o *objectCommands) stat(ctx context.Context, t target, _ []string) error {
	result, err := t.do(ctx, object.NewOp().Stat())
	if err != nil {
		return err
	}
	modified := time.Unix(0, result.Modified)
	value := fields{"pool": t.poolName, "size": result.Size, "mtime": modified, "version": result.Version.String()}
	return o.report(withBytes(value, "name", t.name.Name), func() {
		o.line("%s/%s mtime %s, size %d, version %s", display.Name(t.poolName), display.Name(t.name.Name), modified.Format(time.RFC3339), result.Size, result.Version)
	})
}

func (o *objectCommands) remove(ctx context.Context, t target, others []string) error {
	names := append([]string{t.name.Name}, others...)
	if err := o.confirmOnTerminal("%q will be removed from the pool %q", names, t.poolName); err != nil {
		return err
	}
	var failures []error
	for _, t.name.Name = range names {
		_, err := t.do(ctx, object.NewOp().IfExists().Delete())
		if errors.Is(err, object.ErrNotFound) {
			err = notFound(t)
		}
		failures = append(failures, err)
	}
	return errors.Join(failures...)
}

func (o *objectCommands) create(ctx context.Context, t target, _ []string) error {
	_, err := t.do(ctx, object.NewOp().IfAbsent().Create())
	if errors.Is(err, object.ErrExists) {
		return fmt.Errorf("the object %q is already in the pool %q: `shoal object rm` removes it", t.name.Name, t.poolName)
	}
	return err
}

func (o *objectCommands) purge(ctx context.Context, t target, _ []string) error {
	if err := o.confirm("every object in the namespace %q of the pool %q will be removed", o.namespace, t.poolName); err != nil {
		return err
	}
	removed, err := removeAll(ctx, t.pool, o.namespace, t.pool.List(ctx, o.namespace), 0)
	if err != nil {
		return fmt.Errorf("%w; %d objects were removed before that", err, removed)
	}
	return o.report(fields{"removed": removed}, func() { o.line("removed %d %s", removed, either(removed == 1, "object", "objects")) })
}

// removeAll removes objects many at a time. The total is for the progress bar, and is zero if unknown.
func removeAll(ctx context.Context, pool *client.Pool, namespace string, names iter.Seq2[string, error], total int64) (removed int64, err error) {
	const removalsInFlight = 128
	bar := display.NewProgress("removing", display.Items, total)
	defer bar.End()
	calls := pipeline{depth: removalsInFlight, finish: func(call *client.Call) error {
		_, err := call.Wait(ctx)
		if err == nil {
			removed++
			bar.Add(1)
		}
		return err
	}}
	for name, err := range names {
		if err == nil {
			err = calls.add(pool.Start(ctx, object.Name{Namespace: namespace, Name: name}, object.NewOp().Delete()))
		}
		if err != nil {
			return removed, err
		}
	}
	err = calls.drain()
	return removed, err
}
