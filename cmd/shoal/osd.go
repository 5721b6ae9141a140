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
	return group("osd", "Inspect and change the map of OSDs and pools",
		leaf("tree", "Show the OSDs in their CRUSH hierarchy", "shoal osd tree", a.showTree),
		leaf("dump [EPOCH]", "Show the map, now or in an earlier epoch", "shoal osd dump\nshoal osd dump 12 -f json", a.dumpMap),
		leaf("map POOL OBJECT [NAMESPACE]", "Show the PG and the OSDs of an object", "shoal osd map data report.pdf", a.mapObject),
		leaf("in OSD...", "Let data be placed on OSDs", "shoal osd in 3", a.markOSDs("in", (*monclient.Client).MarkIn)),
		leaf("out OSD...", "Move the data off OSDs", "shoal osd out osd.3", a.markOSDs("out", (*monclient.Client).MarkOut)),
		leaf("down OSD...", "Mark OSDs down; one that is running boots again", "shoal osd down 3", a.markOSDs("down", (*monclient.Client).MarkDown)),
		a.destructive(leaf("lost OSD", "Stop waiting for a down OSD, and give up the writes that only it has", "shoal osd lost 3 --yes", a.markLost)),
		leaf("reweight OSD WEIGHT", "Set the share, from 0 to 1, of its CRUSH weight that an OSD takes", "shoal osd reweight 3 0.8",
			a.setShare("reweight", (*monclient.Client).Reweight)),
		leaf("primary-affinity OSD WEIGHT", "Set the share, from 0 to 1, of its PGs that an OSD leads", "shoal osd primary-affinity 3 0",
			a.setShare("primary affinity", (*monclient.Client).SetPrimaryAffinity)),
		leaf("set FLAG", "Set a flag: "+flags, "shoal osd set noout", a.setFlag(true)),
		leaf("unset FLAG", "Clear a flag", "shoal osd unset noout", a.setFlag(false)),
		a.poolCommand())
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
	var names []string
	for _, id := range ids {
		names = append(names, id.String())
	}
	return a.change(ctx, strings.Join(names, ", ")+" "+outcome, func(ctx context.Context, monitors *monclient.Client) (epoch osdmap.Epoch, err error) {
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
