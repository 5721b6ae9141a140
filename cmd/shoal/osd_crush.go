package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/display"
	"shoal/crush"
)

func (a *app) crushMapCommands() []*cobra.Command {
	var output string
	get := leaf("getcrushmap", "Print the CRUSH map as text", "shoal osd getcrushmap > map.txt\nshoal osd getcrushmap -o map.txt",
		func(ctx context.Context, _ []string) error { return a.getCrushMap(ctx, output) })
	get.Flags().StringVarP(&output, "output", "o", "-", "write it to `FILE`")

	var input string
	var dryRun bool
	set := a.destructive(leaf("setcrushmap [FILE]", "Replace the CRUSH map with the text in FILE, or - for standard input",
		"shoal osd setcrushmap map.txt --dry-run\nshoal osd setcrushmap map.txt", func(ctx context.Context, args []string) error {
			if (input == "") == (len(args) == 0) {
				return usagef("name one FILE")
			}
			return a.setCrushMap(ctx, append(args, input)[0], dryRun)
		}))
	set.Flags().BoolVar(&dryRun, "dry-run", false, "change nothing, and say how much data would move")
	set.Flags().StringVarP(&input, "input", "i", "", "Ceph's way to name the `FILE`")

	removeBucket := leaf("rm BUCKET", "Remove an empty bucket", "shoal osd crush rm rack1", a.removeFromCrush(monclient.VerbCrushRemoveBucket, "bucket"))
	removeBucket.Aliases = []string{"remove"}
	listRules := leaf("ls", "List the rules", "shoal osd crush rule ls", a.listRules)
	listRules.Aliases = []string{"list"}
	rules := group("rule", "List, make and remove placement rules", listRules,
		leaf("dump [RULE]", "Show what the rules spread copies across", "shoal osd crush rule dump replicated_rule", a.dumpRules),
		leaf("create-replicated NAME BUCKET TYPE [CLASS]", "Make a rule that puts each copy in a different TYPE under BUCKET",
			"shoal osd crush rule create-replicated by_rack default rack\nshoal osd pool set data crush_rule by_rack", a.createRule(monclient.VerbCrushAddRule)),
		leaf("create-erasure NAME BUCKET TYPE [CLASS]", "Make a rule that puts each shard in a different TYPE under BUCKET",
			"shoal osd crush rule create-erasure on_hdd default host hdd\nshoal osd pool create cold --erasure 4+2 --rule on_hdd", a.createRule(monclient.VerbCrushAddErasureRule)),
		leaf("rm RULE", "Remove a rule that no pool uses", "shoal osd crush rule rm by_rack", a.removeFromCrush(monclient.VerbCrushRemoveRule, "rule")))
	return []*cobra.Command{get, set, group("crush", "Change the hierarchy and the rules that place data",
		leaf("tree", "Show the hierarchy", "shoal osd crush tree", a.showTree),
		leaf("add-bucket NAME TYPE [TYPE=BUCKET...]", "Make a bucket, such as a rack", "shoal osd crush add-bucket rack1 rack root=default", a.addBucket),
		leaf("move ITEM TYPE=BUCKET...", "Move a bucket or an OSD, making the buckets that are missing", "shoal osd crush move node2 rack=rack1 root=default", a.moveInCrush),
		leaf("reweight OSD WEIGHT", "Set an OSD's weight, by custom its size in TiB", "shoal osd crush reweight osd.3 1.8", a.reweightInCrush),
		removeBucket, rules)}
}

func (a *app) getCrushMap(ctx context.Context, path string) error {
	current, err := a.currentMap(ctx)
	if err != nil {
		return err
	}
	text := current.Crush.Text()
	if path == "-" {
		return a.report(fields{"epoch": current.Epoch, "text": string(text)}, func() { _, _ = a.out.Write(text) })
	}
	if err := os.WriteFile(path, text, 0o666); err != nil {
		return err
	}
	return a.changed(current.Epoch, "wrote the CRUSH map to %s", display.Name(path))
}

// crushTrial is what a new CRUSH map would do.
type crushTrial struct {
	osdmap.Movement
	Epoch    osdmap.Epoch    `json:"epoch"`
	DryRun   bool            `json:"dry_run"`
	Changes  []osdmap.Change `json:"changes"`
	Warnings []string        `json:"warnings"`
}

func tryCrushMap(ctx context.Context, monitors *monclient.Client, replacement *crush.Map) (trial crushTrial, err error) {
	stats, err := monitors.PGStats(ctx)
	if err != nil {
		return trial, err
	}
	current, err := monitors.Map(ctx)
	if err != nil {
		return trial, err
	}
	draft := current.Draft()
	if err := draft.SetCrush(replacement); err != nil {
		return trial, err
	}
	next, err := current.Apply(draft.Encode(time.Now()))
	if err != nil {
		return trial, err
	}
	sizes := map[string]uint64{}
	for _, stat := range stats {
		sizes[stat.PGID] = uint64(max(stat.Bytes, 0))
	}
	trial = crushTrial{Epoch: current.Epoch, Changes: []osdmap.Change{}, Warnings: []string{}}
	trial.Movement = osdmap.Moved(current, next, func(pg osdmap.PGID) uint64 { return sizes[pg.String()] })
	for _, change := range osdmap.Diff(current, next) {
		if !strings.HasPrefix(change.Subject, "pg_temp ") {
			trial.Changes = append(trial.Changes, change)
		}
	}
	for _, pool := range next.Pools {
		if room := next.Room(&pool); room < current.Room(&pool) {
			trial.Warnings = append(trial.Warnings, fmt.Sprintf("pool %q keeps %d %s, and this map has a place for %d", pool.Name, pool.Size, pool.Pieces(), room))
		}
	}
	return trial, nil
}

