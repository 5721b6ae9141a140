package fs

import (
	"bytes"
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"time"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
)

// Limits of extended attributes.
const (
	MaxXattrName  = 255
	MaxXattrValue = 64 << 10
	// MaxXattrList bounds one inode's names, each counted with a terminator, and MaxXattrBytes its values.
	MaxXattrList  = 8 << 10
	MaxXattrBytes = 256 << 10
	// MaxXattrChanges bounds those that one call sets or removes.
	MaxXattrChanges = 1024
)

// The failures of extended attributes.
var (
	ErrNoXattr       = errors.New("there is no such attribute")
	ErrXattrTooLarge = errors.New("the attribute's value is too large")
	ErrXattrsFull    = errors.New("the file has no room for more attributes")
)

// capabilityXattr holds a program's privileges, which a write takes away.
const capabilityXattr = "security.capability"

// XattrOptions qualifies the setting of an extended attribute.
type XattrOptions struct {
	// Create fails with ErrExists if there is one by that name, and Replace with ErrNoXattr if there is none.
	Create, Replace bool
}

func checkXattrName(name string) error {
	switch {
	case len(name) > MaxXattrName:
		return ErrNameTooLong
	case name == "" || strings.ContainsRune(name, 0):
		return ErrInvalid
	}
	return nil
}

func (r *record) xattrIndex() (format.XattrIndex, error) {
	if len(r.xattrs) == 0 {
		return format.XattrIndex{}, nil
	}
	return format.Decode[format.XattrIndex](r.xattrs)
}

// GetXattr returns the value of an extended attribute. Names that start with "shoal." describe the layout.
func (f *FS) GetXattr(ctx context.Context, id ID, name string) ([]byte, error) {
	switch err := checkXattrName(name); {
	case err != nil:
		return nil, err
	case id == Root:
		return nil, ErrNoXattr
	case strings.HasPrefix(name, LayoutPrefix):
		return f.getLayout(ctx, id, name)
	}
	result, err := f.do(ctx, id, object.NewOp().GetKey(object.Attrs, format.PrefixXattr+name))
	if errors.Is(err, ErrStale) && id.number() == format.RootNumber || err == nil && !result.Output(0).Found {
		err = ErrNoXattr
	}
	return result.Output(0).Value, err
}

// ListXattrs returns the names of an inode's extended attributes, in order. Those of the layout are left out,
// so that copies do not carry them along.
func (f *FS) ListXattrs(ctx context.Context, id ID) ([]string, error) {
	if id == Root {
		return nil, nil
	}
	r, err := f.load(ctx, id)
	if err != nil {
		return nil, err
	}
	index, err := r.xattrIndex()
	return slices.Sorted(maps.Keys(index)), err
}

// SetXattr sets an extended attribute.
func (f *FS) SetXattr(ctx context.Context, id ID, name string, value []byte, options XattrOptions) error {
	if len(value) > MaxXattrValue {
		return ErrXattrTooLarge
	}
	if strings.HasPrefix(name, LayoutPrefix) {
		return f.editInode(ctx, id, name, func(r *record, _ *object.Op) error { return setLayout(r, name, string(value)) })
	}
	// The operation keeps the value, and may outlive this call.
	value = bytes.Clone(value)
	return f.editInode(ctx, id, name, func(r *record, op *object.Op) error {
		err := r.editXattrs(op, func(index format.XattrIndex) error {
			switch _, found := index[name]; {
			case found && options.Create:
				return ErrExists
			case !found && options.Replace:
				return ErrNoXattr
			}
			index[name] = len(value)
			return checkXattrTotals(index)
		})
		op.SetKey(object.Attrs, format.PrefixXattr+name, value)
		return err
	})
}

func checkXattrTotals(index format.XattrIndex) error {
	var names, values int
	for name, length := range index {
		names, values = names+len(name)+1, values+length
	}
	if names > MaxXattrList || values > MaxXattrBytes {
		return ErrXattrsFull
	}
	return nil
}

// Xattrs returns all of an inode's extended attributes but those of the layout, as they were at one moment.
func (f *FS) Xattrs(ctx context.Context, id ID) (map[string][]byte, error) {
	all := make(map[string][]byte)
	if id == Root {
		return all, nil
	}
	result, err := f.do(ctx, id, object.NewOp().ListKeys(object.Attrs, format.PrefixXattr, MaxXattrList/2))
	if errors.Is(err, ErrStale) && id.number() == format.RootNumber {
		_, err = f.load(ctx, id)
	}
	for _, pair := range result.Output(0).Pairs {
		if name, found := strings.CutPrefix(pair.Key, format.PrefixXattr); found {
			all[name] = pair.Value
		}
	}
	return all, err
}

