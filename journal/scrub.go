package journal

import (
	"context"
	"errors"
	"os"
	"strings"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sys/unix"
)

// scrubRest is how many times as long as a check of the index took the next one is put off.
const scrubRest = 100

// ScrubIndex has every table of the index read from the disk, past all caches,
// and checked. Damage stops the store. It returns at once and may be called as
// often as one likes: calls are merged, and checking takes 1% of the time at most.
func (s *Store) ScrubIndex() { nudge(s.wakeScrubber) }

func (s *Store) scrubLoop() {
	for s.await(s.wakeScrubber) {
		began := time.Now()
		if err := s.checkTables(s.fail); err != nil {
			s.fail(err)
		}
		select {
		case <-s.life.Done():
		case <-time.After(scrubRest * time.Since(began)):
		}
	}
}

// checkTables reports each table that is damaged or missing.
func (s *Store) checkTables(report func(error)) error {
	names, err := s.tableNames()
	if err != nil {
		return err
	}
	for name := range names {
		if s.life.Err() != nil {
			break
		}
		err := s.checkTable(s.fs.PathJoin(s.dir, indexDir, name))
		if errors.Is(err, os.ErrNotExist) {
			// A compaction may have replaced it.
			if now, _ := s.tableNames(); !now[name] {
				continue
			}
		}
		if isExhaustion(err) {
			return err
		} else if err != nil {
			report(corrupt("index file %s: %s", name, strings.TrimSpace(err.Error())))
		}
	}
	return nil
}

func (s *Store) tableNames() (map[string]bool, error) {
	levels, err := s.db.SSTables()
	names := map[string]bool{}
	for _, level := range levels {
		for _, table := range level {
			names[table.BackingSSTNum.String()+".sst"] = true
		}
	}
	return names, indexError(err)
}

func (s *Store) checkTable(path string) error {
	file, err := s.indexFS.Open(path)
	if err != nil {
		return err
	}
	if file.Fd() != vfs.InvalidFd {
		_ = unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED) // If refused, the page cache is checked.
	}
	readable, err := sstable.NewSimpleReadable(file)
	if err != nil {
		return errors.Join(err, file.Close())
	}
	options := &pebble.Options{}
	options.EnsureDefaults()
	reader, err := sstable.NewReader(context.Background(), readable, options.MakeReaderOptions())
	if err != nil {
		return errors.Join(err, readable.Close())
	}
	return errors.Join(reader.ValidateBlockChecksums(), reader.Close())
}
