package node

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync"
	"time"
	"unicode/utf8"

	"golang.org/x/sys/unix"

	"shoal/fs/mount"
)

const (
	unflushedWarning = "; files that were closed or synced are safe, but other recent changes may be lost"
	// probePatience bounds a statfs. A dead mount answers at once.
	probePatience = time.Second
	killPatience  = 5 * time.Second
	maxRecordSize = 64 << 10
)

// mountRecord is a file in DIR/run/mounts by which `down` and `umount` find a mount's process. It holds the
// mount's path and a zero byte, and later the error with which the mount ended. The process keeps it locked.
type mountRecord struct {
	file *os.File
	path string
}

func (r mountRecord) read() (path, failure string) {
	text, _ := io.ReadAll(io.NewSectionReader(r.file, 0, maxRecordSize))
	path, failure, _ = strings.Cut(string(text), "\x00")
	return path, failure
}

func (r mountRecord) ended() bool {
	held, _ := holder(r.file)
	return !held
}

// ownRecord keeps this process's record open, and so locked, until the process is gone.
var ownRecord *os.File

func (d Dir) openMountRecords() (records []mountRecord, closeAll func()) {
	entries, _ := os.ReadDir(d.Path("run", "mounts"))
	for _, entry := range entries {
		if file, err := os.Open(d.Path("run", "mounts", entry.Name())); err == nil {
			record := mountRecord{file: file}
			record.path, _ = record.read()
			records = append(records, record)
		}
	}
	return records, func() {
		for _, record := range records {
			record.file.Close()
		}
	}
}

func (d Dir) mountPaths() []string {
	records, closeAll := d.openMountRecords()
	defer closeAll()
	var paths []string
	for _, record := range records {
		if !record.ended() && record.path != "" && mount.IsMounted(record.path) {
			paths = append(paths, record.path)
		}
	}
	return paths
}

// CheckMountPoint refuses a path at which a mount would hide the cluster's own files from it.
func (d Dir) CheckMountPoint(settings *Settings, path string) error {
	if !utf8.ValidString(path) {
		return fmt.Errorf("%q cannot be a mount point, because it is not UTF-8: choose another path", path)
	}
	for _, own := range d.ownPaths(settings) {
		if within(path, own) || within(own, path) {
			return fmt.Errorf("a mount at %q would hide the cluster's own files in %q: choose another path", path, own)
		}
	}
	return nil
}

// ServeMount serves a mount in this process until the context ends or the path is unmounted.
func (d Dir) ServeMount(ctx context.Context, settings *Settings, path string, options mount.Options) error {
	config, err := d.ClientConfig(settings, options.Logger)
	if err != nil {
		return err
	}
	err = d.withReserve(func() (err error) {
		ownRecord, err = os.CreateTemp(d.Path("run", "mounts"), "")
		return err
	})
	if err == nil {
		err = unix.FcntlFlock(ownRecord.Fd(), unix.F_SETLK, &unix.Flock_t{Type: unix.F_WRLCK})
	}
	if err != nil {
		return fmt.Errorf("cannot record the mount: %w", err)
	}
	// A full disk must not keep a cluster from being mounted, and the lock alone lets `down` find this process.
	_ = d.withReserve(func() error {
		_, err := ownRecord.WriteString(path + "\x00")
		return err
	})
	defer os.Remove(ownRecord.Name())

	cluster, err := Connect(ctx, config)
	if ctx.Err() != nil && err != nil {
		return nil
	}
	if err == nil {
		defer cluster.Close()
		err = mount.Serve(ctx, cluster, path, options)
	}
	if err != nil {
		_, _ = ownRecord.WriteString(err.Error())
	}
	return err
}

// Unmount ends the mount at a path, and waits until its process has flushed if that is one of this directory's.
func (d Dir) Unmount(path string) Reply {
	records, closeAll := d.openMountRecords()
	defer closeAll()
	live := slices.DeleteFunc(slices.Clone(records), func(r mountRecord) bool { return r.ended() || resolved(r.path) != resolved(path) })
	var outcome Reply
	names := users(path)
	if err := mount.Unmount(path); err != nil {
		outcome.fail(err.Error())
		return outcome
	}
	if names != "" && len(live) > 0 {
		outcome.Notes = []string{fmt.Sprintf("%q is unmounted, but busy: its process stays until %s let go of it", path, names)}
		return outcome
	}
	for _, record := range live {
		if !poll(QuorumPatience, record.ended) {
			outcome.Notes = append(outcome.Notes, fmt.Sprintf("%q is unmounted, but its process stays until all its files are closed and flushed", path))
		} else if _, failure := record.read(); failure != "" {
			outcome.fail(failure + unflushedWarning)
		}
	}
	return outcome
}

// stopMounts ends the process of every mount but one.
func (d Dir) stopMounts(exceptPID int) Reply {
	records, closeAll := d.openMountRecords()
	defer closeAll()
	failures := make([]string, len(records))
	var group sync.WaitGroup
	for index, record := range records {
		if held, pid := holder(record.file); held && pid > 0 && pid != exceptPID {
			group.Go(func() { failures[index] = record.stop(pid) })
		}
	}
	group.Wait()
	var outcome Reply
	for index, failure := range failures {
		if failure != "" {
			outcome.fail(fmt.Sprintf("the mount at %q did not stop cleanly: %s%s", records[index].path, failure, unflushedWarning))
		}
	}
	return outcome
}

func (r mountRecord) stop(pid int) (failure string) {
	if err := errors.Join(unix.Kill(pid, unix.SIGCONT), unix.Kill(pid, unix.SIGTERM)); err != nil && !errors.Is(err, unix.ESRCH) {
		return err.Error()
	}
	if poll(mountGrace, r.ended) {
		_, failure = r.read()
		return failure
	}
	_ = unix.Kill(pid, unix.SIGKILL)
	poll(killPatience, r.ended)
	return fmt.Sprintf("it did not stop within %s and was killed", mountGrace)
}

// clearDeadMounts unmounts what killed mount processes have left, and describes what it could not.
func (d Dir) clearDeadMounts() (notes []string) {
	records, closeAll := d.openMountRecords()
	defer closeAll()
	for _, record := range records {
		if !record.ended() {
			continue
		}
		if record.path != "" && isDeadMount(record.path) {
			if err := mount.Unmount(record.path); err != nil {
				notes = append(notes, fmt.Sprintf("a dead mount is left: %v; clear it with `shoal umount`", err))
				continue
			}
		}
		_ = os.Remove(record.file.Name())
	}
	return notes
}

// isDeadMount tells a dead mount from a live one that has since been made at the same path.
func isDeadMount(path string) bool {
	if !mount.IsMounted(path) {
		return false
	}
	answer := make(chan error, 1)
	go func() { answer <- unix.Statfs(path, new(unix.Statfs_t)) }()
	select {
	case err := <-answer:
		return errors.Is(err, unix.ENOTCONN) || errors.Is(err, unix.ECONNABORTED)
	case <-time.After(probePatience):
		return false
	}
}
