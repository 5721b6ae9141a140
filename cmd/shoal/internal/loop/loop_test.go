package loop

import (
	"bytes"
	"crypto/rand"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"
)

func TestSyncReachesTheFileSystemOnTheDevice(t *testing.T) {
	if _, err := os.Stat("/dev/loop-control"); os.Geteuid() != 0 || err != nil {
		t.Skip("loop devices need root")
	}
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	image, inside := filepath.Join(t.TempDir(), "image"), t.TempDir()
	must(exec.Command("mkfs.ext4", "-q", image, "8M").Run())
	file, err := os.OpenFile(image, os.O_RDWR, 0)
	must(err)
	defer file.Close()
	device, err := Attach(file)
	must(err)
	defer func() { must(device.Abandon()) }()
	must(unix.Mount(device.Path, inside, "ext4", 0, ""))
	defer func() { must(unix.Unmount(inside, unix.MNT_DETACH)) }()

	text := []byte(rand.Text())
	must(os.WriteFile(filepath.Join(inside, "file"), text, 0o600))
	must(device.Sync())
	stored, err := os.ReadFile(image)
	if must(err); !bytes.Contains(stored, text) {
		t.Error("a file that was written on the device has not reached its image")
	}
}
