package fs

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"shoal/cluster/object"
	"shoal/fs/internal/format"
)

const (
	// scanWidth is how many objects a scan looks at at once, and again how many entries.
	scanWidth = 32
	// maxScanned bounds the links and directories that a scan keeps, at some 50 bytes each.
	maxScanned = 1 << 25
)

// scan is one pass over all objects of a pool's tree. It follows no names, so a renamed directory hides nothing.
type scan struct {
	fs      *FS
	root    ID
	options CheckOptions
	// entries looks at the inodes of names, apart from the work that lists them.
	entries errgroup.Group

	mu     sync.Mutex
	report Report
	found  map[suspicion]finding
	// unmatched has the links whose sides do not cancel out: the inode counts 1, and each name -1.
	unmatched map[link]int
	// parents has the directory in which each directory was found.
	parents map[ID]ID
	// judged has the inodes that look half removed, but have an Unlink or a name that is judged in their place.
	judged map[ID]bool
	// lostParts has the parts that joined files list and that are missing.
	lostParts map[ID]bool
	// newer says that a record is in a later format, which may account for anything else that looks wrong.
	newer atomic.Bool
}

type link struct {
	inode ID
	id    uint64
}

func newScan(f *FS, root ID, options CheckOptions) *scan {
	s := &scan{
		fs: f, root: root, options: options, found: make(map[suspicion]finding),
		unmatched: make(map[link]int), parents: make(map[ID]ID), judged: make(map[ID]bool), lostParts: make(map[ID]bool),
	}
	s.entries.SetLimit(scanWidth)
	return s
}

func (s *scan) run(ctx context.Context) error {
	ctx = direct(ctx)
	objects, live := errgroup.WithContext(ctx)
	objects.SetLimit(scanWidth)
	for name, err := range s.fs.store.Objects(live, s.root.pool()) {
		if err = cmp.Or(err, s.checkSize()); err != nil {
			objects.Go(func() error { return err })
			break
		}
		if number, index, valid := format.ParseObject(name.Name); valid && name.Namespace == format.Namespace {
			if s.options.Progress != nil {
				s.options.Progress()
			}
			objects.Go(func() error { return s.visit(ctx, s.root.sibling(number), index) })
		}
	}
	if err := errors.Join(objects.Wait(), s.entries.Wait()); err != nil {
		return err
	}
	for key := range s.found {
		if key.kind == Unfinished && s.judged[key.id] {
			delete(s.found, key)
		}
	}
	s.spareLostParts()
	err := errors.Join(s.findNameless(ctx), s.findShared(ctx), s.findCycles(ctx))
	for key, grounds := range s.found {
		if s.newer.Load() && grounds.repair != nil {
			grounds.repair, grounds.detail = nil, grounds.detail+"; only the newer Shoal that has written in this pool can judge that"
			s.found[key] = grounds
		}
	}
	return err
}

func (s *scan) checkSize() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.unmatched)+len(s.parents)+len(s.lostParts) > maxScanned {
		return fmt.Errorf("%w: a check can keep track of %d links and directories", ErrTooLarge, maxScanned)
	}
	return nil
}

func (s *scan) suspect(what suspicion, grounds finding) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if len(s.found) < MaxProblems {
		s.found[what] = grounds
	} else {
		s.report.More = true
	}
}

// unlessDamaged notes an error that is a fault of the tree, and returns any other but ErrStale.
func (s *scan) unlessDamaged(id ID, name string, err error) error {
	if errors.Is(err, ErrNewer) {
		s.newer.Store(true)
	}
	if errors.Is(err, ErrCorrupt) || errors.Is(err, ErrNewer) || errors.Is(err, object.ErrIO) {
		s.suspect(suspicion{kind: Unreadable, id: id, name: name}, finding{detail: err.Error()})
		return nil
	}
	return unlessStale(err)
}

func (s *scan) match(l link, counted bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if counted {
		s.unmatched[l]++
	} else {
		s.unmatched[l]--
	}
	if s.unmatched[l] == 0 {
		delete(s.unmatched, l)
	}
}

func (s *scan) judgeElsewhere(id ID) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.judged[id] = true
}

func (s *scan) count(counter *int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	*counter++
}

