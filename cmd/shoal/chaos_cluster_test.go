package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"shoal/cluster/client"
	"shoal/cmd/shoal/internal/node"
)

const (
	// stormServers gives each shard of a 2+2 pool a machine of its own.
	stormServers = 4
	// hubAddr is the test's own address, from which the object client and the S3 client work.
	hubAddr       = "192.0.2.254"
	stormPGs      = 8
	systemDiskMiB = 256
	dataDiskMiB   = 768
	// repairPatience allows for backfills and scrubs, which yield to the clients.
	repairPatience = 4 * patience
)

var stormPools = []string{"copies", "shards"}

// storm is a cluster, its clients, and the record of what is done to it. Only the test's goroutine uses it,
// apart from note and what the clients share.
type storm struct {
	*network
	dir    string
	began  time.Time
	random *rand.Rand

	// servers have the disks. The desk has none and keeps its power; commands for the whole cluster run there.
	servers []*stormMachine
	desk    *stormMachine
	// mountsOn has the machines with a mount.
	mountsOn   []*stormMachine
	connection *client.Client

	clients   stormClients
	histories []*objectHistory
	snapshots []stormSnapshot
	pgNums    map[string]int

	// mending counts the commands that were started to end faults.
	mending                        sync.WaitGroup
	faults                         map[string]int
	serial, lostBlocks, rotRepairs int
}

type stormMachine struct {
	*machine
	// disks has all that are mounted, the state directory's too. osds has those that are to stay, oldest first.
	disks, osds []*stormDisk
}

type stormDisk struct {
	loopDisk
	osd string
}

func (m *stormMachine) mountPoint() string { return filepath.Join(m.scratch, "mnt") }
func (s *storm) everyMachine() []*stormMachine {
	return append(slices.Clone(s.servers), s.desk)
}
func (s *storm) nbdSocket() string { return filepath.Join(s.dir, "nbd") }

func newStorm(t *testing.T, dir string) *storm {
	s := &storm{
		network: newNetwork(t), dir: dir, began: time.Now(), random: rand.New(rand.NewPCG(*chaosSeed, 1)),
		faults: make(map[string]int), pgNums: make(map[string]int),
	}
	s.tool("ip addr add " + hubAddr + "/24 dev hub")
	for range stormServers {
		s.servers = append(s.servers, &stormMachine{machine: s.newMachine()})
	}
	s.desk = &stormMachine{machine: s.newMachine()}
	s.mountsOn = []*stormMachine{s.servers[0], s.desk}
	t.Cleanup(s.conclude)
	return s
}

// note prints a line of the storm's story.
func (s *storm) note(format string, args ...any) {
	fmt.Printf("%s %6.1fs  %s\n", time.Now().Format("15:04:05.000"), time.Since(s.began).Seconds(), fmt.Sprintf(format, args...))
}

func (s *storm) nextName(prefix string) string {
	s.serial++
	return fmt.Sprint(prefix, s.serial)
}

func (s *storm) newDisk(m *stormMachine, mebibytes int64) *stormDisk {
	name := s.nextName(m.space + "d")
	d := &stormDisk{loopDisk: loopDisk{s.t, filepath.Join(s.dir, "powered", name), filepath.Join(s.dir, name)}}
	image := filepath.Join(s.dir, "images", name)
	m.must(errors.Join(os.Mkdir(d.path, 0o700), os.WriteFile(image, nil, 0o600), os.Truncate(image, mebibytes<<20)))
	m.must(system("mkfs.ext4", "-q", "-m0", "-b4096", "-N4096", "-Elazy_itable_init=0", image))
	m.must(d.tryMount())
	m.disks = append(m.disks, d)
	return d
}