// SetXattrs sets up to MaxXattrChanges extended attributes at once, and removes those whose value is nil. The
// layout cannot be among them.
func (f *FS) SetXattrs(ctx context.Context, id ID, values map[string][]byte) error {
	if len(values) == 0 {
		return nil
	}
	names := slices.Sorted(maps.Keys(values))
	for _, name := range names {
		switch err := checkXattrName(name); {
		case err != nil:
			return err
		case strings.HasPrefix(name, LayoutPrefix), len(names) > MaxXattrChanges:
			return ErrInvalid
		case len(values[name]) > MaxXattrValue:
			return ErrXattrTooLarge
		}
	}
	return f.editInode(ctx, id, names[0], func(r *record, op *object.Op) error {
		err := r.editXattrs(op, func(index format.XattrIndex) error {
			for name, value := range values {
				if index[name] = len(value); value == nil {
					delete(index, name)
				}
			}
			return checkXattrTotals(index)
		})
		for _, name := range names {
			if value := values[name]; value == nil {
				op.DeleteKey(object.Attrs, format.PrefixXattr+name)
			} else {
				op.SetKey(object.Attrs, format.PrefixXattr+name, bytes.Clone(value))
			}
		}
		return err
	})
}

// RemoveXattr removes an extended attribute. For a directory's layout, it goes back to the default.
func (f *FS) RemoveXattr(ctx context.Context, id ID, name string) error {
	if strings.HasPrefix(name, LayoutPrefix) {
		return f.editInode(ctx, id, name, func(r *record, _ *object.Op) error { return resetLayout(r, name) })
	}
	return f.editInode(ctx, id, name, xattrRemoval(name))
}

func xattrRemoval(name string) func(*record, *object.Op) error {
	return func(r *record, op *object.Op) error {
		err := r.editXattrs(op, func(index format.XattrIndex) error {
			if _, found := index[name]; !found {
				return ErrNoXattr
			}
			delete(index, name)
			return nil
		})
		op.DeleteKey(object.Attrs, format.PrefixXattr+name).Reclaiming()
		return err
	}
}

// editXattrs adds a change of the index to an operation that has only guards so far.
func (r *record) editXattrs(op *object.Op, edit func(format.XattrIndex) error) error {
	index, err := r.xattrIndex()
	if err == nil {
		err = edit(index)
	}
	if err != nil {
		return err
	}
	ifKeyIs(op, format.KeyXattrs, r.xattrs)
	if r.xattrs = nil; len(index) == 0 {
		op.DeleteKey(object.Attrs, format.KeyXattrs)
	} else {
		r.xattrs = format.Encode(index)
		op.SetKey(object.Attrs, format.KeyXattrs, r.xattrs)
	}
	return nil
}

func (f *FS) editInode(ctx context.Context, id ID, name string, edit func(*record, *object.Op) error) error {
	switch err := checkXattrName(name); {
	case err != nil:
		return err
	case f.readOnly:
		return ErrReadOnly
	case id == Root:
		return ErrPoolList
	}
	n, err := f.lock(ctx, id)
	if err != nil {
		return err
	}
	defer f.unlock(n)
	return f.inSession(ctx, func(ctx context.Context) error { return n.editLocked(ctx, edit) })
}

// editLocked changes the inode and its ctime, unless the edit fails.
func (n *node) editLocked(ctx context.Context, edit func(*record, *object.Op) error) error {
	if err := n.flushQuietlyLocked(ctx); err != nil {
		return err
	}
	r, err := n.fs.load(ctx, n.id)
	if err != nil {
		return err
	}
	var refusal error
	r, err = n.fs.update(ctx, n.id, r, func(r *record, op *object.Op) bool {
		r.Changed, refusal = format.At(time.Now()), edit(r, op)
		return refusal == nil
	})
	if err != nil || refusal != nil {
		return errors.Join(err, refusal)
	}
	return n.adoptLocked(ctx, r)
}

// dropCapabilityLocked runs before every write. The kernel leaves that to a file system whose writes bypass its cache.
func (n *node) dropCapabilityLocked(ctx context.Context) error {
	if !bytes.Contains(n.stored.xattrs, []byte(capabilityXattr)) {
		return nil
	}
	index, err := n.stored.xattrIndex()
	if _, found := index[capabilityXattr]; !found {
		return err
	}
	if err := n.editLocked(ctx, xattrRemoval(capabilityXattr)); !errors.Is(err, ErrNoXattr) {
		return err
	}
	return n.reloadLocked(ctx)
}
