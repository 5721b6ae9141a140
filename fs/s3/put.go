package s3

import (
	"cmp"
	"encoding/hex"
	"errors"
	"io"
	"maps"
	"net/http"
	"syscall"

	"shoal/fs"
)

// maxPutSize bounds the bytes of one put, copy or part.
const maxPutSize = 5 << 30

// content is the bytes of a new object, whose digests are complete when it has been read.
type content struct {
	io.Reader
	*digests
}

func (c content) record() record {
	return record{ETag: hex.EncodeToString(c.md5.Sum(nil)), Checksum: c.checksum()}
}

func (r *request) putObject() error {
	kept, err := r.parseMetadata()
	if err != nil {
		return err
	}
	claimed, err := r.claimedChecksum()
	if err != nil {
		return err
	}
	body, err := r.openBody(claimed, maxPutSize)
	if err != nil {
		return err
	}
	stored, err := r.store(content{body, body.digests}, kept)
	if err != nil {
		return err
	}
	return r.acknowledge(stored.record)
}

func (r *request) acknowledge(stored record) error {
	r.setHeader("ETag", stored.quotedETag())
	r.setChecksum(stored.Checksum)
	return r.sendStatus(http.StatusOK)
}

// store makes some content the object of the request's key.
func (r *request) store(source content, kept metadata) (*found, error) {
	if isFolder(r.key) {
		return r.storeFolder(source, kept)
	}
	o, t, err := r.create(func(dir fs.ID, spec fs.Spec) (*fs.File, fs.Attr, error) {
		return r.files.CreateUnnamed(r.ctx, dir, spec)
	})
	if err != nil {
		return nil, err
	}
	defer o.release(r.ctx)
	if err := r.write(o, source, kept); err != nil {
		return nil, err
	}
	return o, r.publish(o, t)
}

// create makes the file for the request's key, with no name, in the nearest directory on its way. The others are
// made only once the file has proved sound.
func (r *request) create(unnamed func(dir fs.ID, spec fs.Spec) (*fs.File, fs.Attr, error)) (*found, *trail, error) {
	for {
		t, spec, err := r.prepare()
		if err != nil {
			return nil, nil, err
		}
		file, attr, err := unnamed(t.last().ID, spec)
		if !gone(err) || !r.removed(t.last().ID) {
			return &found{Attr: attr, file: file}, t, err
		}
	}
}

// removed tells whether it was a directory that a call found gone, and not something else that it needed.
func (r *request) removed(dir fs.ID) bool { return gone(r.files.AwaitRmdir(r.ctx, dir)) }

// write fills a new file, and makes it durable.
func (r *request) write(o *found, source content, kept metadata) error {
	if err := transfer(source, func(data []byte, offset int64) error { return o.file.WriteAt(r.ctx, data, offset) }); err != nil {
		return err
	}
	o.record = source.record()
	return r.seal(o, kept)
}

// seal stores a new file's record and metadata, once its bytes are durable.
func (r *request) seal(o *found, kept metadata) (err error) {
	if err := o.file.Sync(r.ctx); err != nil {
		return err
	}
	if o.Attr, err = r.files.Stat(r.ctx, o.ID); err != nil {
		return err
	}
	o.record.Revision = o.Attr.Revision
	xattrs := metadata{recordXattr: encode(o.record)}
	maps.Copy(xattrs, kept)
	return r.files.SetXattrs(r.ctx, o.ID, xattrs)
}

// prepare finds the way to the request's key, and refuses early what publish would. A file that replaces another
// keeps its owner and permissions, so that a put shows nothing to users of the mount who could not see it before.
func (r *request) prepare() (*trail, fs.Spec, error) {
	directories, name := splitKey(r.key)
	t, err := r.follow(r.top, directories)
	if err != nil {
		return nil, fs.Spec{}, err
	}
	if t.blocked {
		return nil, fs.Spec{}, t.conflict()
	}
	old, err := r.checkReplaceable(t, name)
	if old.ID != 0 {
		return t, fs.Spec{Mode: old.Mode & (syscall.S_IFMT | 0o777), UID: old.UID, GID: old.GID}, err
	}
	return t, inherit(t.last(), syscall.S_IFREG), err
}

