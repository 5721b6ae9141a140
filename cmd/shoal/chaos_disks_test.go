package main

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"shoal/cluster/object"
)

// power gives the powerSupply an order, and returns the number of blocks that it cost.
func (s *storm) power(verb string, disks ...*stormDisk) (int, error) {
	order, value := "user."+verb, make([]byte, 32)
	for _, d := range disks {
		order += " " + filepath.Base(d.image)
	}
	length, err := unix.Getxattr(filepath.Join(s.dir, "powered"), order, value)
	if err != nil {
		return 0, fmt.Errorf("%s: %w", order, err)
	}
	return strconv.Atoi(string(value[:length]))
}

func (s *storm) unmountDisk(d *stormDisk) {
	s.desk.until(d.path+" is unmounted", func() bool { return unix.Unmount(d.path, 0) == nil })
}

// restorePower leaves nothing of the disks in the kernel's memory, so ext4 recovers as it does at a boot.
func (s *storm) restorePower(disks ...*stormDisk) {
	for _, d := range disks {
		s.unmountDisk(d)
		s.desk.until("the loop device lets go of "+d.image, func() bool { _, err := s.power("restore", d); return err == nil })
		s.desk.must(d.tryMount())
	}
}

// proveThatPowerCutsLoseData keeps the storm from passing on a kernel or a disk layer that syncs too much.
// Both writes bypass the page cache and reach the device, as the journal's do.
func (s *storm) proveThatPowerCutsLoseData() {
	c := s.desk
	d := s.newDisk(&stormMachine{machine: c.machine}, 16)
	path, synced := filepath.Join(d.path, "probe"), noiseText(1, diskBlock)
	source := filepath.Join(c.scratch, "probe")
	c.write(source, synced)
	c.must(system("dd", "if="+source, "of="+path, "bs=4096", "oflag=direct,dsync"))
	c.must(system("dd", "if=/dev/zero", "of="+path, "bs=4096", "count=1", "oflag=direct", "conv=notrunc"))
	_, err := s.power("drop", d)
	c.must(err)
	s.restorePower(d)
	c.expectFile(path, synced)
	s.unmountDisk(d)
}

// cutPower stalls the disks first. Nothing can then be synced, and no process sees an error before it dies.
func (s *storm) cutPower(machines ...*stormMachine) (string, func()) {
	var disks []*stormDisk
	var names []string
	var pids []int
	for _, m := range machines {
		disks, names = append(disks, m.disks...), append(names, m.space)
	}
	when, how := either(s.random.IntN(4) > 0, "ambush", "cut"), either(s.random.IntN(2) > 0, "tear", "drop")
	_, err := s.power(when, disks...)
	s.desk.must(err)
	for _, m := range machines {
		s.tool("ip link set " + m.space + " down")
		pids = append(pids, m.processes()...)
	}
	signalAll(syscall.SIGSTOP, pids...)
	signalAll(syscall.SIGKILL, pids...)
	lost, err := s.power(how, disks...)
	s.desk.must(err)
	s.lostBlocks += lost
	for _, m := range machines {
		m.killEverything()
	}
	return fmt.Sprintf("%s (%s, %s): %d unsynced blocks lost", strings.Join(names, " "), when, how, lost), func() {
		s.restorePower(disks...)
		for _, m := range machines {
			s.reconnect(m.machine)
			s.mend(m, "up", "--detach")
		}
	}
}

func (s *storm) pullDisk(m *stormMachine) (string, func()) {
	osd := m.osds[0].osd
	m.run("disk", "pull", osd)
	return osd + " on " + m.space, func() { s.mend(m, "disk", "plug", osd) }
}

// fillDisk takes every free block. Unlike fillUp, it allows for an OSD that frees some meanwhile.
// The clients are too slow to use up the room inside the store, so some large objects do that.
func (s *storm) fillDisk(m *stormMachine) (string, func()) {
	d := m.osds[0]
	file, err := os.Create(filepath.Join(d.path, "other"))
	m.must(err)
	defer file.Close()
	for size, step := int64(0), int64(64<<20); step >= diskBlock; {
		if err := unix.Fallocate(int(file.Fd()), 0, size, step); errors.Is(err, unix.ENOSPC) {
			step /= 2
		} else if !errors.Is(err, unix.EINTR) {
			m.must(err)
			size += step
		}
	}
	ctx, cancel := context.WithTimeout(s.t.Context(), 5*time.Second)
	defer cancel()
	pool, filler, count := s.histories[1].pool, make([]byte, 2*mebibyte), 0
	name := func(number int) object.Name { return object.Named(fmt.Sprint("filler", number)) }
	for ; err == nil && count < 32; count++ {
		_, err = pool.Do(ctx, name(count), object.NewOp().Write(0, filler))
	}
	if err != nil && ctx.Err() == nil && !errors.Is(err, object.ErrNoSpace) {
		s.t.Fatalf("filling %s: %v", d.osd, err)
	}
	return fmt.Sprintf("%s on %s; large write %d gave: %v", d.osd, m.space, count, err), func() {
		m.must(os.Remove(file.Name()))
		s.mending.Go(func() {
			ctx, cancel := context.WithTimeout(s.t.Context(), patience)
			defer cancel()
			for number := range count {
				if _, err := pool.Do(ctx, name(number), object.NewOp().Delete()); err != nil {
					s.t.Errorf("deleting a large object: %v", err)
					return
				}
			}
		})
	}
}

