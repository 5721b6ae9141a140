// Package volume treats files as disks. Any regular file is a volume, named POOL/PATH, and its snapshots are
// POOL/PATH@NAME. Whoever writes to one holds its flock, which ends with that client's session, and so only
// once the OSDs refuse what the client still sends.
package volume

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"strings"
	"syscall"
	"time"

	"shoal/cluster/osdmap"
	"shoal/fs"
)

const (
	// maxNameLength bounds a volume's whole name. It is the most that NBD can carry.
	maxNameLength = 4096
	// LockPatience is how long to wait for a volume's holder, in case it has died. Its session ends sooner.
	LockPatience = 15 * time.Second

	listPage = 256
)

// The expected failures, besides those of package fs.
var (
	ErrInUse    = errors.New("it is in use, by an NBD server, an attached device or a program that has locked the file")
	ErrReplaced = errors.New("it has just been removed or replaced; if that was meant, try again")
	ErrFenced   = errors.New("this client was cut off from the cluster, and the volume may have been changed meanwhile")
)

// Volume is a file, or a snapshot of one, as it was when it was looked up.
type Volume struct {
	Name string
	ID   fs.ID
	// Pool is where the name led. The ID of what is in a pool's snapshot does not tell.
	Pool osdmap.PoolID
	// Snapshot is empty for the file itself.
	Snapshot        string
	Size, Allocated int64
	// ReadOnly is true of a snapshot, be it the file's or its pool's.
	ReadOnly bool

	files *fs.FS
	dir   fs.ID
	entry string
}

// PoolOf returns the pool in a volume's name.
func PoolOf(name string) string {
	pool, _, _ := strings.Cut(name, "/")
	return pool
}

// walk finds a directory. It follows no symbolic link, so nothing leads out of the pool that is named.
func walk(ctx context.Context, files *fs.FS, path string) (dir fs.ID, pool osdmap.PoolID, _ error) {
	dir = fs.Root
	for name := range strings.SplitSeq(path, "/") {
		attr, err := lookup(ctx, files, dir, name)
		switch {
		case errors.Is(err, fs.ErrNotFound) && dir == fs.Root:
			return 0, 0, fmt.Errorf("%w: there is no pool %q", err, name)
		case err != nil:
			return 0, 0, err
		case attr.Mode&syscall.S_IFMT != syscall.S_IFDIR:
			return 0, 0, fmt.Errorf("%q: %w", name, fs.ErrNotDirectory)
		case dir == fs.Root:
			pool = attr.ID.Pool()
		}
		dir = attr.ID
	}
	return dir, pool, nil
}

func lookup(ctx context.Context, files *fs.FS, dir fs.ID, name string) (fs.Attr, error) {
	if name == "" || name == "." || name == ".." {
		return fs.Attr{}, fmt.Errorf("%w: no part of the name may be empty, . or ..", fs.ErrInvalid) //nolint:staticcheck // The dots are no punctuation.
	}
	return files.Resolve(ctx, dir, name)
}

// place finds the directory for a name.
func place(ctx context.Context, files *fs.FS, name string) (v Volume, err error) {
	v = Volume{Name: name, files: files}
	slash := strings.LastIndexByte(name, '/')
	switch {
	case len(name) > maxNameLength:
		return v, fs.ErrNameTooLong
	case slash < 0:
		return v, fmt.Errorf("%w: write the name as POOL/NAME", fs.ErrInvalid)
	}
	v.entry = name[slash+1:]
	if v.dir, v.Pool, err = walk(ctx, files, name[:slash]); err == nil {
		v.files = files.For(v.dir)
	}
	return v, err
}

func (v Volume) with(attr fs.Attr) Volume {
	v.ID, v.Size, v.Allocated = attr.ID, attr.Size, attr.Allocated
	v.ReadOnly = v.ReadOnly || v.files.InSnapshot(v.ID)
	return v
}

// failed names the volume in an error.
func (v Volume) failed(err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("volume %.300q: %w", v.Name, err)
}