func (s *storm) build() {
	for index, m := range s.everyMachine() {
		flags := []string{"up", "--detach", "--dashboard", "off", "--no-mount"}
		if slices.Contains(s.mountsOn, m) {
			flags[len(flags)-1] = "--mount=" + m.mountPoint()
		}
		if index > 0 {
			flags = append(flags, "--join", s.servers[0].token())
		}
		if index == 1 {
			flags = append(flags, "--nbd", s.nbdSocket())
		}
		if m == s.desk {
			flags = append(flags, "--s3", m.addr+":7480")
		} else {
			// The monitors' stores and the keys lose power too.
			m.dir = filepath.Join(s.newDisk(m, systemDiskMiB).path, "state")
			m.osds = []*stormDisk{s.newDisk(m, dataDiskMiB)}
			m.osds[0].osd = osdName(index)
			flags = append(flags, "--listen", m.addr, "--disk", m.osds[0].path)
		}
		// The logs are evidence, so they lie where no cut reaches them.
		logs := filepath.Join(s.dir, "logs", m.space)
		m.must(errors.Join(os.Mkdir(logs, 0o700), os.Mkdir(m.dir, 0o700), os.Symlink(logs, filepath.Join(m.dir, "logs"))))
		m.name = decode[struct{ Name string }](m.cluster, flags...).Name
	}
	desk := s.desk
	desk.awaitMonitorsOn(s.machines[:3]...)
	desk.run("osd", "pool", "rm", node.TrialPool, "--yes")
	desk.run("osd", "pool", "create", "copies", fmt.Sprint(stormPGs))
	desk.run("osd", "pool", "create", "shards", fmt.Sprint(stormPGs), "--erasure", "2+2")
	// With these, the longer faults get an OSD marked out, or leave it too far behind for the log.
	desk.run("config", "set", "global", "mon_osd_down_out_interval", "8s")
	desk.run("config", "set", "global", "osd_min_pg_log_entries", "15")
	desk.run("config", "set", "global", "osd_max_pg_log_entries", "30")
	s.awaitClean()

	settings, err := node.Dir(desk.dir).Running()
	desk.must(err)
	log, err := os.Create(filepath.Join(s.dir, "logs", "client.log"))
	desk.must(err)
	config, err := node.Dir(desk.dir).ClientConfig(settings, slog.New(slog.NewTextHandler(log, nil)))
	desk.must(err)
	ctx, cancel := context.WithTimeout(s.t.Context(), patience)
	defer cancel()
	s.connection, err = client.Connect(ctx, config)
	desk.must(err)
	s.note("the cluster is up")
}

// insist repeats a command, which may meet an election, a PG that is peering or a slow backfill.
func (s *storm) insist(m *stormMachine, args ...string) {
	s.t.Helper()
	for began := time.Now(); time.Since(began) < repairPatience; pause(s.t.Context(), time.Second) {
		result := m.try(args...)
		if result.status == 0 {
			return
		}
		s.note("  %s: %s", strings.Join(args, " "), strings.TrimSpace(result.stderr))
	}
	s.t.Fatalf("gave up on %q", args)
}

// mend starts a command that may have to wait for other faults to end. awaitDaemons judges the outcome.
func (s *storm) mend(m *stormMachine, args ...string) {
	s.mending.Go(func() {
		if result := m.try(args...); result.status != 0 {
			s.note("  %s on %s: %s", strings.Join(args, " "), m.space, strings.TrimSpace(result.stderr))
		}
	})
}

func (s *storm) awaitDaemons() {
	s.t.Helper()
	s.mending.Wait()
	for _, m := range s.everyMachine() {
		m.until("every daemon of "+m.space+" runs", func() bool {
			return !slices.ContainsFunc(decode[[]daemonReport](m.cluster, "daemon", "ls"), func(d daemonReport) bool { return d.State != "running" })
		})
	}
}

// awaitClean gives no help. PGs can be clean without an OSD that has been marked out, so it asks for those too.
func (s *storm) awaitClean() {
	s.t.Helper()
	for began := time.Now(); ; pause(s.t.Context(), 200*time.Millisecond) {
		result := s.desk.try("wait", "clean", "--timeout", "45s")
		if result.status == 0 {
			status := s.desk.status()
			if osds := status.OSDMap; osds.Up == osds.Total && osds.In == osds.Total && len(status.QuorumNames) == 3 {
				return
			}
			result.stderr = fmt.Sprintf("%+v", status)
		}
		if time.Since(began) > repairPatience {
			s.t.Fatalf("the cluster did not become clean and whole:\n%s", result.stderr)
		}
	}
}

// running returns the process ids of a machine's daemons and of its supervisor, by name.
func (m *stormMachine) running() map[string]int {
	pids := make(map[string]int)
	for _, pid := range m.processes() {
		line, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", pid))
		if words := strings.Split(string(line), "\x00"); len(words) > 3 && words[1] == "run" {
			pids[either(words[2] == "daemon", words[3], node.SupervisorName)] = pid
		}
	}
	return pids
}
