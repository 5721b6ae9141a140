package mount

import (
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"shoal/fs"
)

// clusterXattr, on any file, is the id of the cluster. It lets a command check that a path is in its own.
const clusterXattr = fs.LayoutPrefix + "cluster"

// snapshotXattr, which is empty, is on all that is in a snapshot.
const snapshotXattr = fs.LayoutPrefix + "snapshot"

// maxBare bounds the inodes that are remembered to have no extended attributes.
const maxBare = 16 << 10

// bare remembers, for as long as the kernel keeps their attributes, the inodes that have no extended ones. The
// kernel asks before each truncation and chown, and ls, cp and tar ask about every file.
type bare struct {
	mu    sync.Mutex
	until map[fs.ID]time.Time
	// setting counts the attributes being set now, and changed is when the last of those ended.
	setting int
	changed time.Time
}

func (b *bare) note(attr fs.Attr) {
	now := time.Now()
	b.mu.Lock()
	defer b.mu.Unlock()
	// Attributes that arrive just after a change may have been read before it.
	if attr.HasXattrs || b.setting > 0 || now.Sub(b.changed) < nameLifetime {
		delete(b.until, attr.ID)
		return
	}
	if b.until == nil || len(b.until) >= maxBare {
		b.until = make(map[fs.ID]time.Time)
	}
	b.until[attr.ID] = now.Add(min(attr.Expires.Sub(now), nameLifetime))
}

func (b *bare) has(id fs.ID) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return time.Now().Before(b.until[id])
}

// forget is called with 1 before an attribute is set, and with -1 after.
func (b *bare) forget(id fs.ID, setting int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.setting, b.changed = b.setting+setting, time.Now()
	delete(b.until, id)
}

// supported leaves out access control lists, which would be stored and not enforced.
func supported(name string) bool {
	return slices.ContainsFunc([]string{"user.", "trusted.", "security.", fs.LayoutPrefix}, func(prefix string) bool {
		return strings.HasPrefix(name, prefix)
	})
}

// fit copies a value for the kernel, which asks with no room to learn its size.
func (a *adapter) fit(into, value []byte, err error) (uint32, fuse.Status) {
	if err == nil && copy(into, value) < len(value) {
		return uint32(len(value)), fuse.ERANGE
	}
	return uint32(len(value)), a.status(err)
}

func (a *adapter) GetXAttr(_ <-chan struct{}, in *fuse.InHeader, name string, into []byte) (uint32, fuse.Status) {
	switch {
	case !supported(name):
		return 0, fuse.ENOTSUP
	case name == snapshotXattr && a.files.InSnapshot(a.id(in.NodeId)):
		return 0, fuse.OK
	case name == clusterXattr:
		return a.fit(into, []byte(a.cluster), nil)
	case !strings.HasPrefix(name, fs.LayoutPrefix) && a.bare.has(a.id(in.NodeId)):
		return 0, fuse.ENOATTR
	}
	ctx, done := a.begin(in.Pid)
	defer done()
	value, err := a.filesOf(in.NodeId).GetXattr(ctx, a.id(in.NodeId), name)
	if errors.Is(err, fs.ErrStale) {
		// The kernel asks on its own behalf, and would fail a call on a removed pipe or directory.
		err = fs.ErrNoXattr
	}
	return a.fit(into, value, err)
}

func (a *adapter) ListXAttr(_ <-chan struct{}, in *fuse.InHeader, into []byte) (uint32, fuse.Status) {
	if a.bare.has(a.id(in.NodeId)) {
		return 0, fuse.OK
	}
	ctx, done := a.begin(in.Pid)
	defer done()
	names, err := a.filesOf(in.NodeId).ListXattrs(ctx, a.id(in.NodeId))
	var list []byte
	for _, name := range names {
		if in.Uid == 0 || !strings.HasPrefix(name, "trusted.") {
			list = append(append(list, name...), 0)
		}
	}
	return a.fit(into, list, err)
}

func (a *adapter) SetXAttr(_ <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	if !supported(name) {
		return fuse.ENOTSUP
	}
	ctx, done := a.begin(in.Pid)
	defer done()
	id := a.id(in.NodeId)
	a.bare.forget(id, 1)
	defer a.bare.forget(id, -1)
	options := fs.XattrOptions{Create: in.Flags&unix.XATTR_CREATE != 0, Replace: in.Flags&unix.XATTR_REPLACE != 0}
	return a.status(a.filesOf(in.NodeId).SetXattr(ctx, id, name, value, options))
}

func (a *adapter) RemoveXAttr(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	if !supported(name) {
		return fuse.ENOTSUP
	}
	ctx, done := a.begin(in.Pid)
	defer done()
	return a.status(a.filesOf(in.NodeId).RemoveXattr(ctx, a.id(in.NodeId), name))
}

// Identify returns the cluster and the inode that a path on a Shoal mount refers to.
func Identify(path string) (cluster string, id fs.ID, err error) {
	var status unix.Stat_t
	if err := unix.Stat(path, &status); err != nil {
		return "", 0, err
	}
	if _, err := unix.Getxattr(path, snapshotXattr, nil); err == nil {
		return "", 0, errors.New("it is in a snapshot; give the path that it has in the pool")
	}
	name := make([]byte, 256)
	length, err := unix.Getxattr(path, clusterXattr, name)
	if errors.Is(err, unix.ENOTSUP) || errors.Is(err, unix.ENODATA) {
		err = errors.New("it is not on a Shoal mount")
	}
	return string(name[:max(length, 0)]), fs.ID(status.Ino), err
}
