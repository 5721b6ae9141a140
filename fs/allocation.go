package fs

import (
	"context"
	"errors"
	"maps"
	"slices"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
	"shoal/fs/internal/store"
)

// A file that has never had a hole is all data, and costs nothing to count. From its first hole on, the objects
// that were written are measured when the file is closed or falls idle, so that no write or sync waits for that.

// maxUncounted bounds the objects that are remembered for measuring. Past it, all are measured.
const maxUncounted = 16 << 10

// uncounted is what has happened to a file since its allocation was stored.
type uncounted struct {
	// all says that every object has to be measured.
	all     bool
	objects map[int64]bool
	// estimate is the allocation if every write filled a hole, or zero if there has been none.
	estimate int64
	// punched says that the next Stat should not wait for the writer to pause.
	punched bool
}

func (u *uncounted) due() bool { return u.all || len(u.objects) > 0 }

func (u *uncounted) add(index int64) {
	if u.all = u.all || len(u.objects) >= maxUncounted; !u.all {
		putBounded(&u.objects, maxUncounted, index, true)
	}
}

func inBlocks(bytes int64) int64 {
	return (bytes + format.BlockSize - 1) / format.BlockSize * format.BlockSize
}

func (r *record) sparse() bool {
	_, holds := format.DecodeAllocation(r.allocation, r.extent.Sequence)
	return holds
}

// allocated returns how many bytes are not holes.
func (r *record) allocated() int64 {
	switch a, holds := format.DecodeAllocation(r.allocation, r.extent.Sequence); {
	case !holds:
		return r.extent.Size
	case r.void:
		return 0
	default:
		return min(max(a.Bytes, format.SomeData), r.extent.Size)
	}
}

// expectData adds to an operation on the head that the file is no longer one big hole. Another client may have
// found it to be one at any time, so this depends on nothing that the writer knows.
func expectData(op *object.Op) *object.Op { return op.DeleteKey(object.Attrs, format.KeyVoid) }

func (n *node) allocatedLocked() int64 {
	switch {
	case !n.uncounted.all && !n.stored.sparse():
		return n.sizeLocked()
	case n.uncounted.estimate > 0:
		return min(n.uncounted.estimate, n.sizeLocked())
	}
	return n.stored.allocated()
}

// estimateLocked notes that some bytes are about to be written.
func (n *node) estimateLocked(length int64) {
	n.stored.void = false
	if u := &n.uncounted; u.estimate == 0 {
		u.estimate = n.stored.allocated() + length
	} else {
		u.estimate = min(u.estimate+length, MaxFileSize)
	}
}

// holeMadeLocked notes that the file has a new hole.
func (n *node) holeMadeLocked() { n.uncounted.all = n.uncounted.all || !n.stored.sparse() }

// changedLocked notes that the data of an object has changed.
func (n *node) changedLocked(index int64) {
	if n.uncounted.all || n.stored.sparse() {
		n.uncounted.add(index)
	} else {
		n.uncounted.estimate = 0
	}
}

// countLocked brings the allocation of a flushed file up to date. A failure costs only accuracy.
func (n *node) countLocked(ctx context.Context) {
	const attempts = 8
	if !n.uncounted.due() || n.dirtyLocked() {
		return
	}
	err := error(object.ErrGuard)
	for attempt := 0; attempt < attempts && refused(err); attempt++ {
		err = n.tryCountLocked(ctx)
	}
	if ctx.Err() != nil {
		return
	}
	if n.uncounted = (uncounted{}); unlessStale(err) != nil {
		n.fs.logger.Warn("the blocks of a sparse file were not counted", "pool", n.id.pool(), "inode", n.id.number(), "error", err)
	}
}

// countUnlessWantedLocked gives way to any call, since a large file takes long to count.
func (n *node) countUnlessWantedLocked() {
	ctx, stop := context.WithCancel(n.fs.life)
	defer stop()
	n.yield.Store(&stop)
	defer n.yield.Store(nil)
	if n.callers.Load() == 0 {
		n.countLocked(ctx)
	}
}

// census is one measuring of a file.
type census struct {
	*node
	total format.Allocation
	// public says that the total is stored with each page of groups. Otherwise it starts from nothing, and
	// is stored at the end.
	public, claims bool
}

