package mount

import (
	"context"
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"shoal/cluster/buffer"
	"shoal/fs"
)

// go-fuse mounts, and decodes requests, but they are taken from the kernel here. Its own loop blocks a thread in each
// read, which costs several context switches a request, and it sets a buffer aside for each read of a file.

// These are from linux/fuse.h.
const (
	opcodeReadLink    = 5
	opcodeRead        = 15
	opcodeGetXattr    = 22
	opcodeListXattr   = 23
	opcodeReadDir     = 28
	opcodeWaitForLock = 33
	opcodeInterrupt   = 36
	opcodeIoctl       = 39
	opcodeReadDirPlus = 44
)

const (
	// inboxBytes has room for the largest write and what precedes its data.
	inboxBytes = maxRequest + blockSize
	// copiedBytes is the size up to which a request is copied out of the inbox, instead of keeping it.
	copiedBytes = 32 << 10
	// fixedReplyBytes has room for any reply, apart from a link's target or a part whose size the request gives.
	fixedReplyBytes = 512
	// maxParts is how many buffers one writev takes.
	maxParts = 1024
	// stackBytes is about what the goroutine of a request takes.
	stackBytes = 16 << 10
	// maxIdleWorkers bounds the goroutines that are kept for the stacks that they have grown.
	maxIdleWorkers = 32
)

// device carries requests from the kernel to an adapter. One worker at a time reads; it then passes that turn on,
// and answers its request itself.
type device struct {
	adapter  *adapter
	file     *os.File
	conn     syscall.RawConn
	protocol *fuse.ProtocolServer

	// inbox belongs to the worker whose turn it is.
	inbox   *buffer.Buffer
	turn    chan struct{}
	idle    atomic.Int32
	workers sync.WaitGroup
}

// openingDevice is held while this process opens the device, so that the descriptor which appears is known to be that one.
var openingDevice sync.Mutex

// attach mounts. The kernel's requests wait until the device is served.
func (a *adapter) attach(path string, options *fuse.MountOptions) (*device, error) {
	openingDevice.Lock()
	defer openingDevice.Unlock()
	earlier := deviceDescriptors()
	server, err := fuse.NewServer(a, path, options)
	if err != nil {
		return nil, fmt.Errorf("%w (%s)", err, mountAdvice())
	}
	d := &device{adapter: a, protocol: fuse.NewProtocolServer(a, options), turn: make(chan struct{})}
	if err := d.open(earlier); err != nil {
		go server.Serve()
		return nil, errors.Join(err, Unmount(path))
	}
	// The decoder learns what was agreed with the kernel by agreeing to it again.
	d.protocol.HandleRequest([][]byte{bytesOf(server.KernelSettings())}, [][]byte{make([]byte, fixedReplyBytes)})
	return d, nil
}

// open takes a copy of go-fuse's descriptor, and gives it to the poller.
func (d *device) open(earlier []int) (err error) {
	added := slices.DeleteFunc(deviceDescriptors(), func(descriptor int) bool { return slices.Contains(earlier, descriptor) })
	if len(added) != 1 {
		return fmt.Errorf("/proc/self/fd shows %d new descriptors for %s, not one: is /proc mounted?", len(added), devicePath)
	}
	// go-fuse omits this when it mounts directly. A child that held the device would make the mount hang, not fail,
	// once this process died.
	unix.CloseOnExec(added[0])
	copied, err := unix.FcntlInt(uintptr(added[0]), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return err
	}
	if err := unix.SetNonblock(copied, true); err != nil {
		return errors.Join(err, unix.Close(copied))
	}
	d.file = os.NewFile(uintptr(copied), devicePath)
	d.conn, err = d.file.SyscallConn()
	return err
}

func bytesOf[T any](value *T) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(value)), unsafe.Sizeof(*value))
}

// serve returns when the kernel has let go of the mount, and every request has been answered.
func (d *device) serve() {
	d.workers.Go(d.work)
	d.workers.Wait()
	openingDevice.Lock()
	defer openingDevice.Unlock()
	d.file.Close()
	// This finds the mount gone, and closes go-fuse's own descriptor.
	d.adapter.server.Serve()
}

