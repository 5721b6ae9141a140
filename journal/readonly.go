package journal

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"

	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sys/unix"
)

var errReadOnly = invalid("the store is open for reading only")

// OpenReadOnly locks a store and shows what Open would, without writing to the
// disk: the journal is replayed into memory. It opens a damaged store too if its
// index can be loaded; see Damage. No failed read stops it, and Submit fails with ErrClosed.
func OpenReadOnly(dir string, opts Options) (*Store, error) {
	s := newStore(dir, opts)
	s.guard.readOnly, s.guard.onFault = true, func(error) {}
	s.indexFS = &overlay{MemFS: vfs.NewMem(), under: s.fs, hidden: map[string]bool{}}
	if err := s.openWatched(); err != nil {
		return nil, err
	}
	s.closing = true
	return s, nil
}

// Damage is what OpenReadOnly passed over and Open would have refused, or nil.
// The store may then show an earlier state than its last, or lack data.
func (s *Store) Damage() error { return errors.Join(s.damage...) }

// tolerate turns an error into Damage if the store is only being read.
func (s *Store) tolerate(err error) error {
	if err == nil || !s.guard.readOnly {
		return err
	}
	s.damage = append(s.damage, err)
	return nil
}

// lockWithoutWriting keeps out programs that lock only the lock file.
func (s *Store) lockWithoutWriting() error {
	if s.guard.place.Load() == nil {
		return nil
	}
	file, err := os.Open(s.guard.resolve(s.path(lockFile)))
	if errors.Is(err, os.ErrNotExist) {
		return nil
	} else if err != nil {
		return fmt.Errorf("lock: %w", s.guard.place.Load().rename(err))
	}
	s.lock = fileLock{file}
	if err := unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EAGAIN) {
		return ErrLocked
	}
	return nil
}

// overlay shows the files under it, and keeps every change in memory. It relies
// on Pebble never altering or renaming a file that an earlier run wrote.
type overlay struct {
	*vfs.MemFS
	under vfs.FS

	mu     sync.Mutex
	hidden map[string]bool
}

func (o *overlay) layer(path string) vfs.FS {
	o.mu.Lock()
	defer o.mu.Unlock()
	if _, err := o.MemFS.Stat(path); err == nil || o.hidden[path] {
		return o.MemFS
	}
	return o.under
}

func (o *overlay) Open(path string, opts ...vfs.OpenOption) (vfs.File, error) {
	return o.layer(path).Open(path, opts...)
}

func (o *overlay) Stat(path string) (vfs.FileInfo, error) { return o.layer(path).Stat(path) }

func (o *overlay) Remove(path string) error {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.hidden[path] = true
	return o.RemoveAll(path)
}

func (o *overlay) List(dir string) ([]string, error) {
	names, err := o.under.List(dir)
	if err != nil {
		return nil, err
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	names = slices.DeleteFunc(names, func(name string) bool { return o.hidden[o.PathJoin(dir, name)] })
	added, _ := o.MemFS.List(dir) // It has no such directory until something is written.
	names = append(names, added...)
	slices.Sort(names)
	return slices.Compact(names), nil
}
