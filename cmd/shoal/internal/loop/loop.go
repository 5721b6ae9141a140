// Package loop drives the kernel's loop devices, which show a file as a disk.
package loop

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// attempts bounds the races with other programs for a free device.
const attempts = 16

// ErrBusy means that a device is mounted, or held by another device.
var ErrBusy = errors.New("it is in use: unmount it first")

// Device is a loop device in use.
type Device struct {
	Path string
	// File is the path of the file behind it.
	File string
}

// List returns the devices in use. It never waits for their files.
func List() (devices []Device) {
	records, _ := filepath.Glob("/sys/block/loop*/loop/backing_file")
	for _, record := range records {
		if text, err := os.ReadFile(record); err == nil {
			name := filepath.Base(filepath.Dir(filepath.Dir(record)))
			devices = append(devices, Device{Path: "/dev/" + name, File: strings.TrimSuffix(string(text), "\n")})
		}
	}
	return devices
}

// Attach gives a file a device, which is read-only if the file is. The device keeps the open file, and with it
// any flock, after the caller has closed it.
func Attach(file *os.File) (Device, error) {
	control, err := os.OpenFile("/dev/loop-control", os.O_RDWR, 0)
	if errors.Is(err, os.ErrPermission) {
		return Device{}, fmt.Errorf("%w: loop devices are for root", err)
	} else if err != nil {
		return Device{}, fmt.Errorf("%w: run `modprobe loop`, or give the container loop devices", err)
	}
	defer control.Close()
	for attempt := 1; ; attempt++ {
		number, err := unix.IoctlRetInt(int(control.Fd()), unix.LOOP_CTL_GET_FREE)
		if err != nil {
			return Device{}, fmt.Errorf("there is no free loop device: %w", err)
		}
		device := Device{Path: fmt.Sprint("/dev/loop", number), File: file.Name()}
		err = device.with(os.O_RDWR, func(descriptor int) error {
			return unix.IoctlLoopConfigure(descriptor, &unix.LoopConfig{Fd: uint32(file.Fd())})
		})
		if !errors.Is(err, unix.EBUSY) || attempt == attempts {
			return device, err
		}
	}
}

func (d Device) with(flags int, use func(descriptor int) error) error {
	device, err := os.OpenFile(d.Path, flags, 0)
	if err != nil {
		return err
	}
	defer device.Close()
	if err := use(int(device.Fd())); err != nil {
		return fmt.Errorf("%s: %w", d.Path, err)
	}
	return nil
}

// Detach writes out what the kernel holds for the device, and frees it. If that write fails it is freed all the
// same, and the error says so.
func (d Device) Detach() error {
	var lost error
	err := d.with(os.O_RDONLY|os.O_EXCL, func(descriptor int) error {
		lost = unix.Fsync(descriptor)
		return unix.IoctlSetInt(descriptor, unix.LOOP_CLR_FD, 0)
	})
	switch {
	case errors.Is(err, unix.EBUSY):
		return fmt.Errorf("cannot detach %s: %w", d.Path, ErrBusy)
	case err == nil && lost != nil:
		return fmt.Errorf("%s is detached, but its last writes may be lost: %w", d.Path, lost)
	}
	return err
}

// Abandon makes a device that is in use free itself when its last user has gone.
func (d Device) Abandon() error {
	return d.with(os.O_RDONLY, func(descriptor int) error { return unix.IoctlSetInt(descriptor, unix.LOOP_CLR_FD, 0) })
}

// Gone reports whether the device no longer shows its file.
func (d Device) Gone() bool { return !slices.Contains(List(), d) }

// Sync writes out what the kernel holds for the device, and for a file system that is mounted from it.
func (d Device) Sync() error {
	return d.with(os.O_RDONLY, func(descriptor int) error {
		// This reaches the file system, but takes root and reports no failed write.
		_ = unix.IoctlSetInt(descriptor, unix.BLKFLSBUF, 0)
		return unix.Fsync(descriptor)
	})
}

// Resize tells the device that its file has grown.
func (d Device) Resize() error {
	return d.with(os.O_RDONLY, func(descriptor int) error { return unix.IoctlSetInt(descriptor, unix.LOOP_SET_CAPACITY, 0) })
}
