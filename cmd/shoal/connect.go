package main

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"os"

	"shoal/cluster/auth"
	"shoal/cluster/client"
	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/node"
)

// keyFileConfig says how to reach the cluster with the file that --key or $SHOAL_KEY names, if one is given.
func (a *app) keyFileConfig() (_ client.Config, given bool, _ error) {
	path := a.keyFlag
	if a.dirFlag == "" {
		path = cmp.Or(path, os.Getenv("SHOAL_KEY"))
	}
	if path == "" {
		return client.Config{}, false, nil
	}
	credential, err := auth.LoadCredential(path)
	if err == nil && len(credential.Monitors()) == 0 {
		err = fmt.Errorf("%q names no monitors", path)
	}
	if err != nil {
		return client.Config{}, true, fmt.Errorf("no usable credential, and nothing connects without one: %w; `shoal auth create` makes a key file", err)
	}
	return client.Config{Monitors: credential.Monitors(), Credential: credential, Logger: slog.New(slog.DiscardHandler)}, true, nil
}

func (a *app) clientConfig() (client.Config, error) {
	if config, given, err := a.keyFileConfig(); given {
		return config, err
	}
	settings, err := a.dir.Running()
	if err != nil {
		return client.Config{}, err
	}
	return a.dir.ClientConfig(settings, slog.New(slog.DiscardHandler))
}

func (a *app) dialMonitors() (*monclient.Client, error) {
	config, err := a.clientConfig()
	if err != nil {
		return nil, err
	}
	return monclient.New(monclient.Config{Monitors: config.Monitors, Credential: config.Credential, Logger: config.Logger}), nil
}

// withMonitors runs calls to the monitors, and bounds their wait for a quorum.
func (a *app) withMonitors(ctx context.Context, run func(context.Context, *monclient.Client) error) error {
	monitors, err := a.dialMonitors()
	if err != nil {
		return err
	}
	defer monitors.Close()
	ctx, cancel := context.WithTimeout(ctx, node.QuorumPatience)
	defer cancel()
	return run(ctx, monitors)
}

// ask makes one call to the monitors. It takes a method expression, such as (*monclient.Client).Status.
func ask[T any](ctx context.Context, a *app, call func(*monclient.Client, context.Context) (T, error)) (result T, err error) {
	err = a.withMonitors(ctx, func(ctx context.Context, monitors *monclient.Client) (err error) {
		result, err = call(monitors, ctx)
		return err
	})
	return result, err
}

func (a *app) currentMap(ctx context.Context) (*osdmap.Map, error) {
	return ask(ctx, a, (*monclient.Client).Map)
}

// change makes one change to the map and reports it.
func (a *app) change(ctx context.Context, done string, call func(context.Context, *monclient.Client) (osdmap.Epoch, error)) error {
	return a.withMonitors(ctx, func(ctx context.Context, monitors *monclient.Client) error {
		epoch, err := call(ctx, monitors)
		if err != nil {
			return err
		}
		return a.changed(epoch, "%s", done)
	})
}

// connect returns a client that can reach OSDs too.
func (a *app) connect(ctx context.Context) (*client.Client, error) {
	config, err := a.clientConfig()
	if err != nil {
		return nil, err
	}
	return node.Connect(ctx, config)
}

func findPool(current *osdmap.Map, name string) (*osdmap.Pool, error) {
	pool := current.PoolNamed(name)
	if pool == nil {
		return nil, fmt.Errorf("there is no pool %q: `shoal osd pool ls` lists the pools", name)
	}
	return pool, nil
}
