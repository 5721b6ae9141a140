// Package mount shows a cluster's pools as a FUSE file system.
package mount

import (
	"context"
	"errors"
	"log/slog"

	"shoal/cluster/client"
)

// Options describes one mount.
type Options struct {
	// Pool makes one pool the root of the mount. Without it the root lists all pools.
	Pool     string
	ReadOnly bool
	// Logger defaults to slog.Default.
	Logger *slog.Logger
	// Ready, if set, is called once the mount is usable.
	Ready func()
}

// Serve mounts the cluster at path and answers the kernel until ctx ends or path is unmounted.
func Serve(ctx context.Context, c *client.Client, path string, options Options) error {
	return errors.New("this build has no file layer")
}
