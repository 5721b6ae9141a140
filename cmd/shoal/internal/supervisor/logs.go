package supervisor

import (
	"errors"
	"io"
	"os"
	"syscall"
)

// maxLogSize is the size at which a log is moved to NAME.1, replacing the one before.
const maxLogSize = 16 << 20

// OpenLog opens a log file for appending. With no room for the file the log is lost, which is better than
// a daemon that cannot start.
func OpenLog(path string) (*os.File, error) {
	log, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	if errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) || errors.Is(err, syscall.EROFS) {
		return os.OpenFile(os.DevNull, os.O_WRONLY, 0)
	}
	return log, err
}

// TrimLog rotates a log that has reached its limit. It copies and truncates, because daemons write straight
// to their files: through a pipe, a frozen supervisor would freeze them too.
func TrimLog(path string) error {
	if info, err := os.Stat(path); err != nil || info.Size() < maxLogSize {
		return err
	}
	log, err := os.Open(path)
	if err != nil {
		return err
	}
	defer log.Close()
	older, err := os.OpenFile(path+".1", os.O_WRONLY|os.O_CREATE|os.O_TRUNC, 0o600)
	if err == nil {
		_, err = io.Copy(older, log)
		err = errors.Join(err, older.Close())
	}
	// The copy fails on a full disk, which is when truncating matters most.
	return errors.Join(err, os.Truncate(path, 0))
}