func (a *app) setCrushMap(ctx context.Context, path string, dryRun bool) error {
	replacement, err := readCrushMap(path)
	if err != nil {
		return err
	}
	trial, err := ask(ctx, a, func(monitors *monclient.Client, ctx context.Context) (crushTrial, error) {
		return tryCrushMap(ctx, monitors, replacement)
	})
	if err != nil {
		return err
	}
	if trial.DryRun = dryRun; !dryRun {
		if len(trial.Warnings) > 0 {
			if err := a.confirmOnTerminal("%s", strings.Join(trial.Warnings, "; ")); err != nil {
				return err
			}
		}
		trial.Epoch, err = ask(ctx, a, func(monitors *monclient.Client, ctx context.Context) (osdmap.Epoch, error) {
			return monitors.SetCrush(ctx, replacement.Text())
		})
		if err != nil {
			return err
		}
	}
	return a.report(trial, func() {
		for _, change := range trial.Changes {
			a.line("%s", change)
		}
		for _, warning := range trial.Warnings {
			note("warning: %s", warning)
		}
		a.line("%s", describeMovement(trial.Movement, either(dryRun, "would move", "move")))
		a.line("%s (epoch %d)", either(dryRun, "nothing was changed", "the CRUSH map is set"), trial.Epoch)
	})
}

func (a *app) editCrush(ctx context.Context, verb monclient.Verb, edit monclient.CrushEdit, done string) error {
	return a.change(ctx, done, func(ctx context.Context, monitors *monclient.Client) (osdmap.Epoch, error) {
		return monitors.EditCrush(ctx, verb, edit)
	})
}

func parseLocation(args []string) (map[string]string, error) {
	location := map[string]string{}
	for _, arg := range args {
		typeName, bucket, _ := strings.Cut(arg, "=")
		if typeName == "" || bucket == "" || location[typeName] != "" {
			return nil, usagef("%q is not part of a location: name one bucket for each type, as in rack=rack1 root=default", arg)
		}
		location[typeName] = bucket
	}
	return location, nil
}

func (a *app) addBucket(ctx context.Context, args []string) error {
	location, err := parseLocation(args[2:])
	if err != nil {
		return err
	}
	return a.editCrush(ctx, monclient.VerbCrushAddBucket, monclient.CrushEdit{Name: args[0], Type: args[1], Location: location}, args[1]+" "+args[0]+" added")
}

func (a *app) moveInCrush(ctx context.Context, args []string) error {
	location, err := parseLocation(args[1:])
	if err != nil {
		return err
	}
	return a.editCrush(ctx, monclient.VerbCrushMove, monclient.CrushEdit{Name: args[0], Location: location}, args[0]+" moved to "+strings.Join(args[1:], " "))
}

func (a *app) reweightInCrush(ctx context.Context, args []string) error {
	id, idErr := osdmap.ParseOSDID(args[0])
	weight, weightErr := crush.ParseWeight(args[1])
	if err := errors.Join(idErr, weightErr); err != nil {
		return usageError{err}
	}
	return a.editCrush(ctx, monclient.VerbCrushReweight, monclient.CrushEdit{Name: id.String(), Weight: weight}, fmt.Sprintf("%s has CRUSH weight %s", id, weight))
}

func (a *app) removeFromCrush(verb monclient.Verb, what string) action {
	return func(ctx context.Context, args []string) error {
		return a.editCrush(ctx, verb, monclient.CrushEdit{Name: args[0]}, what+" "+args[0]+" removed")
	}
}

func (a *app) createRule(verb monclient.Verb) action {
	return func(ctx context.Context, args []string) error {
		edit := monclient.CrushEdit{Name: args[0], Root: args[1], Type: args[2], Class: append(args, "")[3]}
		return a.editCrush(ctx, verb, edit, "rule "+edit.Name+" created")
	}
}

func ruleNames(current *osdmap.Map) (names []string) {
	for _, rule := range current.Crush.Rules() {
		names = append(names, rule.Name)
	}
	return names
}

func (a *app) listRules(ctx context.Context, _ []string) error {
	current, err := a.currentMap(ctx)
	if err != nil {
		return err
	}
	names := orEmpty(ruleNames(current))
	return a.report(names, func() {
		for _, name := range names {
			a.line("%s", name)
		}
	})
}

func (a *app) dumpRules(ctx context.Context, args []string) error {
	current, err := a.currentMap(ctx)
	if err != nil {
		return err
	}
	rules := current.Crush.Rules()
	if len(args) > 0 {
		rule, found := current.Crush.RuleByName(args[0])
		if rules = []crush.Rule{rule}; !found {
			return fmt.Errorf("there is no rule %q: `shoal osd crush rule ls` lists the rules", args[0])
		}
	}
	described := []fields{}
	for _, rule := range rules {
		described = append(described, fields{
			"rule_id": rule.ID, "rule_name": rule.Name, "root": rule.Root, "device_class": rule.Class, "failure_domain": rule.FailureDomain,
			"top_up": current.TopsUp(rule.ID), "type": either(rule.Erasure, 3, 1),
		})
	}
	var value any = described
	if len(args) > 0 {
		value = described[0]
	}
	return a.report(value, func() {
		table := display.NewTable(a.out, "ID", "NAME", "TYPE", "ROOT", "CLASS", "FAILURE DOMAIN")
		for index, rule := range rules {
			table.Row(rule.ID, rule.Name, either(rule.Erasure, "erasure", "replicated"), rule.Root, rule.Class, rule.FailureDomain+either(described[index]["top_up"] == true, " (other disks if hosts run short)", ""))
		}
		table.End()
	})
}
