package mount

import (
	"errors"
	"maps"
	"sync"

	"shoal/fs"
)

// maxRetries bounds the threads that are remembered as being in the middle of a retry.
const maxRetries = 4096

// retries handles a path that leads to a file with no name, or through a name that another mount has just changed.
// Most likely the kernel's names are out of date, so ESTALE tells it to look again. It does that only once, so the
// same thread's next open takes the same file, or the one that the thread has looked up since.
//
// The kernel does not say when a call ends. So a retry that needs no open, as for stat or readlink, seems to last until
// the thread's next open or failed lookup, and that one open may take a name that is a second old. Ending a retry by
// time would instead give ESTALE to a program whose call had only been slow.
type retries struct {
	mu      sync.Mutex
	threads map[uint32]retry
	count   uint64
}

type retry struct {
	id     fs.ID
	number uint64
}

// mayHaveMoved is false for callers outside this process's namespace, whose retries cannot be told apart.
func (a *adapter) mayHaveMoved(thread uint32, id fs.ID) bool {
	return thread != 0 && a.files.MayHaveMoved(id) && !a.files.InSnapshot(id)
}

// due reports whether an open is to be sent back.
func (r *retries) due(thread uint32, id fs.ID, doubtful bool) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !doubtful || r.threads[thread].id == id {
		delete(r.threads, thread)
		return false
	}
	r.setLocked(thread, id)
	return true
}

func (r *retries) setLocked(thread uint32, id fs.ID) {
	if r.threads == nil {
		r.threads = make(map[uint32]retry)
	}
	// A retry that ends in no open is never seen to end. Those under way are among the latest.
	if r.count++; len(r.threads) >= maxRetries {
		maps.DeleteFunc(r.threads, func(_ uint32, old retry) bool { return old.number+maxRetries/2 < r.count })
	}
	r.threads[thread] = retry{id, r.count}
}

// begin starts a retry in the middle of a path, and reports false if the thread is in one already.
func (r *retries) begin(thread uint32) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	_, retrying := r.threads[thread]
	if !retrying {
		r.setLocked(thread, 0)
	}
	return !retrying
}

// after notes that an error uses up a thread's retry, and returns it.
func (r *retries) after(thread uint32, err error) error {
	if errors.Is(err, fs.ErrStale) {
		r.begin(thread)
	}
	return err
}

// lookedUp follows a retry along its path. If a name is gone, the retry ends with no open.
func (r *retries) lookedUp(thread uint32, id fs.ID, found bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if _, retrying := r.threads[thread]; retrying && found {
		r.setLocked(thread, id)
	} else {
		delete(r.threads, thread)
	}
}
