package s3

import (
	"cmp"
	"errors"
	"iter"
	"strings"
	"syscall"
	"unicode/utf8"

	"shoal/fs"
)

const (
	maxKeyLength = 1024
	// uploadsName is the directory, at the top of a pool, that holds its multipart uploads.
	uploadsName = ".s3-uploads"
)

func reserved(topName string) bool { return topName == uploadsName || topName == fs.SnapshotDirectory }

func isFile(attr fs.Attr) bool      { return attr.Mode&syscall.S_IFMT == syscall.S_IFREG }
func isDirectory(attr fs.Attr) bool { return attr.Mode&syscall.S_IFMT == syscall.S_IFDIR }

// isFolder reports whether a key stands for a directory.
func isFolder(key string) bool { return strings.HasSuffix(key, "/") }

// checkKey says why a key cannot be a path.
func checkKey(key string) error {
	if len(key) > maxKeyLength {
		return keyTooLong.because("A key has at most %d bytes.", maxKeyLength)
	}
	if !utf8.ValidString(key) || strings.ContainsRune(key, 0) {
		return invalidArgument.because("A key is UTF-8 text with no NUL.")
	}
	for index, name := range strings.Split(strings.TrimSuffix(key, "/"), "/") {
		switch {
		case len(name) > fs.MaxNameLength:
			return keyTooLong.because("A key is a path, with at most %d bytes between slashes.", fs.MaxNameLength)
		case name == "" || name == "." || name == "..":
			return invalidArgument.because(`A key is a path: it cannot start with a slash, have two in a row, or have "." or ".." as a name.`)
		case index == 0 && reserved(name):
			return invalidArgument.because("The name %s is reserved at the top of a bucket.", name)
		}
	}
	return nil
}

// splitKey returns the names of a key's directories, and that of its file. A folder has no file.
func splitKey(key string) (directories []string, file string) {
	names := strings.Split(key, "/")
	return names[:len(names)-1], names[len(names)-1]
}

func (r *request) findBucket(name string) (fs.ID, error) {
	top, err := r.files.FindPool(r.ctx, name)
	if err != nil {
		return 0, ifGone(err, errNoBucket)
	}
	if !r.signer.Covers(top.Pool()) {
		return 0, accessDenied.because("The key %q is not for the bucket %q.", r.signer.Name, name)
	}
	return top, nil
}

// trail is the directories on the way to a key, as far as they exist.
type trail struct {
	names []string
	// found starts with the top of the pool. found[i+1] is names[i] in found[i].
	found []fs.Attr
	// blocked says that the next name is there, but is no directory.
	blocked bool
}

func (t *trail) last() fs.Attr { return t.found[len(t.found)-1] }
func (t *trail) whole() bool   { return len(t.found) > len(t.names) }

// follow looks up directories, one inside another. It is the only way from a bucket to a key, and passes through
// nothing but directories.
func (r *request) follow(top fs.ID, names []string) (*trail, error) {
	attr, err := r.files.Stat(r.ctx, top)
	if err != nil {
		return nil, ifGone(err, errNoBucket)
	}
	t := &trail{names: names, found: []fs.Attr{attr}}
	for _, name := range names {
		attr, err := r.files.Lookup(r.ctx, t.last().ID, name)
		if t.blocked = err == nil && !isDirectory(attr); err != nil || t.blocked {
			return t, ifGone(err, nil)
		}
		t.found = append(t.found, attr)
	}
	return t, nil
}

// inherit returns the owner and permissions of what a put makes in a directory: those of the directory, less the
// right of others to write.
func inherit(dir fs.Attr, fileType uint32) fs.Spec {
	permissions := dir.Mode & 0o775
	if fileType == syscall.S_IFREG {
		permissions &^= 0o111
	}
	return fs.Spec{Mode: fileType | permissions, UID: dir.UID, GID: dir.GID}
}

// extend makes the directories that a trail lacks. If one is removed meanwhile, the error is gone.
func (r *request) extend(t *trail) error {
	for !t.whole() {
		parent, name := t.last(), t.names[len(t.found)-1]
		attr, err := r.files.Make(r.ctx, parent.ID, name, inherit(parent, syscall.S_IFDIR))
		if err == nil {
			err = r.files.SetXattr(r.ctx, attr.ID, madeXattr, []byte{}, fs.XattrOptions{})
		} else if errors.Is(err, fs.ErrExists) {
			if attr, err = r.files.Lookup(r.ctx, parent.ID, name); err == nil && !isDirectory(attr) {
				err = t.conflict()
			}
		}
		if err != nil {
			return err
		}
		t.found = append(t.found, attr)
	}
	return nil
}

func (t *trail) conflict() error {
	return invalidRequest.because("A key is a path, and %q is not a directory. Delete it first, or choose another key.", strings.Join(t.names[:len(t.found)], "/"))
}

// prune removes, from the inside out, the directories of a trail that puts have made and that are now empty.
// One that stays does not show, so a failure is not the client's concern.
func (r *request) prune(t *trail) {
	for depth := len(t.found) - 1; depth > 0; depth-- {
		entries, _, err := r.files.ListPage(r.ctx, t.found[depth].ID, fs.ListOptions{Limit: 1})
		if err == nil && len(entries) == 0 {
			err = r.files.RmdirIf(r.ctx, t.found[depth-1].ID, t.names[depth-1], r.disposable)
		}
		if len(entries) > 0 || ifGone(err, nil) != nil {
			return
		}
	}
}

// disposable reports whether a put made a directory on the way to its key.
func (r *request) disposable(dir fs.ID) (bool, error) {
	xattrs, err := r.files.Xattrs(r.ctx, dir)
	_, made := xattrs[madeXattr]
	return made && xattrs[recordXattr] == nil, err
}

// removeTree removes a directory that has only directories under it, if each is removable. Otherwise the error is
// fs.ErrNotEmpty.
func (r *request) removeTree(parent fs.ID, dir fs.DirEntry, removable func(fs.ID) (bool, error), depth int) error {
	if !isDirectory(dir.Attr) || depth > maxKeyLength/2 {
		return fs.ErrNotEmpty
	}
	if agreed, err := removable(dir.Attr.ID); !agreed {
		return ifGone(cmp.Or(err, fs.ErrNotEmpty), nil)
	}
	err := r.emptyTree(dir.Attr.ID, removable, depth)
	if err == nil {
		err = r.files.RmdirIf(r.ctx, parent, dir.Name, removable)
	}
	return ifGone(err, nil)
}

func (r *request) emptyTree(dir fs.ID, removable func(fs.ID) (bool, error), depth int) error {
	for entry, err := range r.entries(dir, "", "") {
		if err == nil {
			err = r.removeTree(dir, entry.DirEntry, removable, depth+1)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// entries goes through a directory from a name on, with one extended attribute of each entry.
func (r *request) entries(dir fs.ID, from, xattr string) iter.Seq2[fs.Listed, error] {
	return func(yield func(fs.Listed, error) bool) {
		for limit := firstPage; ; limit = min(limit*pageGrowth, maxListed) {
			r.progress()
			page, more, err := r.files.ListPage(r.ctx, dir, fs.ListOptions{From: from, Limit: limit, Xattr: xattr})
			if err != nil {
				yield(fs.Listed{}, err)
				return
			}
			for _, entry := range page {
				if from = entry.Name + "\x00"; !yield(entry, nil) {
					return
				}
			}
			if !more {
				return
			}
		}
	}
}
