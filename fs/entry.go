package fs

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
)

// slot is a name in a directory, whether or not it is in use.
type slot struct {
	dir  ID
	name string
}

// entry is what a slot held at one moment.
type entry struct {
	slot
	format.Entry
	// raw is the stored form, and nil for a free slot.
	raw []byte
}

func (e *entry) exists() bool      { return e.Target.Inode != 0 }
func (e *entry) id() ID            { return e.dir.sibling(e.Target.Inode) }
func (e *entry) isDirectory() bool { return e.Target.Type == format.TypeDirectory }

func (e *entry) idIfExists() ID {
	if !e.exists() {
		return 0
	}
	return e.id()
}

// moving reports whether a move between directories involves the entry.
func (e *entry) moving() bool { return e.Arriving != nil || e.Left != nil }

// guard makes an operation depend on the slot being as it was read.
func (e *entry) guard(op *object.Op) {
	if e.raw == nil {
		op.IfKeyAbsent(object.Omap, e.name)
	} else {
		op.IfKeyEquals(object.Omap, e.name, e.raw)
	}
}

func newEntry(at slot, stored format.Entry) entry { return entry{at, stored, format.Encode(stored)} }

// plainEntry returns an entry with no intent. With no target, that is a free slot.
func plainEntry(at slot, target format.Target) entry {
	if target.Inode == 0 {
		return entry{slot: at}
	}
	return newEntry(at, format.Entry{Target: target, Stamp: rand.Uint64()})
}

func parseEntry(at slot, raw []byte) (entry, error) {
	if raw == nil {
		return entry{slot: at}, nil
	}
	stored, err := format.Decode[format.Entry](raw)
	if err != nil {
		err = fmt.Errorf("name %q in inode %x of pool %d: %w", at.name, at.dir.number(), at.dir.pool(), err)
	}
	return entry{at, stored, raw}, err
}

func (f *FS) readEntry(ctx context.Context, at slot) (entry, error) {
	losses := f.leases.losses.Load()
	raw, err := f.readName(ctx, at)
	if errors.Is(err, ErrStale) && at.dir.number() == format.RootNumber {
		_, err = f.load(ctx, at.dir)
	}
	if err != nil || len(raw) == 0 {
		return entry{slot: at}, err
	}
	e, err := parseEntry(at, raw)
	f.found(e, losses)
	return e, err
}

func (f *FS) readName(ctx context.Context, at slot) ([]byte, error) {
	l, err := f.lockLease(ctx, at.dir)
	if err != nil {
		return nil, err
	}
	if l != nil {
		defer l.mu.Unlock()
		return l.entryLocked(ctx, at.name)
	}
	result, err := f.readNames(ctx, at.dir, func(op *object.Op) *object.Op { return op.GetKey(object.Omap, at.name) })
	return result.Output(1).Value, err
}

// peekEntry is readEntry for a slot named by an intent, whose directory may be gone by now.
func (f *FS) peekEntry(ctx context.Context, at slot) (entry, error) {
	e, err := f.readEntry(ctx, at)
	return e, unlessStale(err)
}

// restamp rewrites an entry with the same meaning and no intent, which stops all changes prepared against it.
func (f *FS) restamp(ctx context.Context, e entry) error {
	return f.rewrite(ctx, edit{names: replacing(e, plainEntry(e.slot, e.Target)), quiet: true})
}

// visibleEntry reads what a name means now. It finishes a move that has committed, and looks past one that has not.
func (f *FS) visibleEntry(ctx context.Context, at slot) (entry, error) {
	for {
		e, err := f.readEntry(ctx, at)
		if err != nil {
			return e, err
		}
		committed := e.Left
		if e.Arriving != nil {
			source, err := f.peekEntry(ctx, sourceOf(at.dir, e.Arriving))
			if err != nil {
				return e, err
			}
			if sameMove(source.Left, e.Arriving) {
				committed = e.Arriving
			} else if !awaits(source, e.Arriving) {
				// The move was called off, or has been finished since e was read.
				again, err := f.readEntry(ctx, at)
				if err != nil || bytes.Equal(again.raw, e.raw) {
					return e, err
				}
				continue
			}
		}
		if committed == nil {
			return e, nil
		}
		if f.readOnly {
			if e.Arriving != nil {
				e.Target = committed.Target
			}
			return e, nil
		}
		if err := f.inSession(ctx, func(ctx context.Context) error { return f.finishMove(ctx, at.dir, committed) }); err != nil {
			return e, err
		}
	}
}