// addDisk removes one too if the machine has two already.
func (s *storm) addDisk(m *stormMachine) (story string, end func()) {
	d := s.newDisk(m, dataDiskMiB)
	s.insist(m, "status")
	d.osd = decode[struct{ Name string }](m.cluster, "disk", "add", d.path).Name
	if m.osds = append(m.osds, d); len(m.osds) > 2 {
		story, end = s.removeDisk(m)
		story = ", in place of " + story
	}
	return d.osd + " on " + m.space + story, end
}

// removeDisk takes a machine's oldest disk, after adding one if no machine has two. The drain is interrupted,
// goes on through the round's other faults, and is finished by the same command.
func (s *storm) removeDisk(m *stormMachine) (string, func()) {
	if index := slices.IndexFunc(s.servers, func(m *stormMachine) bool { return len(m.osds) > 1 }); len(m.osds) == 1 && index >= 0 {
		m = s.servers[index]
	} else if len(m.osds) == 1 {
		story, _ := s.addDisk(m)
		s.faults["add-disk"]++
		s.note("%-13s %s", "add-disk", story)
	}
	d := m.osds[0]
	m.osds = m.osds[1:]
	s.desk.try("disk", "remove", d.osd, "--timeout", "1s")
	return d.osd + " on " + m.space, func() {
		s.awaitDaemons()
		s.insist(m, "disk", "remove", d.osd, "--timeout", "50s")
		s.unmountDisk(d)
		m.disks = slices.DeleteFunc(m.disks, func(other *stormDisk) bool { return other == d })
		m.must(os.Truncate(filepath.Join(s.dir, "images", filepath.Base(d.image)), 0))
	}
}

// stopToDestroy stops an OSD while every other copy is whole. A clean stop leaves no journal to replay.
func (s *storm) stopToDestroy(m *stormMachine) *stormDisk {
	s.awaitClean()
	m.run("daemon", "stop", m.osds[0].osd)
	return m.osds[0]
}

// corruptData spoils about one in 50 of the clients' sectors on a disk, dead ones too.
func (s *storm) corruptData(m *stormMachine) (string, func()) {
	d, random, spoiled := s.stopToDestroy(m), rand.New(rand.NewPCG(s.random.Uint64(), 0)), 0
	segments, err := filepath.Glob(filepath.Join(d.path, "segments", "*.segment"))
	m.must(err)
	for _, path := range segments {
		stored, err := os.ReadFile(path)
		m.must(err)
		for at := 0; ; at += len(sectorMark) {
			next := bytes.Index(stored[at:], []byte(sectorMark))
			if at += next; next < 0 {
				break
			}
			if random.IntN(50) == 0 {
				m.flipByte(path, int64(at))
				spoiled++
			}
		}
	}
	m.must(system("sync", "-f", d.path))
	m.run("daemon", "start", d.osd)
	return fmt.Sprintf("%d sectors of %s on %s", spoiled, d.osd, m.space), func() {
		s.awaitClean()
		repaired, _ := s.deepScrub()
		s.rotRepairs += repaired
		s.note("  a deep scrub repaired %d objects", repaired)
	}
}

// corruptIndex ruins a store, which is then rebuilt as docs/operations.md says.
func (s *storm) corruptIndex(m *stormMachine) (string, func()) {
	d := s.stopToDestroy(m)
	tables, err := filepath.Glob(filepath.Join(d.path, "index", "*.sst"))
	m.must(err)
	for _, table := range tables {
		m.flipByte(table, 10)
	}
	if result := m.try("store", "fsck", "--path", d.path); result.status != exitFailure {
		s.t.Fatalf("`store fsck` missed the damage to %d tables: %+v", len(tables), result)
	}
	m.try("daemon", "start", d.osd) // It may run until it meets the damage.
	return fmt.Sprintf("%d tables of %s on %s", len(tables), d.osd, m.space), func() {
		s.insist(m, "disk", "replace", d.osd, d.path, "--yes")
		s.awaitClean()
	}
}
