package main

import (
	"context"

	"github.com/spf13/cobra"

	"shoal/cluster/auth"
	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/display"
)

func (a *app) s3Command() *cobra.Command {
	remove := a.destructive(leaf("rm NAME", "Remove an S3 key; no gateway accepts it afterwards", "shoal s3 key rm backup", a.removeS3Key))
	remove.ValidArgsFunction = func(command *cobra.Command, args []string, prefix string) ([]cobra.Completion, cobra.ShellCompDirective) {
		var names []string
		if len(args) == 0 {
			for _, key := range a.completionMap(command).S3Keys() {
				names = append(names, key.Name)
			}
		}
		return matching(names, prefix)
	}
	return group("s3", "Manage access through the S3 gateways",
		group("key", "Make, list and remove S3 keys", a.s3KeyCreateCommand(),
			leaf("ls", "List the S3 keys and what each may do", "shoal s3 key ls", a.listS3Keys), remove))
}

func (a *app) s3KeyCreateCommand() *cobra.Command {
	var narrow rightsFlags
	var allPools bool
	command := leaf("create NAME", "Make an S3 key and print its secret",
		"shoal s3 key create backup --pool data\nshoal s3 key create owner --all-pools", func(ctx context.Context, args []string) error {
			if err := osdmap.CheckKeyName(args[0]); err != nil {
				return usageError{err}
			}
			if allPools == (len(narrow.pools) > 0) {
				return usagef("say what the key is for: either --pool POOL or --all-pools")
			}
			return a.withMonitors(ctx, func(ctx context.Context, monitors *monclient.Client) error {
				return a.createS3Key(ctx, monitors, args[0], &narrow)
			})
		})
	command.Long = "Make a key with which S3 clients may read and write some pools, each of which is a bucket. The secret is shown\n" +
		"only now. `shoal up --s3 ADDR` starts a gateway."
	narrow.addTo(command)
	command.Flags().BoolVar(&allPools, "all-pools", false, "it may use every pool and, unless read-only, create and delete buckets")
	return command
}

func (a *app) createS3Key(ctx context.Context, monitors *monclient.Client, name string, narrow *rightsFlags) error {
	rights, current, err := narrow.resolve(ctx, monitors)
	if err != nil {
		return err
	}
	var pools []osdmap.PoolID
	for _, id := range rights.Pools {
		pools = append(pools, osdmap.PoolID(id))
	}
	key, err := monitors.CreateS3Key(ctx, name, pools, rights.ReadOnly)
	if err != nil {
		return err
	}
	described := describeS3Key(current, key.S3Key)
	described["secret_key"] = key.Secret
	return a.report(described, func() {
		note("made the S3 key %s (%s); its secret is not shown again", name, described["rights"])
		a.line("AWS_ACCESS_KEY_ID=%s", key.ID)
		a.line("AWS_SECRET_ACCESS_KEY=%s", key.Secret)
	})
}

func describeS3Key(current *osdmap.Map, key osdmap.S3Key) fields {
	like := describeKey(current, osdmap.Key{Role: auth.Client, Rights: key.Rights()})
	rights := like["rights"].(string)
	if len(key.Pools) == 0 {
		rights += " in all pools"
	}
	return fields{
		"name": key.Name, "access_key": key.ID, "rights": rights, "read_only": key.ReadOnly, "all_pools": len(key.Pools) == 0,
		"pools": like["pools"], "pool_ids": like["pool_ids"], "created_by": key.Creator,
	}
}

func (a *app) listS3Keys(ctx context.Context, _ []string) error {
	current, err := a.currentMap(ctx)
	if err != nil {
		return err
	}
	keys := []fields{}
	for _, key := range current.S3Keys() {
		keys = append(keys, describeS3Key(current, key))
	}
	return a.report(keys, func() {
		table := display.NewTable(a.out, "NAME", "ACCESS KEY", "RIGHTS", "MADE BY")
		for _, key := range keys {
			table.Row(key["name"], key["access_key"], key["rights"], key["created_by"])
		}
		table.End()
	})
}

func (a *app) removeS3Key(ctx context.Context, args []string) error {
	if err := a.confirmOnTerminal("whatever uses the S3 key %q will be refused for good", args[0]); err != nil {
		return err
	}
	return a.change(ctx, "removed the S3 key "+args[0], func(ctx context.Context, monitors *monclient.Client) (osdmap.Epoch, error) {
		return monitors.RemoveS3Key(ctx, args[0])
	})
}
