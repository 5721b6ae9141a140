package main

import (
	"context"
	"time"

	"github.com/spf13/cobra"

	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/cmd/shoal/internal/display"
	"shoal/cmd/shoal/internal/node"
)

func (a *app) osdOpsCommand() *cobra.Command {
	var slow bool
	command := leaf("ops OSD", "List the requests that an OSD has yet to answer, and what each waits for", "shoal osd ops 3\nshoal osd ops 3 --slow",
		func(ctx context.Context, args []string) error {
			ids, err := parseAll(args, osdmap.ParseOSDID)
			if err != nil {
				return err
			}
			cluster, err := a.connect(ctx)
			if err != nil {
				return err
			}
			defer cluster.Close()
			if err := checkOSDs(cluster.Map(), ids); err != nil {
				return err
			}
			ctx, cancel := context.WithTimeout(ctx, node.QuorumPatience)
			defer cancel()
			list, err := cluster.Operations(ctx, ids[0])
			if err != nil {
				return err
			}
			return a.showOperations(ids[0], list, slow)
		})
	command.Flags().BoolVar(&slow, "slow", false, "list only those older than "+osdmap.ComplaintTime.Name)
	return command
}

func (a *app) showOperations(osd osdmap.OSDID, list *wire.Operations, onlySlow bool) error {
	shown, of := list.Oldest, list.Count
	if onlySlow {
		shown, of = shown[:min(list.Slow, len(shown))], list.Slow
	}
	ops := []fields{}
	for _, op := range shown {
		described := fields{
			"client": clientName(op.Client), "credential": op.Name, "tid": op.ID, "pgid": op.PG.String(),
			"age": op.Age.Seconds(), "description": op.Description, "waits_for": op.WaitsFor,
		}
		ops = append(ops, withBytes(withBytes(described, "namespace", op.Object.Namespace), "object", op.Object.Name))
	}
	return a.report(fields{"osd": osd, "num_ops": list.Count, "num_slow_ops": list.Slow, "ops": ops}, func() {
		a.line("%s: %d in flight, %d slow", osd, list.Count, list.Slow)
		if len(shown) == 0 {
			return
		}
		table := display.NewTable(a.out, "AGE", "CLIENT", "PG", "OBJECT", "OPERATION", "WAITS FOR")
		for _, op := range shown {
			name := display.Name(op.Object.Name)
			if op.Object.Namespace != "" {
				name = display.Name(op.Object.Namespace) + "/" + name
			}
			table.Row(op.Age.Round(100*time.Microsecond), clientName(op.Client), op.PG, name, display.Name(op.Description), display.Name(op.WaitsFor))
		}
		table.End()
		if of > len(shown) {
			a.line("and %d newer ones", of-len(shown))
		}
	})
}
