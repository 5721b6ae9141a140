package journal

import (
	"errors"
	"fmt"
	"os"
)

// Erase gives up the store in dir, however damaged, so that Format can make another there. It is atomic,
// and refuses with ErrLocked a store that is open. The space comes back with the Format.
func Erase(dir string, opts Options) error {
	s := newStore(dir, opts)
	if err := errors.Join(s.erase(), s.closeFiles()); err != nil {
		return fmt.Errorf("erase %s: %w", dir, err)
	}
	return nil
}

func (s *Store) erase() error {
	if err := s.holdPlace(); err != nil {
		return err
	}
	if err := s.lockDir(); err != nil {
		return err
	}
	if err := s.fs.Remove(s.path(tailCutFile)); err != nil && !errors.Is(err, os.ErrNotExist) {
		return err
	}
	// Under this name the label marks all that is beside it as left by an unfinished Format.
	if err := s.fs.Rename(s.path(labelFile), s.path(newLabelFile)); err != nil {
		return err
	}
	return syncDir(s.fs, s.dir)
}
