package main

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
)

// peer is another system in the shape of a trial cluster: 4 stores and 3 copies. Its daemons are children of this
// process, in a network namespace of their own that leads nowhere.
type peer struct {
	settings
	dir, space string
	running    map[string]*exec.Cmd
}

// peerAddress is not on loopback, because MooseFS refuses a master there.
const peerAddress = "192.0.2.1"

func newPeer(s settings, name string) peer {
	return peer{settings: s, dir: filepath.Join(s.work, name), space: fmt.Sprint("shoal-bench-", os.Getpid()), running: map[string]*exec.Cmd{}}
}

func (p *peer) path(parts ...string) string {
	return filepath.Join(append([]string{p.dir}, parts...)...)
}

func (p *peer) files() string { return p.path("mnt") }

func (p *peer) prepare(program, packages string) {
	if _, err := exec.LookPath(program); err != nil {
		check(fmt.Errorf("%w: apt-get install --no-install-recommends %s", err, packages))
	}
	check(os.MkdirAll(p.files(), 0o755))
	p.execute("ip", "netns", "add", p.space)
	p.inside("ip", "link", "set", "lo", "up")
	p.inside("ip", "address", "add", peerAddress+"/32", "dev", "lo")
}

func (p *peer) write(name string, lines ...string) string {
	check(os.MkdirAll(filepath.Dir(p.path(name)), 0o755))
	check(os.WriteFile(p.path(name), []byte(strings.Join(lines, "\n")), 0o600))
	return p.path(name)
}

func (p *peer) entered(args []string) []string {
	return append([]string{"nsenter", "--net=/run/netns/" + p.space}, args...)
}

func (p *peer) inside(args ...string) []byte { return p.execute(p.entered(args)...) }

// launch starts a daemon, which must stay in the foreground.
func (p *peer) launch(name string, args ...string) {
	p.end(name)
	log, err := os.Create(p.path(name + ".out"))
	check(err)
	defer log.Close()
	args = p.entered(args)
	command := exec.Command(args[0], args[1:]...)
	// A session of its own gives it the share of the processor that a daemon would have.
	command.Stdout, command.Stderr, command.SysProcAttr = log, log, &syscall.SysProcAttr{Setsid: true}
	check(command.Start())
	p.running[name] = command
}

func (p *peer) end(name string) {
	if command := p.running[name]; command != nil {
		_, _ = command.Process.Kill(), command.Wait()
		delete(p.running, name)
	}
}

func (p *peer) awaitMount() {
	p.until("it is mounted", func() bool { return exec.Command("mountpoint", "-q", p.files()).Run() == nil })
}

func (p *peer) processes() (stores, others []int) {
	for _, name := range slices.Sorted(maps.Keys(p.running)) {
		if pid := p.running[name].Process.Pid; strings.HasPrefix(name, "store") {
			stores = append(stores, pid)
		} else {
			others = append(others, pid)
		}
	}
	return stores, others
}

func (p *peer) stop() error {
	// Nothing is mounted if the start failed early.
	if err := syscall.Unmount(p.files(), syscall.MNT_DETACH); err != nil && !errors.Is(err, syscall.EINVAL) && !errors.Is(err, syscall.ENOENT) {
		return fmt.Errorf("unmount %s: %w", p.files(), err)
	}
	for name := range p.running {
		p.end(name)
	}
	_ = exec.Command("ip", "netns", "delete", p.space).Run()
	return os.RemoveAll(p.dir)
}

// mooseFS has one master, and chunk servers that sync.
type mooseFS struct{ peer }

func newMooseFS(s *settings) system { return &mooseFS{newPeer(*s, "moosefs")} }

func (m *mooseFS) start() {
	m.prepare("mfsmaster", "moosefs-master moosefs-chunkserver moosefs-client")
	configure := func(name string, lines ...string) string {
		return m.write(name+"/cfg", append(lines, "WORKING_USER = root", "WORKING_GROUP = root", "DATA_PATH = "+m.path(name), "")...)
	}
	m.write("master/metadata.mfs", "MFSM NEW")
	exports := m.write("exports", "* / rw,alldirs,admin,maproot=0:0", "")
	m.launch("master", "mfsmaster", "-f", "-c", configure("master", "EXPORTS_FILENAME = "+exports))
	listens := func(port string, connections int) func() bool {
		return func() bool {
			return strings.Count(string(m.inside("ss", "-Hta", "sport = :"+port)), "\n") > connections
		}
	}
	m.until("the master listens", listens("9421", 0))
	for id := range 4 {
		name := fmt.Sprint("store", id)
		check(os.MkdirAll(m.path(name, "disk"), 0o755))
		m.launch(name, "mfschunkserver", "-f", "-c", configure(name, "HDD_CONF_FILENAME = "+m.write(name+"/disks", m.path(name, "disk"), ""),
			"MASTER_HOST = "+peerAddress, fmt.Sprint("CSSERV_LISTEN_PORT = ", 9422+id), "HDD_FSYNC_BEFORE_CLOSE = 1"))
	}
	m.until("the chunk servers have connected", listens("9420", 4))
	m.launch("mount", "mfsmount", "-f", "-H", peerAddress, m.files())
	m.awaitMount()
	m.inside("mfssetgoal", "3", m.files())
	m.inside("mfssettrashtime", "0", m.files())
}
