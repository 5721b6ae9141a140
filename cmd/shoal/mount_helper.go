package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"shoal/fs/mount"
)

// idleMountOptions are those that concern only mount(8) and systemd, or that say what every Shoal mount does.
var idleMountOptions = []string{
	"", "defaults", "auto", "noauto", "nofail", "_netdev", "user", "nouser", "users", "owner", "group", "async",
	"nosuid", "nodev", "noatime", "nodiratime", "relatime", "allow_other", "default_permissions",
}

// mountHelperCommand is what mount(8) runs, through /sbin/mount.fuse.shoal, for the type fuse.shoal.
func (a *app) mountHelperCommand() *cobra.Command {
	var optionLists []string
	var sloppy, fake bool
	command := leaf("mount-helper DIR PATH", "Mount for mount(8) and fstab", "mount -t fuse.shoal /var/lib/shoal /mnt/shoal -o pool=data,ro",
		func(ctx context.Context, args []string) error {
			options, err := parseMountOptions(strings.Join(optionLists, ","), sloppy)
			if err != nil {
				return usageError{err}
			}
			if !isSource(args[0]) {
				return usageError{fmt.Errorf("%q is not the absolute path of a state directory or of a credential, nor the word shoal", args[0])}
			}
			options.Source = args[0]
			if fake {
				return nil
			}
			return a.mount(ctx, args[1], options, mountQuietly)
		})
	command.Hidden = true
	flags := command.Flags()
	flags.StringArrayVarP(&optionLists, "options", "o", nil, "`pool=POOL`, ro, noexec, and those that fstab itself uses")
	flags.BoolVarP(&sloppy, "sloppy", "s", false, "ignore unknown options")
	flags.BoolVar(&fake, "fake", false, "check the options, and mount nothing")
	flags.BoolP("no-mtab", "n", false, "ignored")
	flags.BoolP("verbose", "v", false, "ignored")
	flags.StringP("type", "t", "", "ignored")
	return command
}

func parseMountOptions(list string, sloppy bool) (options mount.Options, err error) {
	for option := range strings.SplitSeq(list, ",") {
		switch name, value, _ := strings.Cut(option, "="); {
		case name == "pool" && value == "":
			return options, errors.New("the option pool needs a name, as in pool=data")
		case name == "pool":
			options.Pool = value
		case option == "ro" || option == "rw":
			options.ReadOnly = option == "ro"
		case option == "noexec" || option == "exec":
			options.NoExec = option == "noexec"
		case slices.Contains(idleMountOptions, name), name == "comment", strings.HasPrefix(strings.ToLower(name), "x-"):
		case option == "suid" || option == "dev":
			// mount.fuse adds these by itself. Any client can write any inode, so they are never granted.
		case !sloppy:
			return options, fmt.Errorf("%q is not a mount option of Shoal: it has pool=POOL, ro and noexec", option)
		}
	}
	return options, nil
}

// asMountHelper rewrites a command line that came from mount(8), through a script or a link named
// mount.fuse.shoal, or from mount.fuse, which runs the program named by the type as "shoal DIR PATH -o OPTIONS".
func asMountHelper(args []string) []string {
	if strings.HasPrefix(filepath.Base(os.Args[0]), "mount.") || len(args) == 4 && isSource(args[0]) && args[2] == "-o" {
		args = append([]string{"mount-helper"}, args...)
	}
	if len(args) < 2 || args[0] != "mount-helper" {
		return args
	}
	args = slices.Clone(args)
	if at := slices.Index(args, "-f"); at > 0 {
		// Everywhere else -f is --format.
		args[at] = "--fake"
	}
	if info, err := os.Stat(args[1]); err == nil && !info.IsDir() && filepath.IsAbs(args[1]) {
		// The directory is not used, but at boot there is no default one.
		return append(args, "--key="+args[1], "--dir="+filepath.Dir(args[1]))
	}
	if filepath.IsAbs(args[1]) {
		return append(args, "--dir="+args[1])
	}
	return args
}

// isSource accepts a directory, a credential's file, or a word that stands for the default directory.
func isSource(source string) bool {
	return filepath.IsAbs(source) || source == "shoal" || source == "none"
}
