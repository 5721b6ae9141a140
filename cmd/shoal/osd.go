package main

import (
	"context"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/crush"
)

func (a *app) osdCommand() *cobra.Command {
	const flags = "noout noup nodown noin norecover nobackfill noscrub nodeep-scrub pause"
	parent := group("osd", "Inspect and change the map of OSDs and pools",
		leaf("tree", "Show the OSDs in their CRUSH hierarchy", "shoal osd tree", a.showTree),
		leaf("dump [EPOCH]", "Show the map, now or in an earlier epoch", "shoal osd dump\nshoal osd dump 12 -f json", a.dumpMap),
		leaf("diff E1 [E2]", "Show what changed from one epoch to another, or to now, and why", "shoal osd diff 12 15", a.diffMaps),
		leaf("df", "Show the space on each OSD", "shoal osd df", a.showOSDUsage),
		leaf("map POOL OBJECT [NAMESPACE]", "Show the PG and the OSDs of an object", "shoal osd map data report.pdf", a.mapObject),
		leaf("in OSD...", "Let data be placed on OSDs", "shoal osd in 3", a.markOSDs("in", (*monclient.Client).MarkIn)),
		leaf("out OSD...", "Move the data off OSDs", "shoal osd out osd.3", a.markOSDs("out", (*monclient.Client).MarkOut)),
		leaf("down OSD...", "Mark OSDs down; one that is running boots again", "shoal osd down 3", a.markOSDs("down", (*monclient.Client).MarkDown)),
		a.destructive(leaf("lost OSD", "Stop waiting for a down OSD, and give up the writes that only it has", "shoal osd lost 3 --yes", a.markLost)),
		leaf("reweight OSD WEIGHT", "Set the share, from 0 to 1, of its CRUSH weight that an OSD takes", "shoal osd reweight 3 0.8",
			a.setShare("reweight", (*monclient.Client).Reweight)),
		leaf("primary-affinity OSD WEIGHT", "Set the share, from 0 to 1, of its PGs that an OSD leads", "shoal osd primary-affinity 3 0",
			a.setShare("primary affinity", (*monclient.Client).SetPrimaryAffinity)),
		leaf("ok-to-stop OSD...", "Succeed if every PG would keep serving without these OSDs", "shoal osd ok-to-stop 3 && shoal daemon stop osd.3",
			a.judgeOSDs("ok to stop", "ok_to_stop", "`shoal wait clean` waits for the missing copies", (*monclient.Client).OKToStop)),
		leaf("safe-to-destroy OSD...", "Succeed if every PG has all its copies on other OSDs", "shoal osd safe-to-destroy 3",
			a.judgeOSDs("safe to destroy", "safe_to_destroy", "run `shoal osd out OSD`, then `shoal wait clean`", (*monclient.Client).SafeToDestroy)),
		leaf("set FLAG", "Set a flag: "+flags, "shoal osd set noout", a.setFlag(true)),
		leaf("unset FLAG", "Clear a flag", "shoal osd unset noout", a.setFlag(false)),
		a.ratioCommand("nearfull", osdmap.NearFullRatio), a.ratioCommand("backfillfull", osdmap.BackfillFullRatio), a.ratioCommand("full", osdmap.FullRatio),
		a.osdOpsCommand(), a.blocklistCommand(), a.poolCommand())
	parent.AddCommand(a.crushMapCommands()...)
	return parent
}

func (a *app) ratioCommand(level string, setting osdmap.Setting) *cobra.Command {
	name := "set-" + level + "-ratio"
	return leaf(name+" RATIO", "Set "+setting.Help, "shoal osd "+name+" "+setting.Format(setting.Default), func(ctx context.Context, args []string) error {
		return a.setSetting(ctx, []string{setting.Name, args[0]})
	})
}

