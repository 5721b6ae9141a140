package node

import (
	"errors"
	"os"
	"syscall"

	"golang.org/x/sys/unix"
)

// reserveSize covers the settings twice over, a few credentials and the records of mounts.
const reserveSize = 256 << 10

func (d Dir) reservePath() string { return d.Path("run", "reserve") }

// keepReserve sets room aside, or as much as there is, for the small files that a full disk must not stop.
func (d Dir) keepReserve() {
	file, err := os.OpenFile(d.reservePath(), os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return
	}
	defer file.Close()
	const step = 4 << 10
	size := int64(0)
	if info, err := file.Stat(); err == nil {
		size = info.Size()
	}
	for ; size < reserveSize; size += step {
		if unix.Fallocate(int(file.Fd()), 0, size, step) != nil {
			if _, err := file.WriteAt(make([]byte, step), size); err != nil {
				return
			}
		}
	}
}

// withReserve runs a write, and if that finds no room, again with the reserve given up. What is left of it
// is taken back at once, before some log fills it.
func (d Dir) withReserve(write func() error) error {
	err := write()
	if (errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT)) && os.Remove(d.reservePath()) == nil {
		defer d.keepReserve()
		// Some file systems hand freed blocks out only after their next commit.
		_ = syncPath(d.Path("run"))
		return write()
	}
	return err
}
