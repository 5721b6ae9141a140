package journal

import (
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// The label is what makes a directory a store. Its version covers the segments
// and the index too. Every version keeps the magic, the version and the final
// checksum where they are, so that damage is not mistaken for a newer format.
//
//	0       8         12         20
//	| magic | version | store id | identity | CRC32C |
const (
	labelMagic      = "SHOALDSK"
	formatVersion   = 2 // Version 2 added clones.
	labelFixedBytes = 20

	// MaxIdentityBytes limits the identity given to Format.
	MaxIdentityBytes = 64 << 10

	labelFile     = "label"
	newLabelFile  = "label.new" // Marks what is beside it as left by an unfinished Format.
	nextLabelFile = "label.next"
	lockFile      = "lock"
	tailCutFile   = "tail-cut"
	indexDir      = "index"
	segmentDir    = "segments"
)

type label struct {
	storeID  int64
	identity []byte
	outdated bool
}

func (l label) encode(version uint32) []byte {
	b := bigEndian.AppendUint32([]byte(labelMagic), version)
	b = append(bigEndian.AppendUint64(b, uint64(l.storeID)), l.identity...)
	return bigEndian.AppendUint32(b, checksum(b))
}

func readLabel(fs vfs.FS, dir string) (label, error) {
	file, err := fs.Open(fs.PathJoin(dir, labelFile))
	if errors.Is(err, os.ErrNotExist) {
		return label{}, ErrUnformatted
	} else if err != nil {
		return label{}, err
	}
	defer file.Close()
	b, err := io.ReadAll(io.LimitReader(file, 2*MaxIdentityBytes))
	if err != nil {
		return label{}, err
	}
	end := len(b) - sumBytes
	if end < labelFixedBytes || string(b[:8]) != labelMagic || bigEndian.Uint32(b[end:]) != checksum(b[:end]) {
		return label{}, corrupt("the label is unreadable")
	}
	version := bigEndian.Uint32(b[8:])
	if version > formatVersion {
		return label{}, fmt.Errorf("%w: it has format %d, and this program reads up to %d", ErrNewerFormat, version, formatVersion)
	}
	return label{storeID: int64(bigEndian.Uint64(b[12:])), identity: b[labelFixedBytes:end], outdated: version < formatVersion}, nil
}

// raiseVersion keeps older programs out, before anything is written that they would misread.
// All that they wrote is read as it is.
func (s *Store) raiseVersion(l label) error {
	if !l.outdated || s.guard.readOnly {
		return nil
	}
	if err := s.createFile(nextLabelFile, l.encode(formatVersion)); err != nil {
		return err
	}
	if err := s.fs.Rename(s.path(nextLabelFile), s.path(labelFile)); err != nil {
		return err
	}
	if p := s.guard.place.Load(); p != nil {
		p.noteParts()
	}
	return syncDir(s.fs, s.dir)
}

// Identity returns the bytes given to Format. It takes no lock and writes nothing.
func Identity(dir string, opts Options) ([]byte, error) {
	l, err := readLabel(opts.withDefaults().FS, dir)
	if err != nil {
		return nil, fmt.Errorf("read %s: %w", dir, classify(err))
	}
	return l.identity, nil
}

// Format makes an empty store in dir, creating dir if need be. It refuses with
// ErrFormatted a directory that holds a store, even one that has lost its label.
// A Format that was interrupted can be run again.
func Format(dir string, identity []byte, opts Options) error {
	s := newStore(dir, opts)
	formatted := make(chan error, 1)
	go func() { formatted <- errors.Join(s.format(identity), s.closeFiles()) }()
	select {
	case err := <-formatted:
		if err != nil {
			return fmt.Errorf("format %w", s.explain(err))
		}
		return nil
	case <-s.lost:
		return fmt.Errorf("format %w", s.Err())
	}
}

func (s *Store) format(identity []byte) error {
	if len(identity) > MaxIdentityBytes {
		return invalid("identity is longer than %d bytes", MaxIdentityBytes)
	}
	if err := makeDir(s.fs, s.dir); err != nil {
		return err
	}
	// Whoever made the directory may not have synced its name.
	if err := syncDir(s.fs, s.fs.PathDir(s.fs.PathJoin(s.dir))); err != nil && !errors.Is(err, os.ErrPermission) {
		return err
	}
	if err := s.holdPlace(); err != nil {
		return err
	}
	if err := s.lockDir(); err != nil {
		return err
	}
	if err := s.clearUnfinishedFormat(); err != nil {
		return err
	}
	l := label{storeID: int64(randomNumber()), identity: identity}
	if err := s.createFile(newLabelFile, l.encode(formatVersion)); err != nil {
		return err
	}
	if err := makeDir(s.fs, s.segments.dir); err != nil {
		return err
	}
	s.writer.storeID = l.storeID
	if err := s.writer.startSegment(1, 1); err != nil {
		return err
	}
	if err := s.openIndex(true); err != nil {
		return err
	}
	if err := s.db.Set(appliedKey, applied{s.writer.position, 1}.encode(nil), pebble.NoSync); err != nil {
		return err
	}
	if err := errors.Join(s.flushIndex(), syncDir(s.fs, s.dir)); err != nil {
		return err
	}
	if err := s.fs.Rename(s.path(newLabelFile), s.path(labelFile)); err != nil {
		return err
	}
	return syncDir(s.fs, s.dir)
}

func (s *Store) clearUnfinishedFormat() error {
	unfinished, err := exists(s.fs, s.path(newLabelFile))
	if err != nil {
		return err
	}
	for _, name := range []string{labelFile, indexDir, segmentDir} {
		switch found, err := exists(s.fs, s.path(name)); {
		case err != nil:
			return err
		case found && (name == labelFile || !unfinished):
			return fmt.Errorf("%w: found %q", ErrFormatted, name)
		}
	}
	return errors.Join(s.fs.RemoveAll(s.path(indexDir)), s.fs.RemoveAll(s.path(segmentDir)), syncDir(s.fs, s.dir))
}

func (s *Store) path(name string) string { return s.fs.PathJoin(s.dir, name) }

func (s *Store) lockDir() error {
	if s.guard.readOnly {
		return s.lockWithoutWriting()
	}
	lock, err := s.fs.Lock(s.path(lockFile))
	if errors.Is(err, syscall.EAGAIN) {
		return ErrLocked
	}
	s.lock = lock
	return err
}

// createFile returns once the file and its name are durable.
func (s *Store) createFile(name string, content []byte) error {
	file, err := s.fs.Create(s.path(name), vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	if err := errors.Join(writeSynced(file, 0, content), file.Close()); err != nil {
		return err
	}
	return syncDir(s.fs, s.dir)
}

// makeDir makes a directory and its missing parents, durably.
func makeDir(fs vfs.FS, dir string) error {
	parent := fs.PathDir(fs.PathJoin(dir))
	if found, err := exists(fs, dir); found || err != nil || parent == dir {
		return err
	}
	if err := makeDir(fs, parent); err != nil {
		return err
	}
	if err := fs.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	return syncDir(fs, parent)
}

func randomNumber() uint64 {
	var b [8]byte
	rand.Read(b[:])
	return bigEndian.Uint64(b[:])
}
