package fs

import (
	"context"
	"maps"
	"path"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/fs/internal/format"
)

const (
	// pagePatience is how long a search for paths waits for a directory's names before it does without them.
	pagePatience = 2 * time.Second
	// maxPathLength bounds the paths that are searched.
	maxPathLength = 1 << 16
)

// PathsOf returns a path, from the pool's top directory, of the file that each of some objects belongs to. It
// searches the tree until it has them all or ctx ends, and passes over directories that cannot be read. It
// can name files that are unreachable, but a joined one only if the head of the part can be read. Objects with no path
// found are left out.
func (f *FS) PathsOf(ctx context.Context, pool osdmap.PoolID, objects []object.Name) map[object.Name]string {
	wanted := make(map[uint64][]object.Name)
	for _, name := range objects {
		if number, _, valid := format.ParseObject(name.Name); valid && name.Namespace == format.Namespace && pool <= maxPoolID {
			wanted[number] = append(wanted[number], name)
		}
	}
	paths := make(map[object.Name]string)
	f.findPaths(ctx, pool, wanted, paths)
	if wholes := f.wholesOf(ctx, poolRoot(pool), wanted); len(wholes) > 0 {
		f.findPaths(ctx, pool, wholes, paths)
	}
	return paths
}

// findPaths moves objects from wanted, which has them by inode, to paths.
func (f *FS) findPaths(ctx context.Context, pool osdmap.PoolID, wanted map[uint64][]object.Name, paths map[object.Name]string) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	s := &pathSearch{fs: f, finish: cancel, wanted: wanted, paths: paths}
	s.workers.SetLimit(scanWidth)
	s.note(format.RootNumber, "/", "")
	s.visit(ctx, poolRoot(pool), "/")
	_ = s.workers.Wait()
}

type pathSearch struct {
	fs      *FS
	finish  context.CancelFunc
	workers errgroup.Group

	mu     sync.Mutex
	wanted map[uint64][]object.Name
	paths  map[object.Name]string
}

func (s *pathSearch) note(number uint64, dir, name string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, wanted := range s.wanted[number] {
		s.paths[wanted] = path.Join(dir, name)
	}
	if delete(s.wanted, number); len(s.wanted) == 0 {
		s.finish()
	}
}

func (s *pathSearch) visit(ctx context.Context, dir ID, at string) {
	for from, more := "", len(at) < maxPathLength; more && ctx.Err() == nil; {
		patience, cancel := context.WithTimeout(ctx, pagePatience)
		result, _ := s.fs.do(patience, dir, object.NewOp().ListKeys(object.Omap, from, keyPage))
		cancel()
		page := result.Output(0)
		var directories []entry
		for _, pair := range page.Pairs {
			e, _ := parseEntry(slot{dir, pair.Key}, pair.Value)
			if s.note(e.Target.Inode, at, e.name); e.isDirectory() {
				directories = append(directories, e)
			}
			from = pair.Key + "\x00"
		}
		for _, e := range directories {
			visit := func() error {
				s.visit(ctx, e.id(), path.Join(at, e.name))
				return nil
			}
			if !s.workers.TryGo(visit) {
				_ = visit()
			}
		}
		more = page.More && len(page.Pairs) > 0
	}
}

// wholesOf takes objects by inode, and returns those of parts by the joined file. It passes over what is slow to read.
func (f *FS) wholesOf(ctx context.Context, root ID, objects map[uint64][]object.Name) map[uint64][]object.Name {
	ctx, cancel := context.WithTimeout(ctx, pagePatience)
	defer cancel()
	inodes := slices.Collect(maps.Keys(objects))
	found := make([]uint64, len(inodes))
	_ = forEach(ctx, len(inodes), func(ctx context.Context, at int) error {
		r, _, _ := f.loadForDelete(ctx, root.sibling(inodes[at]))
		found[at] = r.Whole
		return nil
	})
	wholes := make(map[uint64][]object.Name)
	for at, whole := range found {
		if whole != 0 {
			wholes[whole] = append(wholes[whole], objects[inodes[at]]...)
		}
	}
	return wholes
}
