package journal

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// place is a store's directory on a real file system, held open. All paths are
// resolved through it, so no I/O can reach another directory that takes its name.
type place struct {
	dir    string
	handle *os.File
	anchor string // Names the directory wherever it is. Without /proc it is dir.
	info   os.FileInfo
	device uint64
	parts  map[string]os.FileInfo // What the directory held when it was opened.
}

// holdPlace locks the directory itself, which unlike a lock file cannot be
// deleted and made again around a store that is open.
func holdPlace(dir string) (*place, error) {
	handle, err := os.OpenFile(dir, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if errors.Is(err, os.ErrNotExist) {
		return nil, ErrUnformatted
	} else if err != nil {
		return nil, err
	}
	// Some network file systems lock no directories. The lock file remains there.
	if err := unix.Flock(int(handle.Fd()), unix.LOCK_EX|unix.LOCK_NB); errors.Is(err, unix.EAGAIN) {
		return nil, errors.Join(ErrLocked, handle.Close())
	}
	p := &place{dir: dir, handle: handle, anchor: fmt.Sprintf("/proc/self/fd/%d", handle.Fd()), parts: map[string]os.FileInfo{}}
	var stat unix.Stat_t
	if p.info, err = handle.Stat(); err == nil {
		err = unix.Fstat(int(handle.Fd()), &stat)
	}
	if err != nil {
		return nil, errors.Join(err, p.close())
	}
	p.device = stat.Dev
	if found, err := os.Stat(p.anchor); err != nil || !os.SameFile(found, p.info) {
		p.anchor = dir
	}
	p.noteParts()
	return p, nil
}

// noteParts must not be called once others may be checking.
func (p *place) noteParts() {
	for _, name := range []string{labelFile, segmentDir, indexDir} {
		if info, err := os.Stat(filepath.Join(p.anchor, name)); err == nil {
			p.parts[name] = info
		}
	}
}

func (p *place) close() error {
	_ = unix.Flock(int(p.handle.Fd()), unix.LOCK_UN) // A child between fork and exec shares the descriptor.
	return p.handle.Close()
}

func (p *place) resolve(path string) string {
	if rest, inside := strings.CutPrefix(path, strings.TrimSuffix(p.dir, "/")); inside && (rest == "" || rest[0] == '/') {
		return p.anchor + rest
	}
	return path
}

// check tells if the directory, or a part of it, is no longer where it was.
func (p *place) check() error {
	switch found, err := os.Stat(p.dir); {
	case errors.Is(err, os.ErrNotExist), errors.Is(err, unix.ENOTDIR):
		return diskFailed("its directory was renamed, deleted or unmounted")
	case err != nil:
		return diskFailed("%w", err)
	case !os.SameFile(found, p.info):
		return diskFailed("its directory was unmounted or replaced by another, in which nothing will be written")
	}
	for name, info := range p.parts {
		switch found, err := os.Stat(filepath.Join(p.anchor, name)); {
		case errors.Is(err, os.ErrNotExist), err == nil && !os.SameFile(found, info):
			return diskFailed("%q in it was deleted, renamed or replaced", name)
		case err != nil:
			return diskFailed("%w", p.rename(err))
		}
	}
	return nil
}

// rename puts the path that people know back into an error.
func (p *place) rename(err error) error {
	var onPath *os.PathError
	var onLink *os.LinkError
	if errors.As(err, &onPath) {
		onPath.Path = p.known(onPath.Path)
	} else if errors.As(err, &onLink) {
		onLink.Old, onLink.New = p.known(onLink.Old), p.known(onLink.New)
	}
	return err
}

func (p *place) known(path string) string {
	if rest, inside := strings.CutPrefix(path, p.anchor); inside {
		return p.dir + rest
	}
	return path
}

func (p *place) deviceName() string {
	return fmt.Sprintf("%d:%d", unix.Major(p.device), unix.Minor(p.device))
}

// fileSystemID joins the device's number to the id of this boot, since other machines use the same numbers.
func (p *place) fileSystemID() string {
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if err != nil {
		return ""
	}
	return strings.TrimSpace(string(boot)) + "/" + p.deviceName()
}

// deviceProgress is the kernel's count of the reads and writes that the block
// device has finished, for any process. Some file systems name no device.
func (p *place) deviceProgress() (finished [ioClasses]int64, known bool) {
	text, err := os.ReadFile("/sys/dev/block/" + p.deviceName() + "/stat")
	if err != nil {
		return finished, false
	}
	return parseProgress(string(text))
}

// parseProgress counts discards and flushes as writes, which wait behind them, as during an fstrim. A device
// whose statistics are turned off shows none of anything.
func parseProgress(stat string) (finished [ioClasses]int64, known bool) {
	const readsField, writesField, discardsField, flushesField = 0, 4, 11, 15
	for i, field := range strings.Fields(stat) {
		count, _ := strconv.ParseInt(field, 10, 64)
		switch i {
		case readsField:
			finished[reads] += count
		case writesField, discardsField, flushesField:
			finished[writes] += count
		}
	}
	return finished, finished != [ioClasses]int64{}
}

// unlinked tells whether an open file has lost its name. It asks for no times,
// since that would make the next write record finer ones.
func unlinked(fd uintptr) bool {
	var stat unix.Statx_t
	err := unix.Statx(int(fd), "", unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC, unix.STATX_NLINK, &stat)
	return err == nil && stat.Mask&unix.STATX_NLINK != 0 && stat.Nlink == 0
}
