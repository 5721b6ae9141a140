package main

import (
	"cmp"
	"context"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/display"
)

func (a *app) configCommand() *cobra.Command {
	list := leaf("ls", "List every setting with its value, default and meaning", "shoal config ls", a.listSettings)
	list.Aliases = []string{"dump"}
	commands := []*cobra.Command{
		leaf("show [WHO] [NAME]", "List the settings as one daemon has them", "shoal config show osd.3", a.listSettings),
		leaf("get [WHO] NAME", "Show one setting", "shoal config get global mon_osd_down_out_interval\nshoal config get osd.3 log_level", a.getSetting),
		leaf("set [WHO] NAME VALUE", "Change a setting, at once", "shoal config set global mon_osd_down_out_interval 5m\nshoal config set osd.3 log_level debug", a.setSetting),
		leaf("rm [WHO] NAME", "Undo a change to a setting", "shoal config rm osd.3 log_level", a.unsetSetting),
	}
	for _, command := range commands {
		command.ValidArgsFunction = a.completeSetting
	}
	parent := group("config", "Read and change the cluster's settings", append([]*cobra.Command{list}, commands...)...)
	parent.Long = "Reads and changes the cluster's settings. WHO is global, which is the default; a kind of daemon (mon, osd, mount);\n" +
		"or one daemon (mon.a, osd.3). Only log_level can differ between daemons."
	return parent
}

func namesDaemon(word string) bool {
	kind, _, _ := strings.Cut(word, ".")
	return slices.Contains([]string{osdmap.Global, "mon", "osd", "mount", "dashboard", "s3", "nbd"}, kind)
}

// parseSetting reads "[WHO] NAME" from arguments that end in so many others.
func parseSetting(args []string, others int) (who string, setting osdmap.Setting, err error) {
	who, args = osdmap.Global, args[:len(args)-others]
	if len(args) == 2 {
		if who = args[0]; !namesDaemon(who) {
			return "", setting, usagef("%q names no daemon: write global, osd, mon, mount, or one daemon such as osd.3 or mon.a", who)
		}
	}
	name := args[len(args)-1]
	if namesDaemon(name) {
		return "", setting, usagef("an argument is missing")
	}
	setting, err = osdmap.SettingNamed(name)
	return who, setting, err
}

func forWhom(who string) string { return either(who == osdmap.Global, "", " for "+who) }

func (a *app) setSetting(ctx context.Context, args []string) error {
	who, setting, err := parseSetting(args, 1)
	if err != nil {
		return err
	}
	text := args[len(args)-1]
	value, err := setting.Parse(text)
	if err != nil {
		return usageError{err}
	}
	return a.change(ctx, setting.Name+" is "+setting.Format(value)+forWhom(who), func(ctx context.Context, monitors *monclient.Client) (osdmap.Epoch, error) {
		return monitors.SetConfigFor(ctx, who, setting.Name, text)
	})
}

func (a *app) unsetSetting(ctx context.Context, args []string) error {
	who, setting, err := parseSetting(args, 0)
	if err != nil {
		return err
	}
	return a.change(ctx, setting.Name+" is no longer set"+forWhom(who), func(ctx context.Context, monitors *monclient.Client) (osdmap.Epoch, error) {
		return monitors.UnsetConfig(ctx, who, setting.Name)
	})
}

// exceptions returns the daemons, and kinds of daemon, that have their own value of a setting.
func exceptions(current *osdmap.Map, setting osdmap.Setting) (whom []string) {
	for _, override := range current.Overrides {
		if who, found := strings.CutSuffix(override.Name, "/"+setting.Name); found {
			whom = append(whom, who)
		}
	}
	return whom
}

func describeSetting(current *osdmap.Map, who string, setting osdmap.Setting) fields {
	shown := func(value float64) any { return either[any](setting.Choices() == nil, value, setting.Format(value)) }
	value, source := current.ValueFor(who, setting)
	described := fields{"name": setting.Name, "value": shown(value), "source": cmp.Or(source, "default"), "default": shown(setting.Default), "desc": setting.Help}
	if setting.Choices() == nil {
		described["min"], described["max"] = setting.Min, setting.Max
	} else {
		described["choices"] = setting.Choices()
	}
	if whom := exceptions(current, setting); whom != nil && who == osdmap.Global {
		daemons := fields{}
		for _, other := range whom {
			value, _ := current.ValueFor(other, setting)
			daemons[other] = shown(value)
		}
		described["daemons"] = daemons
	}
	return described
}

func (a *app) mapWithDaemon(ctx context.Context, who string) (*osdmap.Map, error) {
	current, err := a.currentMap(ctx)
	if err != nil {
		return nil, err
	}
	return current, current.CheckDaemon(who)
}

func (a *app) getSetting(ctx context.Context, args []string) error {
	who, setting, err := parseSetting(args, 0)
	if err != nil {
		return err
	}
	current, err := a.mapWithDaemon(ctx, who)
	if err != nil {
		return err
	}
	value, _ := current.ValueFor(who, setting)
	return a.report(describeSetting(current, who, setting), func() { a.line("%s", setting.Format(value)) })
}

func (a *app) listSettings(ctx context.Context, args []string) error {
	who := append(args, osdmap.Global)[0]
	if len(args) == 2 || !namesDaemon(who) {
		return a.getSetting(ctx, args)
	}
	current, err := a.mapWithDaemon(ctx, who)
	if err != nil {
		return err
	}
	var settings []fields
	for _, setting := range osdmap.Settings() {
		settings = append(settings, describeSetting(current, who, setting))
	}
	return a.report(settings, func() {
		table := display.NewTable(a.out, "NAME", "VALUE", "DEFAULT", "MEANING")
		for _, setting := range osdmap.Settings() {
			value, _ := current.ValueFor(who, setting)
			table.Row(setting.Name, setting.Format(value), setting.Format(setting.Default), setting.Help)
			for _, other := range either(who == osdmap.Global, exceptions(current, setting), nil) {
				value, _ := current.ValueFor(other, setting)
				table.Row("  for "+other, setting.Format(value), "", "")
			}
		}
		table.End()
	})
}
