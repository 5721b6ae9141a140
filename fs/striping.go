package fs

import (
	"context"
	"fmt"
	"strconv"
	"strings"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/fs/internal/format"
)

// LayoutPrefix starts the names of the extended attributes that describe striping:
//
//	shoal.dir.layout, shoal.file.layout   "stripe_unit=65536 stripe_count=4 object_size=4194304"
//	shoal.dir.layout.stripe_unit, ...     one of those numbers
//
// A directory's can be set, and is what files and directories made in it afterwards get. A file's is fixed.
const LayoutPrefix = "shoal."

var layoutFields = []string{"stripe_unit", "stripe_count", "object_size"}

func layoutField(layout *format.Layout, field string) *int64 {
	return map[string]*int64{"stripe_unit": &layout.StripeUnit, "stripe_count": &layout.StripeCount, "object_size": &layout.ObjectSize}[field]
}

// fieldNamed returns the field that an attribute's name selects in an inode, or "" for the whole layout.
func fieldNamed(r *record, name string) (string, error) {
	whole := map[uint32]string{format.TypeDirectory: "shoal.dir.layout", format.TypeRegular: "shoal.file.layout"}[r.Type()]
	if name == whole {
		return "", nil
	}
	if field, found := strings.CutPrefix(name, whole+"."); found && layoutField(&r.Layout, field) != nil {
		return field, nil
	}
	return "", ErrNoXattr
}

func (f *FS) getLayout(ctx context.Context, id ID, name string) ([]byte, error) {
	r, err := f.load(ctx, id)
	if err != nil {
		return nil, err
	}
	field, err := fieldNamed(&r, name)
	if err != nil {
		return nil, err
	}
	if field != "" {
		return strconv.AppendInt(nil, *layoutField(&r.Layout, field), 10), nil
	}
	var parts []string
	for _, field := range layoutFields {
		parts = append(parts, fmt.Sprint(field, "=", *layoutField(&r.Layout, field)))
	}
	return []byte(strings.Join(parts, " ")), nil
}

func settableField(r *record, name string) (string, error) {
	field, err := fieldNamed(r, name)
	if err != nil || r.Type() != format.TypeDirectory {
		return "", fmt.Errorf("%w: of the attributes that start with %q, only a directory's shoal.dir.layout can be changed", ErrInvalid, LayoutPrefix)
	}
	return field, nil
}

func setLayout(r *record, name, value string) error {
	field, err := settableField(r, name)
	if err != nil {
		return err
	}
	if value = strings.TrimRight(value, "\x00"); field != "" {
		value = field + "=" + value
	}
	settings := strings.Fields(value)
	for _, setting := range settings {
		field, text, _ := strings.Cut(setting, "=")
		number, err := strconv.ParseInt(text, 10, 64)
		target := layoutField(&r.Layout, field)
		if err != nil || target == nil {
			return fmt.Errorf("%w: %q is not one of %q with a whole number", ErrInvalid, setting, layoutFields)
		}
		*target = number
	}
	return checkLayout(r.Layout, len(settings) > 0)
}

func resetLayout(r *record, name string) error {
	field, err := settableField(r, name)
	if err != nil {
		return err
	}
	if standard := format.DefaultLayout; field == "" {
		r.Layout = standard
	} else {
		*layoutField(&r.Layout, field) = *layoutField(&standard, field)
	}
	return checkLayout(r.Layout, true)
}

func checkLayout(layout format.Layout, given bool) error {
	const page = 4 << 10
	if !given || layout.Check() != nil || layout.StripeUnit%page != 0 {
		return fmt.Errorf("%w: the stripe unit is a multiple of 4 KiB, the object size a multiple of that up to 1 GiB, and the count from 1 to 1024", ErrInvalid)
	}
	return nil
}

// Location says how a file, directory or other inode is stored.
type Location struct {
	Pool                                osdmap.PoolID
	StripeUnit, StripeCount, ObjectSize int64
}

// StoredObject is one of an inode's objects.
type StoredObject struct {
	Name object.Name
	// Offset is that of its first byte in the file, and Size its length as an object.
	Offset, Size int64
	// Unreachable says that it may exist, but that its PG did not answer in time.
	Unreachable bool
}

// Locate visits the objects that an inode has, in order, starting with its head. The cost follows the data.
func (f *FS) Locate(ctx context.Context, id ID, visit func(Location, StoredObject) error) error {
	if id == Root {
		return ErrPoolList
	}
	r, err := f.load(ctx, id)
	if err != nil {
		return err
	}
	b, err := f.bodyOf(ctx, id, &r)
	if err != nil {
		return err
	}
	location := Location{id.pool(), r.Layout.StripeUnit, r.Layout.StripeCount, r.Layout.ObjectSize}
	visitAll := func(groups []format.Group) error {
		limited, cancel := context.WithTimeout(ctx, monitorTimeout)
		defer cancel()
		indexes, calls := b.startOnObjects(limited, groups, func(int64) *object.Op { return object.NewOp().Stat() })
		for at, call := range calls {
			owner, within := b.place(indexes[at])
			o := StoredObject{Name: format.Object(owner.number(), within)}
			if indexes[at] > 0 {
				o.Offset = b.FileOffset(indexes[at], 0)
			}
			switch result, err := awaitHead(limited, call); {
			case err == nil:
				o.Size = result.Size
			case unlessStale(err) == nil || indexes[at] > 0 && o.Offset >= r.extent.Size:
				continue
			default:
				o.Unreachable = true
			}
			if err := visit(location, o); err != nil {
				return err
			}
		}
		return ctx.Err()
	}
	if err := visitAll([]format.Group{{First: 0, End: 1}}); err != nil || r.Type() != format.TypeRegular {
		return err
	}
	return f.forClaims(ctx, id, 1, func(claims []object.Pair) error {
		groups, err := parseGroups(claims)
		if err != nil {
			return err
		}
		return visitAll(groups)
	})
}
