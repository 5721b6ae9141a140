package main

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/display"
	"shoal/cmd/shoal/internal/node"
)

// completionPatience keeps the shell from hanging on a cluster that has no quorum.
const completionPatience = 2 * time.Second

// addCompletion lets the shell complete the arguments of a command and all under it, by the words of their
// usage lines. It leaves alone a command that completes its own.
func (a *app) addCompletion(command *cobra.Command) {
	for _, child := range command.Commands() {
		a.addCompletion(child)
	}
	if !command.HasSubCommands() && command.ValidArgsFunction == nil && command.ValidArgs == nil {
		command.ValidArgsFunction = a.completeArgument
	}
}

func (a *app) completeArgument(command *cobra.Command, args []string, prefix string) ([]cobra.Completion, cobra.ShellCompDirective) {
	words := strings.Fields(command.Use)[1:]
	if len(words) == 0 || (len(args) >= len(words) && !strings.Contains(words[len(words)-1], "...")) {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	word := strings.Trim(words[min(len(args), len(words)-1)], "[].")
	if strings.Contains(word, "FILE") || strings.Contains(word, "PATH") || word == "DISK" {
		return nil, cobra.ShellCompDirectiveDefault
	}
	var choices []string
	for alternative := range strings.SplitSeq(word, "|") {
		if alternative == strings.ToLower(alternative) {
			choices = append(choices, alternative)
		} else {
			choices = append(choices, a.choicesFor(command, alternative, args)...)
		}
	}
	return matching(choices, prefix)
}

// matching drops, besides what lacks the prefix, the names that a shell's protocol or a terminal would misread.
func matching(choices []string, prefix string) ([]cobra.Completion, cobra.ShellCompDirective) {
	unfit := func(choice string) bool { return !strings.HasPrefix(choice, prefix) || display.Name(choice) != choice }
	return slices.DeleteFunc(slices.Clone(choices), unfit), cobra.ShellCompDirectiveNoFileComp
}

// completionMap returns the newest map, or an empty one if the cluster does not answer.
func (a *app) completionMap(command *cobra.Command) *osdmap.Map {
	ctx, cancel := context.WithTimeout(command.Context(), completionPatience)
	defer cancel()
	// The flags of the line being completed were not yet parsed when the directory was chosen.
	if dir, err := node.ChooseDir(a.dirFlag); err == nil {
		a.dir = dir
		if current, err := a.currentMap(ctx); err == nil {
			return current
		}
	}
	return osdmap.Empty("")
}

func (a *app) choicesFor(command *cobra.Command, word string, args []string) (choices []string) {
	switch {
	case word == "FLAG":
		return strings.Split((^osdmap.Flags(0)).String(), ",")
	case word == "KEY" && command.Parent().Name() == "pool":
		return osdmap.PoolKeys()
	case word == "VALUE" && slices.Contains(args, "pg_autoscale_mode"):
		return []string{"on", "warn", "off"}
	case word == "SNAPSHOT" && command.Parent().Name() == "pool":
		current := a.completionMap(command)
		if pool := current.PoolNamed(args[0]); pool != nil {
			for _, snapshot := range poolSnapshots(current, pool.ID) {
				choices = append(choices, snapshot.Name)
			}
		}
	case word == "RULE", word == "VALUE" && slices.Contains(args, "crush_rule"):
		return ruleNames(a.completionMap(command))
	case word == "TYPE":
		return []string{"osd", "host", "chassis", "rack", "row", "room", "datacenter", "root"}
	case word == "ADDRESS" && command.Name() == "rm":
		return a.completionMap(command).Blocklist
	case word == "POOL":
		for _, pool := range a.completionMap(command).Pools {
			choices = append(choices, pool.Name)
		}
	case word == "PGID":
		for pg := range a.completionMap(command).PGs() {
			choices = append(choices, pg.String())
		}
	case word == "SESSION":
		for _, session := range a.completionMap(command).Sessions {
			choices = append(choices, fmt.Sprint(session.ID))
		}
	case word == "OSD":
		return osdNames(a.completionMap(command))
	case word == "ITEM", word == "BUCKET", word == "TYPE=BUCKET":
		nodes, _ := walkTree(a.completionMap(command))
		for _, item := range nodes {
			if item.ID < 0 || word == "ITEM" {
				choices = append(choices, either(word == "TYPE=BUCKET", item.Type+"=", "")+item.Name)
			}
		}
	}
	return choices
}

func osdNames(current *osdmap.Map) (names []string) {
	for _, osd := range current.OSDs {
		if osd.Exists() {
			names = append(names, osd.ID.String())
		}
	}
	return names
}

// completeSetting completes "[WHO] NAME [VALUE]".
func (a *app) completeSetting(command *cobra.Command, args []string, prefix string) ([]cobra.Completion, cobra.ShellCompDirective) {
	var choices []string
	if len(args) == 0 {
		current := a.completionMap(command)
		choices = append([]string{osdmap.Global, "mon", "osd", "mount"}, osdNames(current)...)
		for _, monitor := range current.Monitors {
			choices = append(choices, "mon."+monitor.Name)
		}
	} else if setting, err := osdmap.SettingNamed(args[len(args)-1]); err == nil {
		return matching(either(command.Name() == "set", setting.Choices(), nil), prefix)
	}
	if len(args) == 0 || (len(args) == 1 && namesDaemon(args[0])) {
		for _, setting := range osdmap.Settings() {
			choices = append(choices, setting.Name)
		}
	}
	return matching(choices, prefix)
}