// judgeOSDs fails if the verdict is no, but still writes its JSON.
func (a *app) judgeOSDs(claim, key, advice string, judge func(*monclient.Client, context.Context, []osdmap.OSDID) (monclient.Verdict, error)) action {
	return func(ctx context.Context, args []string) error {
		ids, err := parseAll(args, osdmap.ParseOSDID)
		if err != nil {
			return err
		}
		verdict, err := ask(ctx, a, func(monitors *monclient.Client, ctx context.Context) (monclient.Verdict, error) {
			return judge(monitors, ctx, ids)
		})
		if err != nil {
			return err
		}
		subject := nameOSDs(ids) + either(len(ids) == 1, " is", " are")
		err = a.report(fields{key: verdict.OK, "osds": ids, "reason": verdict.Reason, "num_pgs": verdict.NumPGs, "pgs": verdict.PGs}, func() {
			if verdict.OK {
				a.line("%s %s: %s", subject, claim, verdict.Reason)
			}
		})
		if err == nil && !verdict.OK {
			err = fmt.Errorf("%s not %s: %s; %s", subject, claim, verdict.Reason, advice)
		}
		return err
	}
}

func nameOSDs(ids []osdmap.OSDID) string {
	var names []string
	for _, id := range ids {
		names = append(names, id.String())
	}
	return strings.Join(names, ", ")
}

// parseAll reads every argument, so that a wrong one is refused before anything changes.
func parseAll[T any](args []string, parse func(string) (T, error)) ([]T, error) {
	values := make([]T, len(args))
	for index, text := range args {
		var err error
		if values[index], err = parse(text); err != nil {
			return nil, usageError{err}
		}
	}
	return values, nil
}

func checkOSDs(current *osdmap.Map, ids []osdmap.OSDID) error {
	for _, id := range ids {
		if !current.OSD(id).Exists() {
			return fmt.Errorf("%s does not exist: `shoal osd tree` lists the OSDs", id)
		}
	}
	return nil
}

type osdChange func(*monclient.Client, context.Context, osdmap.OSDID) (osdmap.Epoch, error)

// changeOSDs changes each OSD that the arguments name, once it is known that they all exist.
func (a *app) changeOSDs(ctx context.Context, args []string, outcome string, change osdChange) error {
	ids, err := parseAll(args, osdmap.ParseOSDID)
	if err != nil {
		return err
	}
	return a.change(ctx, nameOSDs(ids)+" "+outcome, func(ctx context.Context, monitors *monclient.Client) (epoch osdmap.Epoch, err error) {
		current, err := monitors.Map(ctx)
		if err == nil {
			err = checkOSDs(current, ids)
		}
		for _, id := range ids {
			if err == nil {
				epoch, err = change(monitors, ctx, id)
			}
		}
		return epoch, err
	})
}

func (a *app) markOSDs(state string, mark osdChange) action {
	return func(ctx context.Context, args []string) error { return a.changeOSDs(ctx, args, "marked "+state, mark) }
}

func (a *app) markLost(ctx context.Context, args []string) error {
	ids, err := parseAll(args, osdmap.ParseOSDID)
	if err != nil {
		return err
	}
	if err := a.confirm("writes that only %s has will be lost for good", ids[0]); err != nil {
		return err
	}
	return a.changeOSDs(ctx, args, "marked lost", (*monclient.Client).MarkLost)
}

func (a *app) setShare(what string, set func(*monclient.Client, context.Context, osdmap.OSDID, crush.Weight) (osdmap.Epoch, error)) action {
	return func(ctx context.Context, args []string) error {
		share, err := parseShare(args[1])
		if err != nil {
			return err
		}
		return a.changeOSDs(ctx, args[:1], fmt.Sprintf("has %s %s", what, share),
			func(monitors *monclient.Client, ctx context.Context, id osdmap.OSDID) (osdmap.Epoch, error) {
				return set(monitors, ctx, id, share)
			})
	}
}

func (a *app) setFlag(on bool) action {
	return func(ctx context.Context, args []string) error {
		flag, err := osdmap.ParseFlag(args[0])
		if err != nil {
			return usageError{err}
		}
		outcome := " is unset"
		if on {
			outcome = " is set"
		}
		return a.change(ctx, flag.String()+outcome, func(ctx context.Context, monitors *monclient.Client) (osdmap.Epoch, error) {
			return monitors.SetFlag(ctx, flag, on)
		})
	}
}
