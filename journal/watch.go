package journal

import (
	"errors"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// An I/O is taken for hung after this many ticks. Ticks are counted, not the
// clock, so that a process that was frozen or starved does not blame its disk.
const (
	hungOnSilentDevice  = 8  // The device has finished nothing for anybody meanwhile.
	hungOnUnknownDevice = 15 // The kernel does not say what the device does.
	hungOnBusyDevice    = 30

	// probeSegments is how many segment files are looked for in each probe.
	probeSegments = 32
)

// hangWatch is what is remembered from one tick to the next.
type hangWatch struct {
	finished [ioClasses]int64
	silent   [ioClasses]int // Ticks since finished changed.
}

// watchForHangs does no I/O on the disk itself.
func (s *Store) watchForHangs(hung chan<- struct{}) {
	var w hangWatch
	s.every(s.options.hangTick, func() error {
		ages := s.guard.tick()
		var finished [ioClasses]int64
		var known bool
		if p := s.guard.place.Load(); p != nil && ages != [ioClasses]int{} {
			finished, known = p.deviceProgress()
		}
		if err := w.judge(ages, finished, known, s.options.hangTick); err != nil {
			s.stop(s.explain(err))
			close(hung)
		}
		return nil
	})
}

func (w *hangWatch) judge(ages [ioClasses]int, finished [ioClasses]int64, known bool, tick time.Duration) error {
	// A read may be queued behind writes. Reads prove nothing about a write: a frozen file system serves them.
	finished[reads] += finished[writes]
	for class, name := range [...]string{reads: "read", writes: "write"} {
		if w.silent[class]++; finished[class] != w.finished[class] {
			w.finished[class], w.silent[class] = finished[class], 0
		}
		patience := hungOnBusyDevice
		if !known {
			patience = hungOnUnknownDevice
		} else if w.silent[class] >= hungOnSilentDevice-1 {
			patience = hungOnSilentDevice
		}
		if ages[class] >= patience {
			return diskFailed("it hangs: a %s has not finished in %s", name, time.Duration(ages[class])*tick)
		}
	}
	return nil
}

// probe finds, without writing a byte, what an idle store would not notice.
func (s *Store) probe() error {
	if s.guard.place.Load() == nil {
		return s.guard.try(reads, func() error { return nil })
	}
	for _, check := range []func() error{s.probePlace, s.probeReading, s.probeWriting, s.probeFiles} {
		// Running out of descriptors or memory for a moment says nothing about the disk.
		if err := check(); err != nil && !isExhaustion(err) {
			return err
		}
	}
	return nil
}

func (s *Store) probePlace() error {
	if p := s.guard.place.Load(); p != nil {
		return s.guard.try(reads, p.check)
	}
	return nil
}

// probeReading reads the start of the label from the device itself.
func (s *Store) probeReading() error {
	file, err := openSegmentFile(s.fs, s.path(labelFile), false)
	if err != nil {
		return err
	}
	defer file.Close()
	buffer := bounces.Get().(*bounce)
	defer bounces.Put(buffer)
	n, err := file.ReadAt(buffer[:blockBytes], 0)
	if n < labelFixedBytes && err != nil && !errors.Is(err, io.EOF) {
		return err
	}
	if n < labelFixedBytes || string(buffer[:len(labelMagic)]) != labelMagic || int64(bigEndian.Uint64(buffer[12:])) != s.storeID {
		return corrupt("the label is unreadable")
	}
	return nil
}

// probeWriting makes an empty write, which a file system refuses if it has turned
// read-only and holds up if it is frozen. It also puts back a deleted lock file.
func (s *Store) probeWriting() error {
	err := s.guard.try(writes, func() error {
		file, err := os.OpenFile(s.guard.resolve(s.path(lockFile)), os.O_WRONLY|os.O_CREATE, 0o600)
		if err != nil {
			return err
		}
		defer file.Close()
		_, err = unix.Pwrite(int(file.Fd()), nil, 0)
		return os.NewSyscallError("write", err)
	})
	if isDeviceError(err) {
		return err
	}
	return nil
}

// probeFiles looks for the index's manifest and for some segments, all in time.
// Those that are open would serve on after their deletion, until the next start.
func (s *Store) probeFiles() error {
	isManifest := func(name string) bool { return strings.HasPrefix(name, "MANIFEST-") }
	// A listing can miss a manifest that is being replaced, but not twice.
	for tries := 2; ; tries-- {
		if tries == 0 {
			return corrupt("the manifest of the index was deleted")
		}
		if names, err := s.fs.List(s.path(indexDir)); err != nil || slices.ContainsFunc(names, isManifest) {
			break
		}
	}
	sample := s.segments.pinSample(probeSegments)
	defer s.segments.unpin(sample)
	for _, p := range sample {
		if found, err := exists(s.fs, s.segments.path(p.source.number, segmentSuffix)); !found && err == nil {
			return corrupt("segment %d is in use and was deleted", p.source.number)
		}
	}
	return nil
}

// readFailed decides whose fault a failed read of object data is. It returns
// ErrCorrupt if only those blocks are lost, and otherwise stops the store.
func (s *Store) readFailed(err error) error {
	if !s.guard.readOnly {
		if isExhaustion(err) {
			s.fail(err)
		} else if fault := s.probe(); fault != nil {
			s.fail(fault)
		}
		if stopped := s.Err(); stopped != nil {
			return stopped
		}
	}
	if errors.Is(err, ErrCorrupt) {
		return err
	}
	return corrupt("%w", err)
}
