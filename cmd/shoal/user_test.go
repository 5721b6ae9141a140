package main

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// Some tests need a different machine: another user, no FUSE, or a network. They run this test binary again
// in namespaces of its own, where it plays a role, so that the real machine is never changed.
const (
	roleVariable   = "SHOAL_TEST_ROLE"
	binaryVariable = "SHOAL_TEST_BINARY"

	ordinaryUser = "ordinary user"
	noDevice     = "no device"
	// A builder may mount and make networks, and is connected to none.
	builder = "builder"

	nobody = 65534
)

// inRole runs the calling test in a role. It returns true in the process that plays it.
func inRole(t *testing.T, role string) bool {
	if os.Getenv(roleVariable) != "" || (role == ordinaryUser && os.Geteuid() != 0) {
		return true
	}
	ctx, cancel := context.WithTimeout(t.Context(), 5*patience)
	defer cancel()
	command := exec.CommandContext(ctx, "/proc/self/exe", "-test.v", "-test.run", "^"+t.Name()+"$")
	command.Env = append(os.Environ(), roleVariable+"="+role, binaryVariable+"="+binary)
	command.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	if os.Geteuid() != 0 {
		command.SysProcAttr = &syscall.SysProcAttr{
			Cloneflags:  syscall.CLONE_NEWUSER | syscall.CLONE_NEWNS,
			UidMappings: []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}},
			GidMappings: []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}},
		}
	}
	// The role ends itself first, so that it can say where it was stuck.
	command.Args = append(command.Args, "-test.timeout", (4 * patience).String())
	if role == builder {
		command.SysProcAttr.Cloneflags |= syscall.CLONE_NEWNET
	}
	output, err := command.CombinedOutput()
	if err != nil || !strings.Contains(string(output), "--- PASS: "+t.Name()) {
		t.Fatalf("in the role %q, which needs root or user namespaces: %v\n%s", role, err, output)
	}
	t.Logf("%s", output)
	return false
}

func playRole(role string, m *testing.M) int {
	if err := enterRole(role); err != nil {
		fmt.Println(err)
		return 1
	}
	return m.Run()
}

func enterRole(role string) error {
	binary = os.Getenv(binaryVariable)
	if role == builder {
		// Named network namespaces are kept in /run.
		if err := unix.Mount("run", "/run", "tmpfs", 0, ""); err != nil {
			return fmt.Errorf("covering /run: %w", err)
		}
		return exec.Command("ip", "link", "set", "lo", "up").Run()
	}
	if role == noDevice {
		return replaceDevices("null")
	}
	if err := replaceDevices("null", "fuse"); err != nil {
		return err
	}
	// The private /dev is the user's scratch space too, since root's own may be closed to others.
	program, err := os.ReadFile(binary)
	if binary = "/dev/shoal"; err == nil {
		err = os.WriteFile(binary, program, 0o755)
	}
	for _, step := range []func() error{
		func() error { return os.Setenv("TMPDIR", "/dev") },
		func() error { return os.Chdir("/") },
		func() error { return syscall.Setgroups(nil) },
		func() error { return syscall.Setgid(nobody) },
		func() error { return syscall.Setuid(nobody) },
	} {
		if err == nil {
			err = step()
		}
	}
	return err
}

// replaceDevices covers /dev with a directory in which anyone may use the named devices.
func replaceDevices(names ...string) error {
	numbers := make(map[string]int)
	for _, name := range names {
		var status unix.Stat_t
		if err := unix.Stat("/dev/"+name, &status); err != nil {
			return fmt.Errorf("/dev/%s: %w", name, err)
		}
		numbers[name] = int(status.Rdev)
	}
	if err := unix.Mount("devices", "/dev", "tmpfs", 0, "mode=1777"); err != nil {
		return fmt.Errorf("covering /dev: %w", err)
	}
	unix.Umask(0)
	defer unix.Umask(0o022)
	for name, number := range numbers {
		path := filepath.Join("/dev", name)
		if err := unix.Mknod(path, unix.S_IFCHR|0o666, number); err != nil {
			// A user namespace may not make devices. Its role only opens /dev/null, for which a file will do.
			if err := os.WriteFile(path, nil, 0o666); err != nil {
				return err
			}
		}
	}
	return nil
}

func TestAnOrdinaryUser(t *testing.T) {
	if !inRole(t, ordinaryUser) {
		return
	}
	c := startCluster(t, "--osds", "3", "--mons", "1")
	c.write(c.file("mine"), "mine")
	info, err := os.Stat(c.file("mine"))
	c.must(err)
	if owner := info.Sys().(*syscall.Stat_t).Uid; owner == 0 || int(owner) != os.Geteuid() {
		t.Errorf("user %d made a file that belongs to %d", os.Geteuid(), owner)
	}
	other := filepath.Join(c.scratch, "other")
	c.run("mount", other, "--detach")
	c.expectFile(filepath.Join(other, "data", "mine"), "mine")

	c.killEverything()
	c.up()
	c.expectFile(c.file("mine"), "mine")
	c.run("down")
	c.expectNothingLeft()
}

func TestWithoutFUSE(t *testing.T) {
	if !inRole(t, noDevice) {
		return
	}
	c := newCluster(t)
	c.refuse(exitFailure, "modprobe fuse", "up")
	if _, err := os.Stat(c.dir); err == nil {
		t.Error("a refused `up` made its directory")
	}
	c.up("--no-mount", "--osds", "1", "--mons", "1")
	c.put("data", "name", "content")
	c.refuse(exitFailure, "modprobe fuse", "mount", filepath.Join(c.scratch, "other"))
}
