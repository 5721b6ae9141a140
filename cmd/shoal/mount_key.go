package main

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"shoal/cmd/shoal/internal/node"
	"shoal/cmd/shoal/internal/supervisor"
	"shoal/fs/mount"
)

// A mount made with a credential's file has no state directory: `shoal down` does not end it.

// serveWithKey serves a mount in this process until the context ends or the path is unmounted.
func (a *app) serveWithKey(ctx context.Context, path string, options mount.Options) error {
	config, _, err := a.keyFileConfig()
	if err != nil {
		return err
	}
	config.Logger = options.Logger
	cluster, err := node.Connect(ctx, config)
	if err != nil {
		return err
	}
	defer cluster.Close()
	return mount.Serve(ctx, cluster, path, options)
}

// keyMountProcess returns the command that serves such a mount in the background.
func (a *app) keyMountProcess(path string) (supervisor.Command, error) {
	key, err := filepath.Abs(cmp.Or(a.keyFlag, os.Getenv("SHOAL_KEY")))
	if err != nil {
		return supervisor.Command{}, err
	}
	// At boot there is no home directory.
	cache, _ := os.UserCacheDir()
	dir := node.Dir(filepath.Join(cmp.Or(cache, "/var/cache"), "shoal"))
	if err := os.MkdirAll(dir.Path("logs"), 0o700); err != nil {
		return supervisor.Command{}, fmt.Errorf("the mount has nowhere to log: %w; set XDG_CACHE_HOME, or leave out --detach", err)
	}
	return supervisor.Command{Args: []string{"mount-with-key", path, string(a.dir), "--key", key, "--dir", string(dir)}, Log: dir.Log(node.ExtraMountsName)}, nil
}

func (a *app) keyMountCommand() *cobra.Command {
	var options mount.Options
	command := leaf("mount-with-key PATH DIR", "Serve a detached mount with a credential's file, beside any OSDs of DIR", "", func(ctx context.Context, args []string) error {
		return a.asChild(ctx, fmt.Sprint("mount.", os.Getpid()), func(ctx context.Context, parent *supervisor.Parent) error {
			node.Dir(args[1]).ShareCores()
			options.Logger, options.Level = slog.With("mount", args[0]), &logLevel
			options.Ready = func() { parent.Tell(supervisor.Event{Ready: true}) }
			return a.serveWithKey(ctx, args[0], options)
		})
	})
	command.Hidden = true
	addMountFlags(command, &options)
	return command
}
