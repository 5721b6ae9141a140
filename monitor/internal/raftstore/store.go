// Package raftstore keeps a monitor's Raft log, term and vote in Pebble. Every change is synced before
// its call returns, and a Store is safe for concurrent use.
//
//	"l" index (8 bytes, big-endian)  ->  entry (MessagePack)
//	"s" name                         ->  Raft's own bytes
//
// The version of this layout is that of the monitor's directory, which is checked before the store is opened.
package raftstore

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"log/slog"
	"os"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/raft"

	"shoal/cluster/codec"
)

const (
	logPrefix    = 'l'
	stablePrefix = 's'
)

// Raft recognises a missing key by this exact text.
var errNotFound = errors.New("not found")

// Store is a raft.LogStore and a raft.StableStore.
type Store struct{ db *pebble.DB }

type entry struct {
	Term       uint64 `msgpack:"term"`
	Type       uint8  `msgpack:"type"`
	Data       []byte `msgpack:"data"`
	Extensions []byte `msgpack:"extensions"`
}

// Create makes an empty store.
func Create(dir string, logger *slog.Logger) (*Store, error) {
	return open(dir, options(vfs.Default, logger, true))
}

// Open opens a store. A missing one is an error: a monitor that forgot its votes could elect two leaders.
func Open(dir string, logger *slog.Logger) (*Store, error) { return OpenOn(vfs.Default, dir, logger) }

// OpenOn is Open on a given file system.
func OpenOn(disk vfs.FS, dir string, logger *slog.Logger) (*Store, error) {
	return open(dir, options(disk, logger, false))
}

// OpenReadOnly opens a store without changing its files. Damage gives errors, and does not end the process.
func OpenReadOnly(dir string, logger *slog.Logger) (*Store, error) {
	readOnly := options(vfs.Default, logger, false)
	readOnly.ReadOnly = true
	readOnly.EventListener = &pebble.EventListener{DataCorruption: func(pebble.DataCorruptionInfo) {}}
	return open(dir, readOnly)
}

func open(dir string, options *pebble.Options) (*Store, error) {
	db, err := pebble.Open(dir, options)
	if err != nil {
		return nil, fmt.Errorf("opening the Raft log in %s: %w", dir, err)
	}
	return &Store{db}, nil
}

func options(disk vfs.FS, logger *slog.Logger, create bool) *pebble.Options {
	return &pebble.Options{
		FS:                 durableNames{disk},
		ErrorIfExists:      create,
		ErrorIfNotExists:   !create,
		FormatMajorVersion: pebble.FormatValueSeparation,
		CacheSize:          1 << 20,
		MemTableSize:       512 << 10,
		MaxOpenFiles:       100,
		Logger:             pebbleLogger{logger},
	}
}

// durableNames syncs each new file's name before the file is used. Pebble makes a manifest, makes the marker
// that names it and removes the old marker, and syncs the folder only then; a power cut could keep a later
// step and lose an earlier one. This store makes so few files that all can pay for the extra sync.
type durableNames struct{ vfs.FS }

