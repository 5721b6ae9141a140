package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"shoal/cmd/shoal/internal/display"
	"shoal/cmd/shoal/internal/loop"
	"shoal/fs"
	"shoal/fs/mount"
	"shoal/fs/volume"
)

const (
	sectorSize = 512
	devicePoll = 50 * time.Millisecond
	// devicePatience bounds the wait for the kernel and the mount to catch up with a change.
	devicePatience = 5 * time.Second
)

func (a *app) attachCommand() *cobra.Command {
	var readOnly bool
	command := leaf("attach POOL/NAME", "Make a volume a block device of this machine, and print its path",
		"mkfs.ext4 $(shoal volume attach data/vm1)", func(ctx context.Context, args []string) error {
			return a.withVolume(ctx, args[0], true, func(ctx context.Context, _ *fs.FS, v volume.Volume) error {
				return a.attach(ctx, v, readOnly)
			})
		})
	command.Long = `The device is a loop device over this machine's mount, so it takes root, and lasts no longer than the mount.
Until it is detached, nobody else can attach the volume or open it over NBD.`
	command.Flags().BoolVar(&readOnly, "read-only", false, "refuse writes, and let other machines attach it read-only too")
	return command
}

func (a *app) attach(ctx context.Context, v volume.Volume, readOnly bool) error {
	settings, err := a.dir.Running()
	if err != nil {
		return err
	}
	root := a.dir.MountPoint(settings)
	if root == "" || !mount.IsMounted(root) {
		return errors.New("a volume is attached through this machine's mount, which is not running: see `shoal daemon ls`")
	}
	if err := a.checkDetached(v.Name); err != nil {
		return err
	}
	access, lock := os.O_RDWR, unix.LOCK_EX
	if readOnly {
		access, lock = os.O_RDONLY, unix.LOCK_SH
	}
	file, err := os.OpenFile(filepath.Join(root, v.Name), access|unix.O_NOFOLLOW, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	if err = lockVolume(ctx, file, lock); err == nil {
		v.Size, err = confirmVolume(ctx, file, v)
	}
	if err != nil {
		return fmt.Errorf("volume %q: %w", v.Name, err)
	}
	device, err := a.dir.Attach(file, v.Name)
	if err != nil {
		return fmt.Errorf("cannot attach %q: %w", v.Name, err)
	}
	if rest := v.Size % sectorSize; rest != 0 {
		note("The device has whole sectors, and so lacks the volume's last %d bytes.", rest)
	}
	return a.report(withBytes(fields{"device": device.Path}, "name", v.Name), func() { a.line("%s", device.Path) })
}

func lockVolume(ctx context.Context, file *os.File, kind int) (err error) {
	tries := 0
	retry(ctx, volume.LockPatience, func() bool {
		if tries++; tries == 2 {
			noteWaitForHolder()
		}
		err = unix.Flock(int(file.Fd()), kind|unix.LOCK_NB)
		return !errors.Is(err, unix.EWOULDBLOCK)
	})
	if errors.Is(err, unix.EWOULDBLOCK) {
		return volume.ErrInUse
	}
	return err
}

// confirmVolume makes sure that a locked file is still the volume, and returns its size. It makes the kernel ask the
// mount, since the last holder may have changed the size that a loop device starts with.
func confirmVolume(ctx context.Context, file *os.File, v volume.Volume) (size int64, err error) {
	var status unix.Statx_t
	if err := unix.Statx(int(file.Fd()), "", unix.AT_EMPTY_PATH|unix.AT_STATX_FORCE_SYNC, unix.STATX_BASIC_STATS, &status); err != nil {
		return 0, err
	}
	switch {
	case v.ReadOnly:
		// Each client numbers the files of a pool's snapshot for itself.
	case status.Ino != uint64(v.ID):
		err = volume.ErrReplaced
	default:
		err = v.CheckNamed(ctx)
	}
	return int64(status.Size), err
}

// retry reports whether an attempt succeeded in time.
func retry(ctx context.Context, patience time.Duration, attempt func() bool) bool {
	for deadline := time.Now().Add(patience); !attempt(); time.Sleep(devicePoll) {
		if ctx.Err() != nil || time.Now().After(deadline) {
			return false
		}
	}
	return true
}

func (a *app) detachCommand() *cobra.Command {
	return leaf("detach POOL/NAME", "Flush and free the block device of a volume", "shoal volume detach data/vm1\nshoal volume detach /dev/loop3",
		func(ctx context.Context, args []string) error {
			device, found := a.attachedVolumes()[args[0]]
			for _, other := range a.dir.Devices() {
				if other.Path == args[0] {
					device, found = other.Device, true
				}
			}
			if !found {
				return fmt.Errorf("%q is not attached on this machine: `shoal volume ls` shows the devices", args[0])
			}
			if err := a.dir.Detach(device); err != nil {
				return err
			}
			// The kernel frees the device when the last program that has it open closes it, and udev often has.
			if !retry(ctx, devicePatience, device.Gone) {
				return fmt.Errorf("a program still has %s open: it is detached when that closes it", device.Path)
			}
			return a.report(fields{"device": device.Path}, func() { a.line("detached %s", device.Path) })
		})
}

// attachedVolumes returns this machine's devices by the names of their volumes.
func (a *app) attachedVolumes() map[string]loop.Device {
	devices := map[string]loop.Device{}
	for _, device := range a.dir.Devices() {
		devices[device.Volume] = device.Device
	}
	return devices
}

func (a *app) checkDetached(name string) error {
	if device, attached := a.attachedVolumes()[name]; attached {
		return fmt.Errorf("%q is in use, attached as %s: free it with `shoal volume detach %s`", name, device.Path, display.Word(name))
	}
	return nil
}

// syncDevice flushes what the kernel holds of writes to the device of a volume, if it has one here.
func (a *app) syncDevice(name string) error {
	if device, attached := a.attachedVolumes()[name]; attached {
		return device.Sync()
	}
	return nil
}

func (a *app) resizeDevice(name string, size int64) error {
	device, attached := a.attachedVolumes()[name]
	if !attached {
		return nil
	}
	// The mount may go on showing the old size for a second.
	retry(context.Background(), devicePatience, func() bool {
		info, err := os.Stat(device.File)
		return err != nil || info.Size() >= size
	})
	return device.Resize()
}
