package mount

import (
	"errors"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"shoal/fs"
)

// closeGrace is how long a flock that may not wait is tried all the same. The kernel tells a mount of a file's
// last close only after close(2) has returned, so the lock in the way may be one that its holder has given up.
const closeGrace = 100 * time.Millisecond

var lockTypes = [...]uint32{fs.Unlocked: unix.F_UNLCK, fs.Shared: unix.F_RDLCK, fs.Exclusive: unix.F_WRLCK}

func lockOf(in *fuse.LkIn) fs.Lock {
	lock := fs.Lock{Owner: in.Owner, Start: int64(in.Lk.Start), Last: int64(in.Lk.End), Whole: in.LkFlags&fuse.LK_FLOCK != 0, Process: in.Lk.Pid}
	for kind, number := range lockTypes {
		if number == in.Lk.Typ {
			lock.Kind = fs.LockKind(kind)
		}
	}
	return lock
}

func (a *adapter) GetLk(_ <-chan struct{}, in *fuse.LkIn, out *fuse.LkOut) fuse.Status {
	ctx, done := a.begin(in.Pid)
	defer done()
	lock, err := a.open.get(in.Fh).Conflict(ctx, lockOf(in))
	out.Lk = fuse.FileLock{Start: uint64(lock.Start), End: uint64(lock.Last), Typ: lockTypes[lock.Kind], Pid: lock.Process}
	return a.status(err)
}

func (a *adapter) SetLk(_ <-chan struct{}, in *fuse.LkIn) fuse.Status {
	giveUp := make(chan struct{})
	if in.LkFlags&fuse.LK_FLOCK != 0 {
		defer time.AfterFunc(closeGrace, func() { close(giveUp) }).Stop()
	} else {
		close(giveUp)
	}
	return a.status(a.lock(in, giveUp))
}

// SetLkw gives up on any signal. The kernel then starts the call again if the signal's handler asks for that.
func (a *adapter) SetLkw(_ <-chan struct{}, in *fuse.LkIn) fuse.Status {
	err := a.lock(in, a.interrupts.of(in.Unique))
	if errors.Is(err, fs.ErrLocked) {
		return fuse.EINTR
	}
	return a.status(err)
}

func (a *adapter) lock(in *fuse.LkIn, giveUp <-chan struct{}) error {
	ctx, done := a.begin(in.Pid)
	defer done()
	changed, err := a.open.get(in.Fh).WaitLock(ctx, lockOf(in), giveUp)
	if changed {
		// The kernel holds no lock on the inode during this request, so its pages can be dropped too.
		a.server.InodeNotify(in.NodeId, 0, 0)
	}
	return err
}