func (d durableNames) Create(path string, category vfs.DiskWriteCategory) (vfs.File, error) {
	file, err := d.FS.Create(path, category)
	if err != nil {
		return nil, err
	}
	folder, err := d.OpenDir(d.PathDir(path))
	if err == nil {
		err = errors.Join(folder.Sync(), folder.Close())
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return file, nil
}

func (d durableNames) Unwrap() vfs.FS { return d.FS }

// Close releases the store.
func (s *Store) Close() error { return s.db.Close() }

func logKey(index uint64) []byte { return binary.BigEndian.AppendUint64([]byte{logPrefix}, index) }

func stableKey(name []byte) []byte { return append([]byte{stablePrefix}, name...) }

// FirstIndex returns the index of the oldest entry, or zero.
func (s *Store) FirstIndex() (uint64, error) { return s.edge((*pebble.Iterator).First) }

// LastIndex returns the index of the newest entry, or zero.
func (s *Store) LastIndex() (uint64, error) { return s.edge((*pebble.Iterator).Last) }

func (s *Store) edge(seek func(*pebble.Iterator) bool) (uint64, error) {
	entries, err := s.db.NewIter(&pebble.IterOptions{LowerBound: []byte{logPrefix}, UpperBound: []byte{logPrefix + 1}})
	if err != nil {
		return 0, err
	}
	var index uint64
	if seek(entries) {
		index = binary.BigEndian.Uint64(entries.Key()[1:])
	}
	return index, entries.Close()
}

// GetLog reads one entry.
func (s *Store) GetLog(index uint64, log *raft.Log) error {
	encoded, err := s.get(logKey(index), raft.ErrLogNotFound)
	if err != nil {
		return err
	}
	var stored entry
	if err := codec.Unmarshal(encoded, &stored); err != nil {
		return fmt.Errorf("entry %d of the Raft log: %w", index, err)
	}
	*log = raft.Log{Index: index, Term: stored.Term, Type: raft.LogType(stored.Type), Data: stored.Data, Extensions: stored.Extensions}
	return nil
}

// StoreLog writes one entry.
func (s *Store) StoreLog(log *raft.Log) error { return s.StoreLogs([]*raft.Log{log}) }

// StoreLogs writes all the entries or none.
//
// Entries that leave a gap follow a snapshot from the leader, and replace the whole log. Raft would keep its
// end, which may hold a deposed leader's proposal, and could later pass that on as committed. Raft's own
// remedy, MonotonicLogStore, also drops acknowledged entries when a snapshot arrives late.
func (s *Store) StoreLogs(logs []*raft.Log) error {
	last, err := s.LastIndex()
	if err != nil || len(logs) == 0 {
		return err
	}
	batch := s.db.NewBatch()
	defer batch.Close()
	if first := logs[0].Index; first > last+1 {
		if err := batch.DeleteRange(logKey(0), logKey(first), nil); err != nil {
			return err
		}
	}
	for _, log := range logs {
		encoded, err := codec.Marshal(entry{log.Term, uint8(log.Type), log.Data, log.Extensions})
		if err != nil {
			return err
		}
		if err := batch.Set(logKey(log.Index), encoded, nil); err != nil {
			return err
		}
	}
	return batch.Commit(pebble.Sync)
}

// DeleteRange removes the entries from first to last, both included.
func (s *Store) DeleteRange(first, last uint64) error {
	return s.db.DeleteRange(logKey(first), append(logKey(last), 0), pebble.Sync)
}

// Set stores one of Raft's values.
func (s *Store) Set(name, value []byte) error { return s.db.Set(stableKey(name), value, pebble.Sync) }

// Get returns what Set stored.
func (s *Store) Get(name []byte) ([]byte, error) { return s.get(stableKey(name), errNotFound) }

// SetUint64 stores one of Raft's numbers.
func (s *Store) SetUint64(name []byte, value uint64) error {
	return s.Set(name, binary.BigEndian.AppendUint64(nil, value))
}

// GetUint64 returns what SetUint64 stored.
func (s *Store) GetUint64(name []byte) (uint64, error) {
	value, err := s.Get(name)
	if err != nil {
		return 0, err
	}
	if len(value) != 8 {
		return 0, fmt.Errorf("the stored %s has %d bytes, not 8", name, len(value))
	}
	return binary.BigEndian.Uint64(value), nil
}

func (s *Store) get(key []byte, missing error) ([]byte, error) {
	value, closer, err := s.db.Get(key)
	if errors.Is(err, pebble.ErrNotFound) {
		return nil, missing
	}
	if err != nil {
		return nil, err
	}
	defer closer.Close()
	return bytes.Clone(value), nil
}

type pebbleLogger struct{ logger *slog.Logger }

func (l pebbleLogger) Infof(format string, args ...any) {
	l.logger.Debug("pebble", "says", fmt.Sprintf(format, args...))
}

func (l pebbleLogger) Errorf(format string, args ...any) {
	l.logger.Error("pebble", "says", fmt.Sprintf(format, args...))
}

// Fatalf must not return: Pebble would report a failed commit as a success.
func (l pebbleLogger) Fatalf(format string, args ...any) {
	l.logger.Error("the monitor's disk failed", "cause", fmt.Sprintf(format, args...))
	os.Exit(1)
}