func (s *scan) visit(ctx context.Context, id ID, index int64) error {
	if s.count(&s.report.Objects); index > 0 {
		return s.unlessDamaged(id, "", s.visitData(ctx, id, index))
	}
	result, err := s.fs.do(ctx, id, loadOp().GetKey(object.Attrs, format.KeySeal))
	if err != nil {
		return s.unlessDamaged(id, "", err)
	}
	r, err := parseRecord(id, result, time.Time{})
	if err != nil {
		return s.unlessDamaged(id, "", err)
	}
	for _, counted := range r.Links {
		if id != s.root {
			s.match(link{id, counted}, true)
		}
	}
	switch {
	case r.Whole != 0:
		if len(r.Links) > 0 {
			s.count(&s.report.Files)
		}
		return s.visitPart(ctx, id, r)
	case len(r.Links) == 0:
		s.unfinished(id, "", r.version.String(), "a removed file still takes space")
		return nil
	case r.Type() != format.TypeDirectory:
		if s.count(&s.report.Files); r.joined() {
			return s.unlessDamaged(id, "", s.visitJoined(ctx, id, r))
		}
		return nil
	case r.Moving != nil || result.Output(loadSteps).Found:
		s.unfinished(id, "", r.version.String(), "a directory was about to be moved or removed")
	}
	s.count(&s.report.Directories)
	return s.unlessDamaged(id, "", s.visitDirectory(ctx, id, r))
}

func (s *scan) unfinished(id ID, name, state, detail string) {
	s.suspect(suspicion{kind: Unfinished, id: id, name: name}, finding{detail: detail, state: state, repair: func(ctx context.Context) error {
		// A link whose name is absent is not dropped here: nothing shows that the name was never stored.
		everyone := remains{owns: func(uint64) bool { return true }, created: func(other ID) bool { return other == id }, keepsLinks: true}
		return s.fs.sweepInode(ctx, id, everyone)
	}})
}

func (s *scan) visitData(ctx context.Context, id ID, index int64) error {
	f, claim := s.fs, format.GroupOf(index).Key()
	head, headErr := f.do(ctx, id, object.NewOp().GetKey(object.Omap, claim))
	if unlessStale(headErr) != nil || head.Output(0).Found {
		return headErr
	}
	if claimed, err := f.isClaimedByWhole(ctx, id, index); claimed || unlessStale(err) != nil {
		return err
	}
	data, err := awaitHead(ctx, f.start(ctx, id, index, object.NewOp().Stat()))
	if err != nil {
		return err
	}
	what := suspicion{kind: Stray, id: id, index: index}
	grounds := finding{detail: "its file does not exist", state: data.Version.String()}
	target, op := index, object.NewOp().IfVersion(data.Version).Delete()
	if headErr == nil {
		what.kind, grounds.detail = Unclaimed, "its file does not know of it"
		target, op = 0, object.NewOp().IfExists().RaiseKey(object.Omap, claim, nil)
	}
	grounds.repair = func(ctx context.Context) error {
		_, err := awaitHead(ctx, f.start(ctx, id, target, op.Reclaiming()))
		return err
	}
	s.suspect(what, grounds)
	return nil
}

func (s *scan) visitDirectory(ctx context.Context, dir ID, r record) error {
	f, head := s.fs, format.Object(dir.number(), 0)
	var subdirectories uint64
	for pair, err := range f.listKeys(ctx, dir, head, object.Omap, "") {
		if err != nil {
			return err
		}
		e, err := parseEntry(slot{dir, pair.Key}, pair.Value)
		if err != nil {
			_ = s.unlessDamaged(dir, pair.Key, err)
			continue
		}
		if e.isDirectory() {
			subdirectories++
		}
		s.visitEntry(ctx, e)
	}
	// These come second, because an Unlink appears in the operation that takes the name away.
	for pair, err := range f.listKeys(ctx, dir, head, object.Attrs, format.PrefixUnlink) {
		if err != nil {
			return err
		}
		unlink, err := format.Decode[format.Unlink](pair.Value)
		if err != nil {
			return err
		}
		id := dir.sibling(unlink.Target.Inode)
		s.match(link{id, unlink.Target.Link}, false)
		s.unfinished(dir, "", pair.Key, "a removed name still holds its file")
		s.judgeElsewhere(id)
	}
	if right := format.Number(subdirectories); !bytes.Equal(right, r.subdirectories) && (r.subdirectories != nil || s.options.Repair) {
		s.suspect(suspicion{kind: WrongCount, id: dir}, finding{
			detail: fmt.Sprintf("it has %d links and %d subdirectories", directoryLinks(r.subdirectories), subdirectories),
			state:  r.version.String(), silent: r.subdirectories == nil,
			repair: func(ctx context.Context) error { return f.setSubdirectories(ctx, dir, r, right) },
		})
	}
	return nil
}

