// Shoal is a storage appliance in one binary: the commands, the supervisor behind `shoal up`, and the
// daemons that it runs. docs/commands.md describes the commands; each group of them has a file here.
package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"shoal/cluster/monclient"
	"shoal/cmd/shoal/internal/display"
	"shoal/cmd/shoal/internal/node"
)

// The exit statuses besides zero.
const (
	exitFailure = 1
	exitUsage   = 2
)

// app is the state of one invocation.
type app struct {
	dir    node.Dir
	format format
	yes    bool
	// out is standard output. It remembers a failed write, which is reported once at the end.
	out *bufio.Writer

	dirFlag, keyFlag string
	// parsed says that cobra has accepted the command line. Any error before that is wrong usage.
	parsed bool
}

func main() {
	a := &app{format: "plain", out: bufio.NewWriter(os.Stdout)}
	root := a.rootCommand()
	root.SetArgs(protectNegativeNumber(asMountHelper(os.Args[1:])))
	command, err := root.ExecuteContextC(context.Background())
	if flushErr := a.out.Flush(); err == nil {
		err = flushErr
	}
	if err == nil {
		return
	}
	note("shoal: %v", err)
	if errors.Is(err, monclient.ErrNoQuorum) {
		a.noteAbsentMonitors()
	}
	if a.parsed && !errors.As(err, new(usageError)) {
		os.Exit(exitFailure)
	}
	note("Usage: %s\nSee `%s --help`.", command.UseLine(), command.CommandPath())
	os.Exit(exitUsage)
}

// protectNegativeNumber keeps a final argument such as -5 from being read as a flag.
func protectNegativeNumber(args []string) []string {
	last := len(args) - 1
	if last < 1 || slices.Contains(args, "--") || strings.HasPrefix(args[last-1], "-") || !regexp.MustCompile(`^-[0-9.]+$`).MatchString(args[last]) {
		return args
	}
	return slices.Insert(args, last, "--")
}

func (a *app) rootCommand() *cobra.Command {
	cobra.EnableCommandSorting = false
	root := group("shoal", "Replicated storage in one binary")
	root.Long = "Shoal keeps data in replicated pools and shows each pool as a directory."
	root.Example = `  shoal up --detach          start a trial cluster and mount it
  shoal status               see how it is doing
  shoal watch                watch it live
  shoal daemon kill osd.1    try a failure
  shoal down                 stop; the data stays`
	root.SilenceErrors, root.SilenceUsage, root.Version = true, true, buildVersion().Version
	root.PersistentFlags().StringVar(&a.dirFlag, "dir", "", "this machine's state is in `DIR` (default $SHOAL_DIR, or ~/.local/share/shoal)")
	root.PersistentFlags().StringVar(&a.keyFlag, "key", "", "use the credential in `FILE`, made by auth create, instead of a directory (default $SHOAL_KEY)")
	root.PersistentFlags().VarP(&a.format, "format", "f", "write reports as plain or json")
	root.PersistentPreRunE = func(command *cobra.Command, _ []string) (err error) {
		if err := command.ValidateFlagGroups(); err != nil {
			return err
		}
		if command.Flags().Changed("dir") && a.dirFlag == "" {
			return errors.New("--dir is empty: name a directory, or leave the flag out")
		}
		a.parsed = true
		if command.Annotations[offline] == "" {
			a.dir, err = node.ChooseDir(a.dirFlag)
		}
		return err
	}

	status, watch, noCommand := a.statusCommand(), a.watchCommand(), root.RunE
	wantWatch := root.Flags().BoolP("watch", "w", false, "the same as the watch command")
	wantStatus := root.Flags().BoolP("status", "s", false, "the same as the status command")
	root.RunE = func(command *cobra.Command, args []string) error {
		if *wantStatus && len(args) == 0 {
			return status.RunE(command, args)
		}
		if *wantWatch && len(args) == 0 {
			return watch.RunE(command, args)
		}
		return noCommand(command, args)
	}

	section := func(title string, commands ...*cobra.Command) {
		root.AddGroup(&cobra.Group{ID: title, Title: title + ":"})
		for _, command := range commands {
			command.GroupID = title
			root.AddCommand(command)
		}
	}
	section("This machine", a.upCommand(), a.downCommand(), a.daemonCommand(), a.diskCommand(), a.mountCommand(), a.umountCommand())
	section("The cluster", status, a.healthCommand(), a.usageCommand(), a.logCommand(), a.waitCommand(),
		a.osdCommand(), a.balancerCommand(), a.configCommand(), a.pgCommand())
	section("Watching", watch, a.dashboardCommand(), a.demoCommand())
	section("Members and credentials", a.nodeCommand(), a.monCommand(), a.tokenCommand(), a.authCommand())
	section("Data", a.objectCommand(), a.benchCommand(), a.volumeCommand(), a.s3Command(), a.fileCommand(), a.fsckCommand())
	section("Offline", a.crushCommand(), a.storeCommand(), a.versionCommand())
	// These are for other programs to run, and are hidden.
	root.AddCommand(a.runCommand(), a.mountHelperCommand(), a.keyMountCommand(), a.manualCommand())
	a.addCompletion(root)
	root.SetCompletionCommandGroupID("Offline")
	root.SetHelpCommandGroupID("Offline")
	return root
}

// offline annotates a command that needs no directory.
const offline = "offline"

// group returns a command that only holds others. Left to itself, cobra would answer a misspelt
// subcommand with help and success.
func group(name, short string, commands ...*cobra.Command) *cobra.Command {
	parent := &cobra.Command{Use: name + " COMMAND", Short: short, Args: cobra.ArbitraryArgs, SuggestionsMinimumDistance: 2}
	parent.RunE = func(command *cobra.Command, args []string) error {
		if len(args) == 0 {
			command.SetOut(os.Stderr)
			_ = command.Help()
			return usagef("a command is missing")
		}
		if similar := command.SuggestionsFor(args[0]); len(similar) > 0 {
			return usagef("there is no command %q: did you mean %s?", args[0], strings.Join(similar, " or "))
		}
		return usagef("there is no command %q", args[0])
	}
	parent.AddCommand(commands...)
	return parent
}

// action is the body of a command.
type action func(ctx context.Context, args []string) error

// leaf returns a command that takes the arguments which its usage line shows: WORD is required, [WORD] is
// optional, and WORD... may be repeated.
func leaf(use, short, example string, run action) *cobra.Command {
	words := strings.Fields(use)[1:]
	required := slices.DeleteFunc(slices.Clone(words), func(word string) bool { return word[0] == '[' })
	return &cobra.Command{
		Use: use, Short: short, Example: "  " + strings.ReplaceAll(example, "\n", "\n  "),
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) < len(required) {
				return usagef("%s is missing", strings.TrimSuffix(required[len(args)], "..."))
			}
			if len(args) > len(words) && !strings.Contains(use, "...") {
				return usagef("the argument %q is one too many", args[len(words)])
			}
			return nil
		},
		RunE: func(command *cobra.Command, args []string) error { return run(command.Context(), args) },
	}
}

// usageError is an error in the command line.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// note writes progress or an error to standard error.
func note(format string, args ...any) {
	fmt.Fprintln(os.Stderr, display.Message(fmt.Sprintf(format, args...)))
}
