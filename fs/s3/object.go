package s3

import (
	"context"
	"errors"
	"io"
	"net/http"
	"strings"
	"sync"
	"time"

	"shoal/fs"
)

// transferSize is how much of a body one request holds at a time.
const transferSize = 512 << 10

var transferBuffers = sync.Pool{New: func() any { return new([transferSize]byte) }}

// found is the object that a key had at one moment.
type found struct {
	fs.Attr
	record
	// changed says that the file's bytes are not those of a put.
	changed bool
	xattrs  map[string][]byte
	// file is nil for a folder, and unless the object was opened.
	file *fs.File
}

// describe reads what S3 knows of an inode. It fails with errNoKey if that is no object.
func (r *request) describe(attr fs.Attr, folder bool) (o *found, err error) {
	if folder && !isDirectory(attr) || !folder && !isFile(attr) {
		return nil, errNoKey
	}
	o = &found{Attr: attr}
	// The attributes of a directory may be a second old.
	if attr.HasXattrs || folder {
		if o.xattrs, err = r.files.Xattrs(r.ctx, attr.ID); err != nil {
			return nil, err
		}
	}
	if folder && o.xattrs[recordXattr] == nil {
		return nil, errNoKey
	}
	known, holds := recordOf(attr, o.xattrs[recordXattr])
	o.record, o.changed = known, !holds
	return o, nil
}

// findObject looks up a key. If it is opened, the caller must release it.
func (r *request) findObject(top fs.ID, key string, open bool) (*found, *trail, error) {
	directories, name := splitKey(key)
	for {
		t, err := r.follow(top, directories)
		if err != nil {
			return nil, nil, err
		}
		attr := t.last()
		if !t.whole() {
			return nil, t, errNoKey
		}
		if name != "" {
			if attr, err = r.files.Lookup(r.ctx, attr.ID, name); err != nil {
				return nil, t, ifGone(err, errNoKey)
			}
		}
		// An inode that has gone since its name was read may have been replaced.
		if o, err := r.load(attr, name == "", open); !gone(err) {
			return o, t, err
		}
	}
}

func (r *request) load(attr fs.Attr, folder, open bool) (*found, error) {
	if !open || !isFile(attr) {
		return r.describe(attr, folder)
	}
	file, attr, err := r.files.Open(r.ctx, attr.ID, fs.OpenOptions{})
	if err != nil {
		return nil, err
	}
	o, err := r.describe(attr, false)
	if err != nil {
		_ = file.Close(r.ctx)
		return nil, err
	}
	o.file = file
	return o, nil
}

func (o *found) release(ctx context.Context) {
	if o.file != nil {
		_ = o.file.Close(ctx)
	}
}

// span is a range of bytes.
type span struct{ offset, length int64 }

// objectReader reads a span of an object, and fails if the file has become too short for it.
type objectReader struct {
	request *request
	file    *fs.File
	span
}

func (o *objectReader) Read(data []byte) (int, error) {
	if o.length == 0 {
		return 0, io.EOF
	}
	o.request.progress()
	if err := o.request.checkSigner(); err != nil {
		return 0, err
	}
	count, err := o.file.ReadAt(o.request.ctx, data[:min(int64(len(data)), o.length)], o.offset)
	o.offset, o.length = o.offset+int64(count), o.length-int64(count)
	if errors.Is(err, io.EOF) && o.length > 0 {
		err = unavailable.because("The file was truncated while it was being read. Try again.")
	}
	return count, err
}

// fill reads until a buffer is full. The error is io.EOF only at the source's own end.
func fill(source io.Reader, buffer []byte) (count int, err error) {
	for count < len(buffer) && err == nil {
		var more int
		more, err = source.Read(buffer[count:])
		count += more
	}
	return count, err
}

// transfer hands the bytes of a source to a sink, a buffer at a time. A source's failure keeps back its last buffer.
func transfer(source io.Reader, sink func(data []byte, offset int64) error) error {
	buffer := transferBuffers.Get().(*[transferSize]byte)
	defer transferBuffers.Put(buffer)
	for offset := int64(0); ; {
		count, err := fill(source, buffer[:])
		ended := errors.Is(err, io.EOF)
		if err != nil && !ended {
			return err
		}
		if count == 0 {
			return nil
		}
		if err := sink(buffer[:count], offset); err != nil || ended {
			return err
		}
		offset += int64(count)
	}
}

// matches reports whether a list of entity tags has the object's.
func (o *found) matches(tags string, weakToo bool) bool {
	for tag := range strings.SplitSeq(tags, ",") {
		if tag = strings.TrimSpace(tag); weakToo {
			tag = strings.TrimPrefix(tag, "W/")
		}
		if tag == "*" || strings.Trim(tag, `"`) == o.ETag {
			return true
		}
	}
	return false
}

func (r *request) timeHeader(name string) (time.Time, bool) {
	at, err := http.ParseTime(r.Header.Get(name))
	return at, err == nil
}

func (r *request) tagsHeader(name string) (tags string, given bool) {
	values := r.Header.Values(name)
	return strings.Join(values, ","), values != nil
}

// checkConditions applies the four conditions of a read, whose headers start with a prefix, in the order of RFC 9110.
func (r *request) checkConditions(o *found, prefix string) (modified bool, _ error) {
	changed := o.Modified.Truncate(time.Second)
	if tags, given := r.tagsHeader(prefix + "If-Match"); given {
		if !o.matches(tags, false) {
			return false, errCondition
		}
	} else if since, given := r.timeHeader(prefix + "If-Unmodified-Since"); given && changed.After(since) {
		return false, errCondition
	}
	if tags, given := r.tagsHeader(prefix + "If-None-Match"); given {
		return !o.matches(tags, true), nil
	}
	since, given := r.timeHeader(prefix + "If-Modified-Since")
	return !given || changed.After(since), nil
}
