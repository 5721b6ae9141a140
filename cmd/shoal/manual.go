package main

import (
	"context"
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// manualCommand is for scripts/package. It writes one page, where cobra's own generator would make one for
// every command.
func (a *app) manualCommand() *cobra.Command {
	var command *cobra.Command
	command = leaf("manual", "Write the man page", "shoal manual | man -l -", func(context.Context, []string) error {
		writeManual(a.out, command.Root())
		return nil
	})
	command.Hidden, command.Annotations = true, map[string]string{offline: "yes"}
	return command
}

var roffEscapes = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "`", `\(ga`, `"`, `\(dq`, "~", `\(ti`, "^", `\(ha`, "\n", "\n\\&")

// roff keeps text from being read as markup, and from being typeset so that it cannot be pasted.
func roff(text string) string { return `\&` + roffEscapes.Replace(strings.TrimRight(text, "\n")) }

func writeManual(out io.Writer, root *cobra.Command) {
	fmt.Fprintf(out, ".TH SHOAL 1 \"\" \"shoal %s\" \"Shoal Manual\"\n.nr HY 0\n.nh\n.ad l\n", roff(root.Version))
	fmt.Fprintf(out, ".SH NAME\nshoal \\- %s\n", strings.ToLower(root.Short))
	fmt.Fprintf(out, ".SH SYNOPSIS\n.B shoal\nCOMMAND [FLAGS]\n.SH DESCRIPTION\n%s\n", roff(root.Long))
	writeExample(out, root)
	fmt.Fprint(out, ".SH OPTIONS\n")
	writeFlags(out, root)
	for _, section := range root.Groups() {
		fmt.Fprintf(out, ".SH %s\n", roff(strings.ToUpper(section.ID)))
		for _, command := range root.Commands() {
			if command.GroupID == section.ID {
				writeCommand(out, command)
			}
		}
	}
	fmt.Fprintf(out, ".SH EXIT STATUS\n0 for success, %d for a failure, and %d for wrong usage.\n", exitFailure, exitUsage)
	fmt.Fprint(out, ".SH SEE ALSO\nThe manual in /usr/share/doc/shoal.\n")
}

func writeCommand(out io.Writer, command *cobra.Command) {
	if !command.IsAvailableCommand() {
		return
	}
	fmt.Fprintf(out, ".SS %s\n%s.\n", roff(command.Parent().CommandPath()+" "+command.Use), roff(command.Short))
	if command.Name() == "completion" {
		// Cobra's own text is pages of advice on each shell.
		return
	}
	if command.Long != "" {
		fmt.Fprintln(out, roff(command.Long))
	}
	writeFlags(out, command)
	writeExample(out, command)
	for _, child := range command.Commands() {
		writeCommand(out, child)
	}
}

func writeFlags(out io.Writer, command *cobra.Command) {
	command.LocalFlags().VisitAll(func(flag *pflag.Flag) {
		if flag.Hidden {
			return
		}
		spelling := "--" + flag.Name
		if flag.Shorthand != "" {
			spelling = "-" + flag.Shorthand + ", " + spelling
		}
		value, usage := pflag.UnquoteUsage(flag)
		if initial := flag.DefValue; strings.Trim(initial, "0s[]") != "" && initial != "false" {
			usage += " (default " + initial + ")"
		}
		fmt.Fprintf(out, ".TP\n\\fB%s\\fR %s\n%s\n", roff(spelling), roff(value), roff(usage))
	})
}

func writeExample(out io.Writer, command *cobra.Command) {
	if strings.TrimSpace(command.Example) != "" {
		fmt.Fprintf(out, ".PP\n.EX\n%s\n.EE\n", roff(command.Example))
	}
}
