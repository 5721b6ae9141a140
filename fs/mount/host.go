package mount

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

const (
	subtype    = "shoal"
	fsType     = "fuse." + subtype
	devicePath = "/dev/fuse"
)

// Check reports whether this process could mount, and if not, what to install or change. It mounts nothing.
func Check() error {
	if err := checkDevice(devicePath); err != nil {
		return err
	}
	if mountsDirectly() {
		return nil
	}
	if os.Geteuid() == 0 {
		return errors.New("this process may not mount, because it lacks CAP_SYS_ADMIN: " +
			"start the container with --cap-add SYS_ADMIN --device /dev/fuse")
	}
	_, err := findFusermount()
	return err
}

func checkDevice(path string) error {
	openingDevice.Lock()
	defer openingDevice.Unlock()
	device, err := os.OpenFile(path, os.O_RDWR, 0)
	switch {
	case err == nil:
		return device.Close()
	case errors.Is(err, os.ErrNotExist), errors.Is(err, unix.ENODEV), errors.Is(err, unix.ENXIO):
		return fmt.Errorf("FUSE is not available (%w): run `sudo modprobe fuse`, "+
			"or start the container with --device /dev/fuse --cap-add SYS_ADMIN", err)
	case errors.Is(err, os.ErrPermission):
		return fmt.Errorf("this user may not use FUSE (%w): run `sudo chmod 666 /dev/fuse` or run as root; "+
			"a container needs --device /dev/fuse", err)
	}
	return fmt.Errorf("FUSE is not usable: %w", err)
}

// mountsDirectly reports whether this process may call mount(2) itself.
func mountsDirectly() bool {
	header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	var sets [2]unix.CapUserData
	return unix.Capget(&header, &sets[0]) == nil && sets[0].Effective&(1<<unix.CAP_SYS_ADMIN) != 0
}

// findFusermount looks where go-fuse does.
func findFusermount() (string, error) {
	for _, name := range []string{"fusermount3", "/bin/fusermount3", "fusermount", "/bin/fusermount"} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", errors.New("fusermount3 is missing: install the fuse3 package " +
		"(`sudo apt install fuse3` or `sudo dnf install fuse3`), or run as root")
}

// IsMounted reports whether a Shoal mount, live or dead, is at path. It never waits for that mount.
func IsMounted(path string) bool { return deviceAt(resolve(path)) != "" }

// deviceAt returns the device number of the Shoal mount at a resolved path, or "" if there is none.
func deviceAt(path string) string {
	table, _ := os.ReadFile("/proc/self/mountinfo")
	unescape := strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`)
	device := ""
	for line := range strings.Lines(string(table)) {
		const deviceField, pathField = 2, 4
		place, kind, _ := strings.Cut(line, " - ")
		fields := strings.Split(place, " ")
		if len(fields) <= pathField || unescape.Replace(fields[pathField]) != path {
			continue
		}
		// A later mount at the same path hides an earlier one.
		if device = ""; strings.HasPrefix(kind, fsType+" ") {
			device = fields[deviceField]
		}
	}
	return device
}

// resolve spells path as the mount table does. It does not stat the last element, which may be a dead mount.
func resolve(path string) string {
	const maxLinks = 40
	if absolute, err := filepath.Abs(path); err == nil {
		path = absolute
	}
	for range maxLinks {
		if parent, err := filepath.EvalSymlinks(filepath.Dir(path)); err == nil {
			path = filepath.Join(parent, filepath.Base(path))
		}
		target, err := os.Readlink(path)
		if err != nil {
			break
		}
		if !filepath.IsAbs(target) {
			target = filepath.Join(filepath.Dir(path), target)
		}
		path = filepath.Clean(target)
	}
	return path
}

// Unmount ends the Shoal mount at path, live or dead. A busy one leaves the tree at once, and its process
// serves the files still open until they are closed.
func Unmount(path string) error {
	path = resolve(path)
	if !IsMounted(path) {
		return fmt.Errorf("%q is not a Shoal mount", path)
	}
	if mountsDirectly() {
		if err := unix.Unmount(path, unix.MNT_DETACH|unix.UMOUNT_NOFOLLOW); err != nil {
			return fmt.Errorf("unmount %q: %w", path, err)
		}
		return nil
	}
	helper, err := findFusermount()
	if err != nil {
		return err
	}
	if output, err := exec.Command(helper, "-u", "-z", "--", path).CombinedOutput(); err != nil {
		return fmt.Errorf("unmount %q: %w: %s", path, err, strings.TrimSpace(string(output)))
	}
	return nil
}

// prepare makes path a directory that can be mounted on, clearing what a killed mount process left there.
func prepare(path string) error {
	for IsMounted(path) {
		// The kernel caches no statfs, so a dead mount cannot pass for a live one.
		err := unix.Statfs(path, new(unix.Statfs_t))
		if !errors.Is(err, unix.ENOTCONN) && !errors.Is(err, unix.ECONNABORTED) {
			return fmt.Errorf("%q is already mounted: unmount it, or choose another path", path)
		}
		if err := Unmount(path); err != nil {
			return fmt.Errorf("clear the dead mount: %w", err)
		}
	}
	if err := os.MkdirAll(path, 0o755); err != nil {
		return fmt.Errorf("make the mount point: %w", err)
	}
	return nil
}

// deviceDescriptors lists those that this process has for the device.
func deviceDescriptors() (descriptors []int) {
	entries, _ := os.ReadDir("/proc/self/fd")
	for _, entry := range entries {
		target, _ := os.Readlink("/proc/self/fd/" + entry.Name())
		if descriptor, err := strconv.Atoi(entry.Name()); err == nil && target == devicePath {
			descriptors = append(descriptors, descriptor)
		}
	}
	return descriptors
}
