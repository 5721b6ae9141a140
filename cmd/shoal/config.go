package main

import (
	"context"
	"slices"

	"github.com/spf13/cobra"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/display"
)

func (a *app) configCommand() *cobra.Command {
	list := leaf("ls", "List every setting with its value and meaning", "shoal config ls", a.listSettings)
	list.Aliases = []string{"show", "dump"}
	return group("config", "Read and change the cluster's settings", list,
		leaf("get [global] NAME", "Show one setting", "shoal config get global mon_osd_down_out_interval", a.getSetting),
		leaf("set [global] NAME VALUE", "Change a setting, at once and on every daemon", "shoal config set global mon_osd_down_out_interval 5m", a.setSetting))
}

// parseSetting reads "[WHO] NAME" from arguments that end in so many others. Every setting is global, and
// concerns one kind of daemon, so Ceph's "mon" and "osd" mean the same.
func parseSetting(args []string, others int) (osdmap.Setting, error) {
	scopes := []string{"global", "mon", "osd"}
	args = args[:len(args)-others]
	if len(args) == 2 && !slices.Contains(scopes, args[0]) {
		return osdmap.Setting{}, usagef("settings hold for the whole cluster: write global, not %q", args[0])
	}
	name := args[len(args)-1]
	if slices.Contains(scopes, name) {
		return osdmap.Setting{}, usagef("an argument is missing")
	}
	return osdmap.SettingNamed(name)
}

func (a *app) setSetting(ctx context.Context, args []string) error {
	setting, err := parseSetting(args, 1)
	if err != nil {
		return err
	}
	text := args[len(args)-1]
	value, err := setting.Parse(text)
	if err != nil {
		return usageError{err}
	}
	return a.change(ctx, setting.Name+" is "+setting.Format(value), func(ctx context.Context, monitors *monclient.Client) (osdmap.Epoch, error) {
		return monitors.SetConfig(ctx, setting.Name, text)
	})
}

func describeSetting(current *osdmap.Map, setting osdmap.Setting) fields {
	return fields{"name": setting.Name, "value": current.Value(setting), "default": setting.Default, "min": setting.Min, "max": setting.Max, "desc": setting.Help}
}

func (a *app) getSetting(ctx context.Context, args []string) error {
	setting, err := parseSetting(args, 0)
	if err != nil {
		return err
	}
	current, err := a.currentMap(ctx)
	if err != nil {
		return err
	}
	return a.report(describeSetting(current, setting), func() { a.line("%s", setting.Format(current.Value(setting))) })
}

func (a *app) listSettings(ctx context.Context, _ []string) error {
	current, err := a.currentMap(ctx)
	if err != nil {
		return err
	}
	var settings []fields
	for _, setting := range osdmap.Settings() {
		settings = append(settings, describeSetting(current, setting))
	}
	return a.report(settings, func() {
		table := display.NewTable(a.out, "NAME", "VALUE", "DEFAULT", "MEANING")
		for _, setting := range osdmap.Settings() {
			table.Row(setting.Name, setting.Format(current.Value(setting)), setting.Format(setting.Default), setting.Help)
		}
		table.End()
	})
}
