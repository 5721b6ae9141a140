package main

import (
	"context"
	"errors"
	"fmt"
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
}

// target is the pool, and the object if there is one, that a command's first arguments name.
type target struct {
	pool     *client.Pool
	poolName string
	name     object.Name
}

func (t target) do(ctx context.Context, op *object.Op) (*object.Result, error) {
	return t.pool.Do(ctx, t.name, op)
}

func (a *app) objectCommand() *cobra.Command {
	o := &objectCommands{app: a}
	put := leaf("put POOL NAME FILE", "Store a file, or standard input for -, as an object",
		"shoal object put data report report.pdf\ntar c docs | shoal object put data docs.tar -", o.on(o.put))
	put.Long = "Replaces an object's data and keeps its keys. An object holds up to 1 GiB; a put of up to 8 MiB is atomic."
	command := group("object", "Read and write raw objects, which the mount does not show", put,
		leaf("get POOL NAME FILE", "Copy an object to a file, or to standard output for -", "shoal object get data report -", o.on(o.get)),
		leaf("ls POOL", "List the objects, in no order", "shoal object ls data", o.on(o.list)),
		leaf("stat POOL NAME", "Show an object's size, time and version", "shoal object stat data report", o.on(o.stat)),
		a.destructive(leaf("rm POOL NAME...", "Remove objects", "shoal object rm data report", o.on(o.remove))),
		o.keysCommand("omap", "an object's ordered keys", object.Omap),
		o.keysCommand("xattr", "an object's attributes", object.Attrs))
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
		t.pool = cluster.PoolByID(pool.ID)
		defer time.AfterFunc(node.QuorumPatience, func() { explainWait(ctx, cluster) }).Stop()
		err = run(ctx, t, rest)
		if errors.Is(err, object.ErrNotFound) {
			return notFound(t)
		}
		return err
	}
}

func notFound(t target) error {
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

func (o *objectCommands) list(ctx context.Context, t target, _ []string) error {
	objects := []fields{}
	for name, err := range t.pool.List(ctx, o.namespace) {
		if err != nil {
			return err
		}
		if o.format == "json" {
			objects = append(objects, withBytes(fields{"namespace": o.namespace}, "name", name))
		} else {
			o.line("%s", display.Name(name))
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

func (a *app) objectCommands() []*cobra.Command {
	return []*cobra.Command{a.objectCommand()}
}
