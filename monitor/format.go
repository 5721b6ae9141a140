package monitor

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"maps"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"

	"github.com/hashicorp/raft"

	"shoal/cluster/osdmap"
	"shoal/monitor/internal/raftstore"
)

// A monitor keeps all that it has in one folder of its directory, which appears whole or not at all:
//
//	store/monitor.json   the format version and the Initial
//	store/log/           the Raft log, term and vote
//	store/snapshots/     the newest two snapshots
const (
	storeFolder  = "store"
	identityFile = "monitor.json"
	logFolder    = "log"

	directoryFormat = 1
	maxMonitors     = 15
)

var validName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]{0,49}$`)

// Initial describes one monitor of a new cluster. All but Name must be the same on each.
type Initial struct {
	// Cluster is the cluster's id, as its credentials have it.
	Cluster string `json:"cluster"`
	// Name is one of the names in Monitors. Names are bare: "a" runs with the credential of "mon.a".
	Name string `json:"name"`
	// Monitors gives each monitor's TCP address and its gossip address, both as IP:port.
	Monitors []osdmap.Monitor `json:"monitors"`
	// Settings go into the first epoch. Keys and values are those of `config set`.
	Settings map[string]string `json:"settings"`
}

type identity struct {
	Format int `json:"format"`
	Initial
}

// firstEpoch returns the draft of epoch 1.
func (initial Initial) firstEpoch() (*osdmap.Draft, error) {
	draft := osdmap.Empty(initial.Cluster).Draft()
	draft.SetMonitors(initial.Monitors)
	for _, name := range slices.Sorted(maps.Keys(initial.Settings)) {
		if err := draft.Set(name, initial.Settings[name]); err != nil {
			return nil, err
		}
	}
	return draft, nil
}

func (initial Initial) check() error {
	if initial.Cluster == "" {
		return errors.New("the cluster has no id")
	}
	if len(initial.Monitors) > maxMonitors {
		return fmt.Errorf("a cluster has at most %d monitors, not %d", maxMonitors, len(initial.Monitors))
	}
	names, addresses := map[string]bool{}, map[string]bool{}
	for _, monitor := range initial.Monitors {
		if !validName.MatchString(monitor.Name) {
			return fmt.Errorf("%q cannot name a monitor: use up to 50 letters, digits, - and _, with no \"mon.\" in front", monitor.Name)
		}
		for _, address := range []string{monitor.Addr, monitor.Gossip} {
			if _, port, err := net.SplitHostPort(address); err != nil || port == "0" || port == "" {
				return fmt.Errorf("mon.%s cannot listen on %q: it needs an address with a fixed port", monitor.Name, address)
			}
			if addresses[address] {
				return fmt.Errorf("the address %s is given twice", address)
			}
			addresses[address] = true
		}
		if names[monitor.Name] {
			return fmt.Errorf("two monitors are named %q", monitor.Name)
		}
		names[monitor.Name] = true
	}
	if !names[initial.Name] {
		return fmt.Errorf("%q is not among the monitors", initial.Name)
	}
	_, err := initial.firstEpoch()
	return err
}

// Format prepares dir, which it creates if need be, for one monitor of a new cluster. If that monitor is
// there already it changes nothing, and if another is it fails.
func Format(dir string, initial Initial) error {
	if err := format(dir, initial); err != nil {
		return fmt.Errorf("making a monitor in %s: %w", dir, err)
	}
	return nil
}

func format(dir string, initial Initial) error {
	if err := initial.check(); err != nil {
		return err
	}
	store := filepath.Join(dir, storeFolder)
	if _, err := os.Lstat(store); !errors.Is(err, fs.ErrNotExist) {
		found, err := readIdentity(dir)
		if err == nil && (found.Cluster != initial.Cluster || found.Name != initial.Name) {
			err = fmt.Errorf("%w: it holds mon.%s of cluster %s", fs.ErrExist, found.Name, found.Cluster)
		}
		return err
	}
	unfinished := store + ".new"
	if err := errors.Join(os.RemoveAll(unfinished), os.MkdirAll(unfinished, 0o700)); err != nil {
		return err
	}
	if err := bootstrap(filepath.Join(unfinished, logFolder), initial); err != nil {
		return err
	}
	encoded, err := json.MarshalIndent(identity{directoryFormat, initial}, "", "  ")
	if err != nil {
		return err
	}
	file := filepath.Join(unfinished, identityFile)
	if err := errors.Join(os.WriteFile(file, append(encoded, '\n'), 0o600), syncPath(file), syncPath(unfinished)); err != nil {
		return err
	}
	return errors.Join(os.Rename(unfinished, store), syncPath(dir), syncPath(filepath.Join(dir, "..")))
}

// bootstrap writes the first entry of the Raft log, which is the same on every monitor.
func bootstrap(dir string, initial Initial) error {
	log, err := raftstore.Create(dir, slog.New(slog.DiscardHandler))
	if err != nil {
		return err
	}
	var voters raft.Configuration
	for _, monitor := range initial.Monitors {
		voters.Servers = append(voters.Servers, raft.Server{ID: raft.ServerID(monitor.Name), Address: raft.ServerAddress(monitor.Name)})
	}
	config := raft.DefaultConfig()
	config.LocalID = raft.ServerID(initial.Name)
	return errors.Join(raft.BootstrapCluster(config, log, log, raft.NewDiscardSnapshotStore(), nil, voters), log.Close())
}

func syncPath(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(file.Sync(), file.Close())
}

func readIdentity(dir string) (Initial, error) {
	path := filepath.Join(dir, storeFolder, identityFile)
	encoded, err := os.ReadFile(path)
	if err != nil {
		return Initial{}, fmt.Errorf("%s holds no monitor: %w", dir, err)
	}
	var found identity
	err = json.Unmarshal(encoded, &found)
	if found.Format > directoryFormat {
		return Initial{}, fmt.Errorf("%s was written by a newer Shoal: it has format %d, and this program reads up to %d", dir, found.Format, directoryFormat)
	}
	if err == nil {
		err = found.check()
	}
	if err != nil {
		return Initial{}, fmt.Errorf("%s is damaged: %w", path, err)
	}
	return found.Initial, nil
}