// checkReplaceable says why a put may not take a name. It returns the file that has it, if any.
func (r *request) checkReplaceable(t *trail, name string) (old fs.Attr, err error) {
	if t.whole() {
		if old, err = r.files.Lookup(r.ctx, t.last().ID, name); ifGone(err, nil) != nil {
			return fs.Attr{}, err
		}
	}
	switch {
	case err != nil || old.ID == 0:
		return fs.Attr{}, r.checkPutConditions(nil)
	case isDirectory(old):
		// A gateway that was killed may have left directories with nothing in them.
		if err = r.removeTree(t.last().ID, fs.DirEntry{Name: name, Attr: old}, r.disposable, 0); errors.Is(err, fs.ErrNotEmpty) {
			err = invalidRequest.because("A key is a path, and %q is a directory. Delete what is under it first, or choose another key.", r.key)
		}
		return fs.Attr{}, cmp.Or(err, r.checkPutConditions(nil))
	case !isFile(old):
		return fs.Attr{}, invalidRequest.because("%q is a symbolic link or a special file. Remove it on the mount, or choose another key.", r.key)
	case !r.conditional():
		return old, nil
	}
	o, err := r.describe(old, false)
	if gone(err) {
		return r.checkReplaceable(t, name)
	} else if err != nil {
		return old, err
	}
	return old, r.checkPutConditions(o)
}

func (r *request) conditional() bool {
	return r.Header.Values("If-Match") != nil || r.Header.Values("If-None-Match") != nil
}

// checkPutConditions takes nil for a key that has no object.
func (r *request) checkPutConditions(old *found) error {
	match, matchGiven := r.tagsHeader("If-Match")
	noneMatch, noneMatchGiven := r.tagsHeader("If-None-Match")
	switch {
	case noneMatchGiven && noneMatch != "*":
		return unsupported("If-None-Match with an ETag")
	case matchGiven && old == nil:
		return errNoKey
	case matchGiven && !old.matches(match, false), noneMatchGiven && old != nil:
		return errCondition
	}
	return nil
}

// publish gives a sealed file the request's key.
func (r *request) publish(o *found, t *trail) error {
	_, name := splitKey(r.key)
	return r.along(t, func(t *trail) error {
		_, err := r.files.LinkOver(r.ctx, o.ID, t.last().ID, name, func(old fs.ID) error {
			if old == 0 {
				return r.checkPutConditions(nil)
			}
			now, err := r.checkReplaceable(t, name)
			if err == nil && now.ID != old {
				err = fs.ErrChanged
			}
			return err
		})
		if gone(err) && !r.removed(t.last().ID) {
			return unavailable.because("The gateway lost its session with the cluster. Try again.")
		}
		return err
	})
}

// along makes a trail whole and runs a change at its end, starting again whenever a delete prunes it meanwhile.
func (r *request) along(t *trail, change func(*trail) error) error {
	if err := r.commit(); err != nil {
		return err
	}
	for {
		err := r.extend(t)
		if err == nil {
			err = change(t)
		}
		if !gone(err) && !errors.Is(err, fs.ErrChanged) {
			if err != nil {
				r.prune(t)
			}
			return err
		}
		if t, err = r.follow(r.top, t.names); err != nil {
			return err
		}
	}
}

// storeFolder makes a directory an object, which then shows and stays while it is empty.
func (r *request) storeFolder(source content, kept metadata) (*found, error) {
	if r.conditional() {
		return nil, unsupported("A condition on a key that ends with a slash")
	}
	err := transfer(source, func([]byte, int64) error {
		return invalidArgument.because("A key that ends with a slash is a directory, and cannot hold data.")
	})
	if err != nil {
		return nil, err
	}
	directories, _ := splitKey(r.key)
	t, err := r.follow(r.top, directories)
	if err != nil {
		return nil, err
	}
	o := &found{record: source.record()}
	kept[recordXattr] = encode(o.record)
	return o, r.along(t, func(t *trail) error {
		o.Attr = t.last()
		if err := r.replaceMetadata(o.ID, kept); err != nil {
			return err
		}
		// A delete that had found the directory disposable may be about to remove it.
		return r.files.AwaitRmdir(r.ctx, o.ID)
	})
}

// replaceMetadata sets some extended attributes of a directory, and removes its record and other metadata.
func (r *request) replaceMetadata(dir fs.ID, kept metadata) error {
	old, err := r.files.Xattrs(r.ctx, dir)
	if err != nil {
		return err
	}
	changes := metadata{recordXattr: nil}
	for name := range old {
		if headerOf(name) != "" {
			changes[name] = nil
		}
	}
	maps.Copy(changes, kept)
	return r.files.SetXattrs(r.ctx, dir, changes)
}
