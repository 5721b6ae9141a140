package s3

import (
	"errors"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/sync/errgroup"

	"shoal/fs"
)

const (
	// A directory is read in pages that grow from firstPage, or from probePage if only its first key is wanted.
	firstPage  = 32
	probePage  = 2
	pageGrowth = 8
	// On the first lookaheadDepth levels, up to lookahead directories are begun together.
	lookahead      = 16
	lookaheadDepth = 8
)

// cursor goes through the objects under a prefix in the byte order of their keys, and can skip ahead.
//
// A directory lists "a" before "a-b", but the key "a-b" comes before "a/x". So a directory waits, once it has been
// listed, until the names that sort before its own and a slash have passed.
type cursor struct {
	request *request
	// from is the least key that is still wanted, and wanted about how many more are.
	from   string
	wanted int
	// probing says that only the first key of each subdirectory will be wanted.
	probing bool
	// open has the directories that lead to from, the outermost first.
	open []*level
}

// level is a directory that a cursor has come upon.
type level struct {
	fs.Listed
	// path is its key, with the final slash. Only the names that start with stem count.
	path, stem string
	// page has the entries that have been read and not yet passed. If there are more, they are from unread on.
	page   []*level
	unread string
	more   bool
	limit  int
	// waiting has the subdirectories whose names have been passed, but not their keys. The last is the next.
	waiting []*level
}

// newCursor starts at the first key that has a prefix and is not less than from.
func (r *request) newCursor(prefix, from string, probing bool) (*cursor, error) {
	c := &cursor{request: r, from: max(from, prefix), probing: probing}
	directories, stem := splitKey(prefix)
	path := strings.TrimSuffix(prefix, stem)
	if path != "" && checkKey(path) != nil {
		return c, nil
	}
	t, err := r.follow(r.top, directories)
	if err != nil || !t.whole() {
		return c, err
	}
	first := &level{path: path, stem: stem, more: true, limit: firstPage}
	if first.Attr = t.last(); path != "" {
		err = c.readRecord(first)
	}
	c.open = []*level{first}
	return c, err
}

func (c *cursor) readRecord(dir *level) (err error) {
	dir.Xattr, err = c.request.files.GetXattr(c.request.ctx, dir.Attr.ID, recordXattr)
	if errors.Is(err, fs.ErrNoXattr) {
		return nil
	}
	return ifGone(err, nil)
}

// beyond returns the least string that sorts after all that start with some UTF-8 text.
func beyond(prefix string) string {
	return prefix[:len(prefix)-1] + string([]byte{prefix[len(prefix)-1] + 1})
}

// skip passes over the keys with a prefix.
func (c *cursor) skip(prefix string) { c.from = max(c.from, beyond(prefix)) }

// next returns the next object, whose path is its key, or nil at the end.
func (c *cursor) next() (*level, error) {
	for len(c.open) > 0 {
		dir := c.open[len(c.open)-1]
		rest, inside := strings.CutPrefix(c.from, dir.path)
		var entry *level
		if inside && rest == "" && dir.Xattr != nil {
			entry = dir
		} else if inside && strings.HasPrefix(rest, dir.stem) {
			var err error
			if entry, err = c.advance(dir, rest); err != nil {
				return nil, err
			}
		}
		switch {
		case entry == nil:
			if c.open = c.open[:len(c.open)-1]; len(c.open) > 0 {
				c.skip(dir.path)
			}
			dir.page, dir.waiting = nil, nil
		case entry == dir || !isDirectory(entry.Attr):
			c.from = entry.path + "\x00"
			return entry, nil
		default:
			c.from = max(c.from, entry.path)
			if err := c.enter(entry, dir); err != nil {
				return nil, err
			}
		}
	}
	return nil, nil
}