// work begins with the turn to read.
func (d *device) work() {
	for open := true; open; {
		request, length, err := d.receive()
		if err != nil {
			// The poller reports a device whose mount has gone as one that it cannot poll, so no error here tells more.
			close(d.turn)
			d.adapter.interrupts.endAll()
			return
		}
		weight := int64(request.Len() + stackBytes)
		if header := (*fuse.InHeader)(unsafe.Pointer(&request.Bytes()[0])); header.Opcode == opcodeWaitForLock {
			d.adapter.interrupts.expect(header.Unique)
			// It may end only by a later request, for which it must leave room. The limit on threads bounds these.
			weight = 0
		}
		// Nothing is read during this wait, not even an interrupt. Killed callers are still found, and give their room back.
		_ = d.adapter.room.Acquire(context.Background(), weight) // That context never ends.
		select {
		case d.turn <- struct{}{}:
		default:
			d.workers.Go(d.work)
		}
		d.answer(request.Bytes()[:length])
		request.Release()
		d.adapter.room.Release(weight)

		if open = d.idle.Add(1) <= maxIdleWorkers; open {
			_, open = <-d.turn
		}
		d.idle.Add(-1)
	}
}

func (d *device) receive() (request *buffer.Buffer, length int, err error) {
	if d.inbox == nil {
		d.inbox = buffer.Get(inboxBytes)
	}
	if waitErr := d.conn.Read(func(descriptor uintptr) bool {
		for {
			// ENOENT means that the request was interrupted meanwhile.
			if length, err = unix.Read(int(descriptor), d.inbox.Bytes()); !errors.Is(err, unix.EINTR) && !errors.Is(err, unix.ENOENT) {
				return !errors.Is(err, unix.EAGAIN)
			}
		}
	}); waitErr != nil || err != nil {
		return nil, 0, errors.Join(waitErr, err)
	}
	if length > copiedBytes {
		request, d.inbox = d.inbox, nil
	} else {
		request = buffer.Get(length)
		copy(request.Bytes(), d.inbox.Bytes())
	}
	return request, length, nil
}

func (d *device) answer(request []byte) {
	in, variable := unsafe.Pointer(unsafe.SliceData(request)), uint32(0)
	header := (*fuse.InHeader)(in)
	switch header.Opcode {
	case opcodeRead:
		d.read((*fuse.ReadIn)(in))
		return
	case opcodeInterrupt:
		d.adapter.interrupts.end((*fuse.InterruptIn)(in).Unique)
		return
	case opcodeWaitForLock:
		defer d.adapter.interrupts.end(header.Unique)
	case opcodeReadLink:
		variable = fs.MaxTargetLength
	case opcodeReadDir, opcodeReadDirPlus:
		variable = (*fuse.ReadIn)(in).Size
	case opcodeGetXattr, opcodeListXattr:
		variable = (*fuse.GetXAttrIn)(in).Size
	case opcodeIoctl:
		variable = (*fuse.IoctlIn)(in).OutSize
	}
	reply := buffer.Get(fixedReplyBytes + int(variable))
	defer reply.Release()
	if length, status := d.protocol.HandleRequest([][]byte{request}, [][]byte{reply.Bytes()}); !status.Ok() {
		d.reply(header, nil, status)
	} else if length > 0 {
		d.send(header, [][]byte{reply.Bytes()[:length]})
	}
}

// read outlives a panic, as go-fuse does for other requests: the end of the process would lose every unflushed write.
func (d *device) read(in *fuse.ReadIn) {
	defer func() {
		if cause := recover(); cause != nil {
			d.adapter.logger.Error("a read panicked", "cause", cause, "stack", string(debug.Stack()))
			d.reply(&in.InHeader, nil, fuse.EIO)
		}
	}()
	d.adapter.read(in, func(parts [][]byte, status fuse.Status) { d.reply(&in.InHeader, parts, status) })
}

func (d *device) reply(to *fuse.InHeader, parts [][]byte, status fuse.Status) {
	if len(parts) >= maxParts {
		parts = [][]byte{slices.Concat(parts...)}
	}
	header := fuse.OutHeader{Unique: to.Unique, Status: -int32(status)}
	all := append(append(make([][]byte, 0, 1+len(parts)), bytesOf(&header)), parts...)
	for _, part := range all {
		header.Length += uint32(len(part))
	}
	d.send(to, all)
}

// send falls back on EIO, since a caller whose request is never answered cannot even be killed.
func (d *device) send(to *fuse.InHeader, parts [][]byte) {
	// Those two mean that the request, or the mount, is gone.
	if err := d.write(parts); err != nil && !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.ENODEV) {
		failure := fuse.OutHeader{Length: uint32(unsafe.Sizeof(fuse.OutHeader{})), Status: -int32(fuse.EIO), Unique: to.Unique}
		d.adapter.logger.Warn("the kernel refused a reply", "opcode", to.Opcode, "error", errors.Join(err, d.write([][]byte{bytesOf(&failure)})))
	}
}

func (d *device) write(parts [][]byte) (err error) {
	_ = d.conn.Control(func(descriptor uintptr) { _, err = unix.Writev(int(descriptor), parts) }) // It is open while a worker runs.
	return err
}