// settledEntry reads a slot once no move involves it, calling off one that takes too long.
func (f *FS) settledEntry(ctx context.Context, at slot) (entry, error) {
	var w waiter
	for {
		e, err := f.visibleEntry(ctx, at)
		if err != nil || e.Arriving == nil {
			return e, err
		}
		if !w.wait(ctx, f.patience) {
			if err := f.abortMove(ctx, at.dir, e.Arriving); err != nil {
				return e, err
			}
			w = waiter{}
		}
	}
}

// liveEntry is settledEntry, and also settles a create that has stored the name but not the inode.
func (f *FS) liveEntry(ctx context.Context, at slot) (entry, error) {
	var w waiter
	var waitingFor format.Target
	for {
		e, err := f.settledEntry(ctx, at)
		if err != nil || !e.exists() || f.isLeased(ctx, e.id()) {
			return e, err
		}
		if _, err := f.load(ctx, e.id()); !absent(err) {
			return e, err
		}
		if e.Target != waitingFor {
			w, waitingFor = waiter{}, e.Target
		}
		if !w.wait(ctx, f.patience) {
			if err := f.abortCreate(ctx, e); err != nil {
				return e, err
			}
		}
	}
}

// fence makes sure that the change behind a hold on an inode has either happened or never will.
func (f *FS) fence(ctx context.Context, id ID, hold *format.Hold) error {
	for {
		e, err := f.settledEntry(ctx, slot{id.sibling(hold.Dir), hold.Name})
		if err == nil && e.id() == id {
			err = f.restamp(ctx, e)
		}
		if !refused(err) {
			return unlessStale(err)
		}
	}
}

func newHold(ctx context.Context, at slot) format.Hold {
	return format.Hold{ID: rand.Uint64(), Owner: sessionID(ctx), Dir: at.dir.number(), Name: at.name}
}

// Lookup describes what a name in a directory refers to.
func (f *FS) Lookup(ctx context.Context, dir ID, name string) (Attr, error) {
	if err := checkName(name); err != nil {
		return Attr{}, err
	}
	if dir == Root {
		return f.lookupPool(ctx, name)
	}
	if dir.listsSnapshots() {
		return f.For(dir).lookupSnapshot(ctx, dir.pool(), name)
	}
	f.join(ctx, dir)
	defer f.lookIn(dir)()
	var dangling []byte
	for {
		e, err := f.visibleEntry(ctx, slot{dir, name})
		if err != nil {
			return Attr{}, err
		}
		// A name that stays without an inode belongs to a create that has not returned.
		if !e.exists() || bytes.Equal(e.raw, dangling) {
			return Attr{}, ErrNotFound
		}
		attr, err := f.statEntry(ctx, e)
		if !errors.Is(err, ErrStale) {
			return attr, err
		}
		dangling = e.raw
	}
}

func (f *FS) statEntry(ctx context.Context, e entry) (Attr, error) {
	if f.isPast() {
		return f.Stat(ctx, e.id())
	}
	if f.gateway {
		f.expire(ctx, e.id())
	}
	if attr, open, err := f.statOpen(ctx, e.id()); open {
		if err == nil {
			f.hints.put(e, &record{Inode: format.Inode{Links: make([]uint64, attr.Links)}}, nil)
		}
		return attr, err
	}
	r, err := f.loadCached(ctx, e.id())
	if err == nil {
		f.hints.put(e, &r, nil)
	}
	return r.attr(e.id()), err
}

// expire makes the next Stat of an open file read its inode again.
func (f *FS) expire(ctx context.Context, id ID) {
	_ = f.ifInUse(ctx, id, func(n *node) { n.stored.read = time.Time{} })
}