// advance returns the file or subdirectory that may have the directory's next key. rest is from, less its path.
func (c *cursor) advance(dir *level, rest string) (*level, error) {
	for {
		if len(dir.page) == 0 && dir.more && rest > dir.unread {
			if err := c.seek(dir, rest); err != nil {
				return nil, err
			}
		}
		var due *level
		if count := len(dir.waiting); count > 0 {
			due = dir.waiting[count-1]
		}
		switch {
		case len(dir.page) == 0 && dir.more && (due == nil || due.path > c.from):
			if err := c.read(dir); err != nil {
				return nil, err
			}
		case due != nil && (len(dir.page) == 0 || due.path < dir.page[0].name()):
			if dir.waiting = dir.waiting[:len(dir.waiting)-1]; beyond(due.path) > c.from {
				return due, nil
			}
		case len(dir.page) == 0:
			return nil, nil
		default:
			entry := dir.page[0]
			if dir.page = dir.page[1:]; isDirectory(entry.Attr) {
				dir.waiting = append(dir.waiting, entry)
			} else if entry.path >= c.from {
				return entry, nil
			}
		}
	}
}

// name is the path without a directory's final slash, which is how entries are sorted.
func (l *level) name() string { return strings.TrimSuffix(l.path, "/") }

// seek moves on to a name. The subdirectories with earlier names and later keys are those whose names it starts
// with, and follows with a slash or a lesser byte.
func (c *cursor) seek(dir *level, rest string) error {
	dir.unread, dir.waiting = rest, nil
	for end := 0; end < len(rest) && end <= fs.MaxNameLength; end++ {
		if name := rest[:end]; rest[end] <= '/' && end >= len(dir.stem) && checkKey(dir.path+name+"/") == nil {
			attr, err := c.request.files.Lookup(c.request.ctx, dir.Attr.ID, name)
			if err == nil && isDirectory(attr) {
				sub := c.child(dir, fs.Listed{DirEntry: fs.DirEntry{Name: name, Attr: attr, Described: true}})
				dir.waiting, err = append(dir.waiting, sub), c.readRecord(sub)
			}
			if ifGone(err, nil) != nil {
				return err
			}
		}
		if rest[end] == '/' {
			break
		}
	}
	return nil
}

func (c *cursor) child(dir *level, entry fs.Listed) *level {
	child := &level{Listed: entry, path: dir.path + entry.Name}
	if isDirectory(entry.Attr) {
		child.path, child.more, child.limit = child.path+"/", true, firstPage
		if c.probing {
			child.limit = probePage
		}
	}
	return child
}

// read gets a directory's next page. It keeps an entry that is too damaged to describe, since a client that
// missed it would delete its own copy.
func (c *cursor) read(dir *level) error {
	r := c.request
	r.progress()
	entries, more, err := r.files.ListPage(r.ctx, dir.Attr.ID, fs.ListOptions{From: dir.unread, Limit: dir.limit, Xattr: recordXattr})
	dir.more, dir.limit = more, min(dir.limit*pageGrowth, max(c.wanted, firstPage))
	for _, entry := range entries {
		if !strings.HasPrefix(entry.Name, dir.stem) {
			dir.more = false
			break
		}
		dir.unread = entry.Name + "\x00"
		child := c.child(dir, entry)
		if (isFile(entry.Attr) || isDirectory(entry.Attr) || entry.Attr.Mode == 0) && len(child.path) <= maxKeyLength &&
			utf8.ValidString(entry.Name) && (dir.path != "" || !reserved(entry.Name)) {
			dir.page = append(dir.page, child)
		}
	}
	return ifGone(err, nil)
}

// enter opens a subdirectory. Unless it has been begun, so are some of those that follow it, in the same round.
func (c *cursor) enter(sub, dir *level) error {
	c.open = append(c.open, sub)
	if c.from != sub.path || sub.unread != "" || !sub.more || len(c.open) > lookaheadDepth {
		return nil
	}
	var group errgroup.Group
	room := min(lookahead, c.wanted)
	for _, entry := range slices.Concat([]*level{sub}, dir.page[:min(len(dir.page), c.wanted)]) {
		if entry.more && entry.unread == "" && room > 0 {
			group.Go(func() error { return c.read(entry) })
			room--
		}
	}
	return group.Wait()
}
