package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/spf13/cobra"

	"shoal/cluster/osdmap"
	"shoal/cmd/shoal/internal/display"
	"shoal/fs"
	"shoal/fs/mount"
)

// locatePatience bounds the wait for a file's head, without which nothing is known of its other objects.
const locatePatience = 10 * time.Second

func (a *app) fileCommand() *cobra.Command {
	return group("file", "Look at how files are stored",
		leaf("locate PATH", "Show a file's objects, with their PGs and OSDs", "shoal file locate ~/shoal/data/film.mkv", a.locateFile))
}

func (a *app) locateFile(ctx context.Context, args []string) error {
	path := args[0]
	clusterID, id, err := mount.Identify(path)
	if err != nil {
		return fmt.Errorf("cannot locate %q: %w; give the path of a file or directory in a mounted pool", path, err)
	}
	cluster, err := a.connect(ctx)
	if err != nil {
		return err
	}
	defer cluster.Close()
	current := cluster.Map()
	if current.Cluster != clusterID {
		return fmt.Errorf("%q is in another cluster: pass that one's directory with --dir", path)
	}
	files := fs.New(cluster, fs.Options{ReadOnly: true, Logger: slog.New(slog.DiscardHandler)})
	defer files.Close(ctx)

	limited, cancel := context.WithCancel(ctx)
	defer cancel()
	silence := time.AfterFunc(locatePatience, cancel)
	defer silence.Stop()
	value, objects := withBytes(fields{"inode": id}, "path", path), []fields{}
	var lines []string
	err = files.Locate(limited, id, func(at fs.Location, o fs.StoredObject) error {
		silence.Reset(locatePatience)
		pool := current.Pool(at.Pool)
		if pool == nil {
			return fs.ErrStale
		}
		if lines == nil {
			value["pool"], value["namespace"] = pool.Name, o.Name.Namespace
			value["layout"] = fields{"stripe_unit": at.StripeUnit, "stripe_count": at.StripeCount, "object_size": at.ObjectSize}
			lines = append(lines, fmt.Sprintf("%s: pool '%s', namespace '%s', stripe_unit %d, stripe_count %d, object_size %d",
				display.Name(path), display.Name(pool.Name), o.Name.Namespace, at.StripeUnit, at.StripeCount, at.ObjectSize))
		}
		pg := pool.PGOf(osdmap.HashObject(o.Name.Namespace, o.Name.Name))
		placement, sets := describePlacement(current, pg)
		size := fmt.Sprint("size ", o.Size)
		if o.Unreachable {
			size = "no answer"
		}
		if a.format == "json" {
			placement["object"], placement["offset"], placement["size"], placement["unreachable"] = o.Name.Name, o.Offset, o.Size, o.Unreachable
			objects = append(objects, placement)
		} else {
			lines = append(lines, fmt.Sprintf("object %s (offset %d, %s) -> pg %s -> %s", o.Name.Name, o.Offset, size, pg, sets))
		}
		return nil
	})
	switch {
	case errors.Is(err, fs.ErrPoolList):
		return fmt.Errorf("%q is the list of pools, which has no objects: give a path in a pool", path)
	case errors.Is(err, context.Canceled) && ctx.Err() == nil:
		return fmt.Errorf("the PGs of %q do not answer: `shoal health detail` says why", path)
	case err != nil:
		return fmt.Errorf("cannot locate %q: %w", path, err)
	}
	value["objects"] = objects
	return a.report(value, func() {
		for _, line := range lines {
			a.line("%s", line)
		}
	})
}