// Find looks a volume up. A file whose own name has an @ is preferred to a snapshot.
func Find(ctx context.Context, files *fs.FS, name string) (Volume, error) {
	v, err := place(ctx, files, name)
	if err != nil {
		return v, v.failed(err)
	}
	attr, err := lookup(ctx, files, v.dir, v.entry)
	if at := strings.LastIndexByte(v.entry, '@'); at > 0 && at < len(v.entry)-1 && (errors.Is(err, fs.ErrNotFound) || errors.Is(err, fs.ErrNameTooLong)) {
		v.entry, v.Snapshot, v.ReadOnly = v.entry[:at], v.entry[at+1:], true
		attr, err = lookup(ctx, files, v.dir, v.entry)
	}
	if err == nil && attr.Mode&syscall.S_IFMT != syscall.S_IFREG {
		err = fmt.Errorf("%w: only a regular file is a volume", fs.ErrInvalid)
	}
	if err != nil {
		return v, v.failed(err)
	}
	if v = v.with(attr); v.Snapshot != "" {
		var file *fs.File
		if file, attr, err = v.files.OpenFileSnapshot(ctx, v.ID, v.Snapshot); err == nil {
			v.Size, err = attr.Size, file.Close(ctx)
		}
	}
	return v, v.failed(err)
}

// Create makes a volume that takes no space until it is written to. It appears at its whole size or not at all.
func Create(ctx context.Context, files *fs.FS, name string, size int64, uid, gid uint32) (Volume, error) {
	v, err := place(ctx, files, name)
	if err == nil && strings.Contains(v.entry, "@") {
		err = fmt.Errorf("%w: an @ marks a snapshot, so choose a name without one", fs.ErrInvalid)
	}
	if err != nil {
		return v, v.failed(err)
	}
	file, attr, err := v.files.CreateUnnamed(ctx, v.dir, fs.Spec{Mode: syscall.S_IFREG | 0o600, UID: uid, GID: gid})
	if err != nil {
		return v, v.failed(err)
	}
	if err = file.Grow(ctx, size); err == nil {
		attr, err = files.Link(ctx, attr.ID, v.dir, v.entry)
	}
	return v.with(attr), v.failed(errors.Join(err, file.Close(ctx)))
}

// Pools returns the names of the pools.
func Pools(ctx context.Context, files *fs.FS) (names []string, err error) {
	for entry, err := range entries(ctx, files, fs.Root) {
		if err != nil {
			return nil, err
		}
		names = append(names, entry.Name)
	}
	return names, nil
}

// List yields the volumes in a directory, which is written POOL or POOL/PATH. An error ends it.
func List(ctx context.Context, files *fs.FS, path string) iter.Seq2[Volume, error] {
	return func(yield func(Volume, error) bool) {
		dir, pool, err := walk(ctx, files, path)
		if err != nil {
			yield(Volume{}, err)
			return
		}
		files := files.For(dir)
		for entry, err := range entries(ctx, files, dir) {
			if err == nil && entry.Attr.Mode&syscall.S_IFMT != syscall.S_IFREG {
				continue
			}
			if err == nil && !entry.Described {
				if entry.Attr, err = files.Lookup(ctx, dir, entry.Name); errors.Is(err, fs.ErrNotFound) {
					continue
				}
			}
			v := Volume{Name: path + "/" + entry.Name, Pool: pool, files: files, dir: dir, entry: entry.Name}
			if !yield(v.with(entry.Attr), err) || err != nil {
				return
			}
		}
	}
}

func entries(ctx context.Context, files *fs.FS, dir fs.ID) iter.Seq2[fs.DirEntry, error] {
	return func(yield func(fs.DirEntry, error) bool) {
		for after := ""; ; {
			page, more, err := files.List(ctx, dir, after, listPage)
			if err != nil {
				yield(fs.DirEntry{}, err)
				return
			}
			for _, entry := range page {
				if after = entry.Name; !yield(entry, nil) {
					return
				}
			}
			if !more {
				return
			}
		}
	}
}
