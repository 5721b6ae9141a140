// Package mount shows a cluster's pools as a FUSE file system. It is a thin adapter from the kernel's
// requests to package fs.
//
// A node id is the fs.ID of its inode, so only directories and named pipes need a table of nodes. The kernel checks
// permissions, and caches names and attributes for a second; file data bypasses its page cache unless it is
// mapped. Requests are served concurrently, and run to their end unless their caller is killed.
package mount

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"shoal/cluster/client"
	"shoal/fs"
)

const (
	maxRequest = 1 << 20
	// maxBackground bounds the kernel's asynchronous requests: paging, and the release of closed files.
	maxBackground = 64
	// maxRequestBytes bounds the requests that have been taken from the kernel. A write of over 32 KiB counts as a full one.
	maxRequestBytes = 128 << 20
	// maxReadBytes bounds the reads that are being fetched or handed to the kernel.
	maxReadBytes = 64 << 20
	// flushTimeout is how long an ending mount waits for a cluster that does not take its last writes.
	flushTimeout = 30 * time.Second
)

// Options describes one mount.
type Options struct {
	// Pool makes one pool the root of the mount. Without it the root lists all pools.
	Pool     string
	ReadOnly bool
	// NoExec keeps programs on the mount from being run.
	NoExec bool
	// Source is what the table of mounts shows as the device. It defaults to "shoal".
	Source string
	// Logger defaults to slog.Default.
	Logger *slog.Logger
	// Level, if set, follows the cluster's log_level.
	Level *slog.LevelVar
	// Ready, if set, is called once the mount is usable.
	Ready func()
}

// Serve mounts the cluster at path and answers the kernel until ctx ends or path is unmounted. It makes the
// directory if need be, and clears a dead mount there. It returns nil only if all written data is durable.
// With a limited credential it is read-only, or lists only some pools.
// If the mount is busy when ctx ends, it is detached, and the files still open on it fail from then on.
func Serve(ctx context.Context, c *client.Client, path string, options Options) error {
	options.ReadOnly = options.ReadOnly || c.Rights().ReadOnly
	if pool, allowed := c.Map().PoolNamed(options.Pool), c.Rights().Pools; pool != nil && len(allowed) > 0 && !slices.Contains(allowed, int64(pool.ID)) {
		return fmt.Errorf("this credential may not use the pool %q: `shoal auth create --pool` makes one that may", options.Pool)
	}
	if options.Level != nil {
		following, stop := context.WithCancel(ctx)
		defer stop()
		go c.FollowLevel(following, "mount", options.Level, cmp.Or(options.Logger, slog.Default()))
	}
	a := newAdapter(fs.New(c, fs.Options{ReadOnly: options.ReadOnly, Logger: options.Logger}), c.Map().Cluster, options.Logger)
	return a.serve(ctx, path, options)
}

// serve is Serve for the adapter's FS, which it closes.
func (a *adapter) serve(ctx context.Context, path string, options Options) error {
	// Requests outlive ctx, so that those under way when it ends are not cut off halfway.
	requests, stopRequests := context.WithCancel(context.WithoutCancel(ctx))
	defer stopRequests()
	a.ctx, path = requests, resolve(path)
	err := a.run(ctx, path, options)

	defer time.AfterFunc(flushTimeout, stopRequests).Stop()
	if flushErr := a.files.Close(requests); flushErr != nil {
		err = errors.Join(err, fmt.Errorf("data in files still open on %q was not stored: %w", path, flushErr))
	}
	return err
}

// run mounts, and returns once the mount has left the tree.
func (a *adapter) run(ctx context.Context, path string, options Options) error {
	if err := Check(); err != nil {
		return err
	}
	if options.Pool != "" {
		attr, err := a.files.Lookup(ctx, fs.Root, options.Pool)
		if errors.Is(err, fs.ErrNotFound) {
			return fmt.Errorf("there is no pool %q", options.Pool)
		}
		if err != nil {
			return fmt.Errorf("pool %q: %w", options.Pool, err)
		}
		a.root = attr.ID
	}
	if err := prepare(path); err != nil {
		return err
	}
	requests, err := a.attach(path, mountOptions(options, a.logger))
	if err != nil {
		return fmt.Errorf("mount %q: %w", path, err)
	}
	// The loop ends when the kernel lets go of the mount, which for a busy one is after this returns.
	unmounted := make(chan struct{})
	go func() {
		defer close(unmounted)
		requests.serve()
	}()
	if err := a.server.WaitMount(); err != nil {
		return errors.Join(fmt.Errorf("mount %q: %w", path, err), Unmount(path))
	}
	device := deviceAt(path)
	if options.Ready != nil {
		options.Ready()
	}
	select {
	case <-unmounted:
		return nil
	case <-ctx.Done():
	}
	// If this mount was detached from outside, whatever is at path now is another's.
	if deviceAt(path) != device {
		return nil
	}
	return Unmount(path)
}

func mountAdvice() string {
	if mountsDirectly() {
		return "the path must be a directory; a container may need --security-opt apparmor=unconfined"
	}
	return "the path must be a directory of your own, and fusermount3 must be set-user-ID root"
}

func mountOptions(options Options, logger *slog.Logger) *fuse.MountOptions {
	direct := mountsDirectly()
	settings := &fuse.MountOptions{
		Name:              subtype,
		FsName:            cmp.Or(options.Source, subtype),
		Options:           []string{"default_permissions"},
		AllowOther:        direct && os.Geteuid() == 0,
		DirectMountStrict: direct,
		DirectMountFlags:  unix.MS_NOSUID | unix.MS_NODEV | unix.MS_NOATIME,
		MaxWrite:          maxRequest,
		MaxBackground:     maxBackground,
		EnableLocks:       true,
		DisableSplice:     true,
		ExtraCapabilities: fuse.CAP_DIRECT_IO_ALLOW_MMAP,
		Logger:            slog.NewLogLogger(logger.Handler(), slog.LevelWarn),
	}
	if options.ReadOnly {
		settings.Options = append(settings.Options, "ro")
		settings.DirectMountFlags |= unix.MS_RDONLY
	}
	if options.NoExec {
		settings.Options = append(settings.Options, "noexec")
		settings.DirectMountFlags |= unix.MS_NOEXEC
	}
	return settings
}
