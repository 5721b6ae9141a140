package node

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"time"

	"shoal/cmd/shoal/internal/loop"
)

// Device is a volume that is attached through this machine's mount.
type Device struct {
	loop.Device
	Volume string
}

// A device is recorded in DIR/run/devices, in a link from its name to its volume's. Once the mount has gone, the
// kernel knows the file behind a device only by its path in that mount, which is not enough to say whose it is.
func (d Dir) deviceRecord(device loop.Device) string {
	return d.Path("run", "devices", filepath.Base(device.Path))
}

// Attach gives an open volume a device.
func (d Dir) Attach(file *os.File, volume string) (loop.Device, error) {
	device, err := loop.Attach(file)
	if err != nil {
		return device, err
	}
	record := d.deviceRecord(device)
	_ = os.Remove(record)
	// Without the record, the device is found for as long as the mount lasts.
	_ = errors.Join(os.MkdirAll(filepath.Dir(record), 0o700), os.Symlink(volume, record))
	return device, nil
}

// Devices lists the attached volumes, those whose mount has died included.
func (d Dir) Devices() (devices []Device) {
	settings, err := d.Load()
	if err != nil {
		return nil
	}
	root := resolved(d.absolute(settings.Mount)) + "/"
	for _, device := range loop.List() {
		path := strings.TrimSuffix(device.File, " (deleted)")
		if volume, inside := strings.CutPrefix(path, root); inside {
			devices = append(devices, Device{device, volume})
		} else if volume, err := os.Readlink(d.deviceRecord(device)); err == nil && path == "/"+volume {
			devices = append(devices, Device{device, volume})
		}
	}
	return devices
}

// Detach flushes a device and frees it.
func (d Dir) Detach(device loop.Device) error {
	err := device.Detach()
	if !errors.Is(err, loop.ErrBusy) {
		_ = os.Remove(d.deviceRecord(device))
	}
	return err
}

// detachAll is for when the mount is about to end. It waits no longer than the mount may.
func (d Dir) detachAll() (notes []string) {
	done := make(chan []string, 1)
	go func() {
		var notes []string
		for _, device := range d.Devices() {
			if err := d.Detach(device.Device); errors.Is(err, loop.ErrBusy) {
				_ = errors.Join(device.Sync(), device.Abandon())
				notes = append(notes, fmt.Sprintf("the volume %q was in use as %s, which now fails: unmount it", device.Volume, device.Path))
			} else if err != nil {
				notes = append(notes, err.Error())
			}
		}
		done <- notes
	}()
	select {
	case notes = <-done:
		return notes
	case <-time.After(mountGrace):
		return []string{"the attached volumes could not be flushed" + unflushedWarning}
	}
}