func (n *node) tryCountLocked(ctx context.Context) error {
	if err := n.reloadLocked(ctx); err != nil {
		return err
	}
	c := census{node: n}
	if c.total, c.public = format.DecodeAllocation(n.stored.allocation, n.stored.extent.Sequence); !c.public && !n.uncounted.all {
		return nil
	}
	if n.uncounted.all || n.uncounted.objects[0] {
		head, err := bytesIn(ctx, n.bodyLocked().startExtents(ctx, 0, 0, endOfObject))
		if err != nil {
			return err
		}
		c.total.Bytes, c.total.Head = c.total.Bytes+int64(head)-int64(c.total.Head), head
	}
	pages := c.touchedPages
	if n.uncounted.all {
		pages = func(ctx context.Context, visit func([]object.Pair) error) error {
			return n.fs.forClaims(ctx, n.id, 1, visit)
		}
	}
	if err := pages(ctx, func(claims []object.Pair) error { return c.measure(ctx, claims) }); err != nil {
		return err
	}
	c.public = true
	return c.store(ctx, nil)
}

// touchedPages visits the claims of the objects that were written.
func (c *census) touchedPages(ctx context.Context, visit func([]object.Pair) error) error {
	keys := make(map[string]bool)
	for index := range c.uncounted.objects {
		if index > 0 {
			keys[format.GroupOf(index).Key()] = true
		}
	}
	for page := range slices.Chunk(slices.Sorted(maps.Keys(keys)), claimPage) {
		op := object.NewOp()
		for _, key := range page {
			op.GetKey(object.Omap, key)
		}
		result, err := c.fs.do(ctx, c.id, op)
		if err != nil {
			return err
		}
		claims := make([]object.Pair, len(page))
		for index, key := range page {
			claims[index] = object.Pair{Key: key, Value: result.Output(index).Value}
		}
		if err := visit(claims); err != nil {
			return err
		}
	}
	return nil
}

// measure counts the objects of some claims, and stores their counts.
func (c *census) measure(ctx context.Context, claims []object.Pair) error {
	groups, err := parseGroups(claims)
	if err != nil || len(groups) == 0 {
		return err
	}
	calls := make(map[int64]store.Call)
	b := c.bodyLocked()
	for _, index := range b.indexesIn(groups) {
		if c.uncounted.all || c.uncounted.objects[index] {
			calls[index] = b.startExtents(ctx, index, 0, endOfObject)
		}
	}
	for at, group := range groups {
		var counts format.Counts
		if c.public {
			counts = format.DecodeCounts(claims[at].Value)
		}
		for index := group.First; index < group.End; index++ {
			if call := calls[index]; call != nil {
				bytes, failure := bytesIn(ctx, call)
				c.total.Bytes += int64(bytes) - int64(counts[index-group.First])
				counts[index-group.First], err = bytes, errors.Join(err, failure)
			}
		}
		claims[at].Value = counts.Encode()
	}
	if c.claims = true; err != nil {
		return err
	}
	return c.store(ctx, claims)
}

// store is refused if another client has counted or truncated since this census began.
func (c *census) store(ctx context.Context, claims []object.Pair) error {
	total, raw := c.total, c.stored.allocation
	total.Bytes = max(total.Bytes, 0)
	op := ifKeyIs(c.stored.currentOp(), format.KeyAllocation, raw).Reclaiming()
	// A claimed object can be written with no change to the head.
	void := c.uncounted.all && !c.claims && total.Head == 0
	if void {
		op.IfVersion(c.stored.version).SetKey(object.Attrs, format.KeyVoid, nil)
	}
	for _, claim := range claims {
		op.SetKey(object.Omap, claim.Key, claim.Value)
	}
	if c.public {
		if raw = total.Encode(); claims == nil && !void && slices.Equal(raw, c.stored.allocation) {
			return nil
		}
		op.SetKey(object.Attrs, format.KeyAllocation, raw)
	}
	_, err := c.fs.do(ctx, c.id, op)
	if err == nil {
		c.stored.allocation, c.stored.void = raw, void
	}
	return err
}

// ifKeyIs guards an operation by the value of an attribute, which is empty if that is absent.
func ifKeyIs(op *object.Op, key string, value []byte) *object.Op {
	if len(value) == 0 {
		return op.IfKeyAbsent(object.Attrs, key)
	}
	return op.IfKeyEquals(object.Attrs, key, value)
}

const endOfObject = object.MaxSize

// startExtents asks where an object has data within [from, to).
func (b body) startExtents(ctx context.Context, index, from, to int64) store.Call {
	return b.start(ctx, index, object.NewOp().Extents(from, min(to, b.Capacity(index))-from))
}

// extentsIn waits for the answer to startExtents. An absent object has none.
func extentsIn(ctx context.Context, call store.Call) ([]object.Range, error) {
	result, err := call.Wait(ctx)
	if errors.Is(err, object.ErrNotFound) {
		return nil, nil
	}
	return result.Output(0).Ranges, err
}

func bytesIn(ctx context.Context, call store.Call) (uint32, error) {
	ranges, err := extentsIn(ctx, call)
	var bytes int64
	for _, r := range ranges {
		bytes += r.Length
	}
	return uint32(inBlocks(bytes)), err
}