func (s *scan) visitEntry(ctx context.Context, e entry) {
	if e.moving() {
		s.unfinished(e.dir, e.name, string(e.raw), "a rename is half done")
	}
	if e.Left != nil {
		s.match(link{e.dir.sibling(e.Left.Target.Inode), e.Left.Target.Link}, false)
	}
	if !e.exists() {
		return
	}
	if s.match(link{e.id(), e.Target.Link}, false); e.moving() {
		return
	}
	if e.isDirectory() {
		s.mu.Lock()
		s.parents[e.id()] = e.dir
		s.mu.Unlock()
	}
	s.entries.Go(func() error { return s.unlessDamaged(e.id(), "", s.checkTarget(ctx, e)) })
}

func (s *scan) checkTarget(ctx context.Context, e entry) error {
	f := s.fs
	r, _, err := f.loadForDelete(ctx, e.id())
	what, grounds := suspicion{id: e.dir, name: e.name}, finding{state: string(e.raw)}
	switch {
	case errors.Is(err, ErrStale) || err == nil && r.Dead:
		what.kind, grounds.detail = Dangling, fmt.Sprintf("inode %x does not exist", e.id().number())
		grounds.repair = func(ctx context.Context) error { return f.dropName(ctx, e) }
	case err != nil:
		return err
	case r.Type() != e.Target.Type:
		what.kind, grounds.detail = Unreadable, fmt.Sprintf("inode %x is of another type than its name says", e.id().number())
	case !slices.Contains(r.Links, e.Target.Link):
		s.judgeElsewhere(e.id())
		what.kind, grounds.detail = Uncounted, fmt.Sprintf("inode %x does not count this name", e.id().number())
		grounds.repair = f.amending(e, r, func(r *format.Inode) { r.Links = append(r.Links, e.Target.Link) })
	case e.isDirectory() && r.Moving == nil && r.Parent != e.dir.number():
		what.kind, grounds.detail = WrongParent, fmt.Sprintf("its parent is given as inode %x", r.Parent)
		grounds.repair = f.amending(e, r, func(r *format.Inode) { r.Parent = e.dir.number() })
	default:
		return nil
	}
	s.suspect(what, grounds)
	return nil
}

// findNameless reads each inode again, so that its state is from after the scan.
func (s *scan) findNameless(ctx context.Context) error {
	for l, balance := range s.unmatched {
		if balance < 0 {
			continue
		}
		r, _, err := s.fs.loadForDelete(ctx, l.inode)
		if unlessStale(err) != nil {
			return err
		}
		if slices.Contains(r.Links, l.id) {
			s.suspect(suspicion{kind: Nameless, id: l.inode, link: l.id}, finding{
				detail: "no directory has a name for one of its links", state: r.version.String(),
				repair: func(ctx context.Context) error { return s.fs.rescue(ctx, l, r) },
			})
		}
	}
	return nil
}

func (s *scan) findCycles(ctx context.Context) error {
	for dir := range s.parents {
		var path []ID
		for parent, known := s.parents[dir]; known; parent, known = s.parents[dir] {
			delete(s.parents, dir)
			path, dir = append(path, dir), parent
		}
		start := slices.Index(path, dir)
		if start < 0 {
			continue
		}
		cycle, state := path[start:], ""
		first := slices.Index(cycle, slices.Min(cycle))
		inner, outer := cycle[first], cycle[(first+1)%len(cycle)]
		for _, member := range slices.Sorted(slices.Values(cycle)) {
			r, _, err := s.fs.loadForDelete(ctx, member)
			if unlessStale(err) != nil {
				return err
			}
			state += r.version.String() + " "
		}
		s.suspect(suspicion{kind: Cycle, id: inner}, finding{
			detail: "it is inside itself, and no path leads there", state: state,
			repair: func(ctx context.Context) error { return s.fs.detachDirectory(ctx, inner, outer) },
		})
	}
	return nil
}
