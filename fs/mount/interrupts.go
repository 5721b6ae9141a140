package mount

import "sync"

// interrupts passes the kernel's word of a signal to requests that wait for a lock. No other request heeds one.
type interrupts struct {
	mu      sync.Mutex
	waiting map[uint64]chan struct{}
}

// expect is called for a request before the next is read, which may be its interrupt.
func (i *interrupts) expect(request uint64) {
	i.mu.Lock()
	defer i.mu.Unlock()
	if i.waiting == nil {
		i.waiting = map[uint64]chan struct{}{}
	}
	i.waiting[request] = make(chan struct{})
}

// of returns a channel that is closed once a request has been ended.
func (i *interrupts) of(request uint64) <-chan struct{} {
	i.mu.Lock()
	defer i.mu.Unlock()
	signal := i.waiting[request]
	if signal == nil {
		signal = make(chan struct{})
		close(signal)
	}
	return signal
}

func (i *interrupts) end(request uint64) {
	i.mu.Lock()
	defer i.mu.Unlock()
	if signal := i.waiting[request]; signal != nil {
		close(signal)
		delete(i.waiting, request)
	}
}

func (i *interrupts) endAll() {
	i.mu.Lock()
	defer i.mu.Unlock()
	for _, signal := range i.waiting {
		close(signal)
	}
	clear(i.waiting)
}
