package main

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"os/signal"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// The storm of docs/chaos.md takes two processes. The outer one serves the disks' images, and never uses them.
// The inner one runs the cluster, its clients and the faults, in mount, network and PID namespaces of its own.
// However either ends, the kernel then takes every process, mount, loop device and nft table with it.

var (
	chaosLength = flag.Duration("chaos", 2*time.Minute, "how long the storm's faults go on")
	chaosSeed   = flag.Uint64("chaos-seed", 1, "the storm's seed; 0 draws one")
	chaosFaults = flag.String("chaos-faults", "", "inject only these kinds of fault, separated by commas")
	chaosBusy   = flag.Bool("chaos-busy", false, "let the storm's clients work with no rest")
)

const (
	stormDirVariable = "SHOAL_TEST_STORM"
	stormDirPrefix   = "shoal-chaos"
	// stormOvertime bounds all that comes before and after the faults.
	stormOvertime = 15 * time.Minute
)

func TestChaos(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("a storm needs root, for its loop devices")
	}
	kinds := chosenFaults(t)
	dir := os.Getenv(stormDirVariable)
	if dir == "" {
		hostStorm(t)
		return
	}
	releaseOthersMounts(t, dir)
	s := newStorm(t, dir)
	s.proveThatPowerCutsLoseData()
	s.build()
	s.startClients()
	before := s.startMeasuring()()
	s.rage(kinds, *chaosLength)
	s.checkEverything(before)
}

// releaseOthersMounts drops the copies that a new namespace has of the mounts of other tests and storms,
// which would otherwise outlast their unmounting.
func releaseOthersMounts(t *testing.T, dir string) {
	temp := filepath.Dir(dir)
	for _, path := range slices.Backward(mountsUnder(temp)) {
		if first, _, _ := strings.Cut(path[len(temp)+1:], "/"); first != filepath.Base(dir) && (strings.HasPrefix(first, "Test") || strings.HasPrefix(first, stormDirPrefix)) {
			if err := unix.Unmount(path, unix.MNT_DETACH); err != nil {
				t.Logf("releasing %s: %v", path, err) // Its owner may have removed it meanwhile.
			}
		}
	}
}

func hostStorm(t *testing.T) {
	for _, program := range []string{"ip", "nft", "nsenter", "mkfs.ext4"} {
		if _, err := exec.LookPath(program); err != nil {
			t.Fatalf("a storm needs the packages iproute2, nftables, util-linux and e2fsprogs: %v", err)
		}
	}
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	ctx, stop := signal.NotifyContext(t.Context(), syscall.SIGINT, syscall.SIGTERM, syscall.SIGHUP)
	defer stop()
	ctx, cancel := context.WithTimeout(ctx, *chaosLength+stormOvertime)
	defer cancel()
	self, err := os.Executable()
	must(err)
	dir, err := os.MkdirTemp("", stormDirPrefix)
	must(err)
	for _, name := range []string{"images", "powered", "logs", "tmp"} {
		must(os.Mkdir(filepath.Join(dir, name), 0o700))
	}
	seed := cmp.Or(*chaosSeed, 1+rand.Uint64N(1e9))
	t.Logf("seed %d, for %s, in %s", seed, *chaosLength, dir)

	// The shell is the namespace's first process. It reaps the orphans, and no mount can hold up its death.
	inner := exec.CommandContext(ctx, "sh", "-c", `mount -t proc proc /proc && "$@"; exit $?`, "sh",
		self, "-test.v", "-test.run=^TestChaos$", "-chaos="+chaosLength.String(), fmt.Sprint("-chaos-seed=", seed),
		"-chaos-faults="+*chaosFaults, fmt.Sprint("-chaos-busy=", *chaosBusy))
	inner.Env = append(os.Environ(), roleVariable+"="+builder, binaryVariable+"="+binary, stormDirVariable+"="+dir, "TMPDIR="+filepath.Join(dir, "tmp"), "LC_ALL=C")
	inner.Stdout, inner.Stderr = t.Output(), t.Output()
	inner.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags: syscall.CLONE_NEWPID | syscall.CLONE_NEWNET, Unshareflags: syscall.CLONE_NEWNS, Setsid: true, Pdeathsig: syscall.SIGKILL,
	}
	// The parent-death signal follows the thread that forked.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	released, err := servePoweredImages(filepath.Join(dir, "images"), filepath.Join(dir, "powered"), seed)
	must(err)
	err = inner.Start()
	// Only the inner namespace keeps the mount.
	if err := unix.Unmount(filepath.Join(dir, "powered"), unix.MNT_DETACH); err != nil {
		t.Error(err)
	}
	must(err)
	ended := make(chan error, 1)
	go func() { ended <- inner.Wait() }()
	// The storm is under way by now, so it overlaps the tests that run one at a time, and is not the last to end.
	t.Parallel()
	err = <-ended
	select {
	case <-released:
	case <-time.After(patience):
		t.Error("a loop device still holds an image")
	}
	if err != nil {
		t.Fatalf("seed %d failed (%v); its logs and disks are kept in %s", seed, cmp.Or(context.Cause(ctx), err), dir)
	}
	must(os.RemoveAll(dir))
}
