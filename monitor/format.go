package monitor

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"github.com/hashicorp/raft"

	"shoal/cluster/monclient"
	"shoal/cluster/osdmap"
	"shoal/monitor/internal/raftstore"
	"shoal/monitor/internal/state"
)

// A monitor keeps all that it has in one folder of its directory, which appears whole or not at all:
//
//	store/monitor.json   the format version and the Initial
//	store/log/           the Raft log, term and vote
//	store/snapshots/     the newest two snapshots
//	store/authority.key  the cluster's certificate authority
//	store/peers.json     where the other monitors were last known to be
//	store/reserve        room held back for when the disk is full
//	store/removed        present once the monitor has learnt that it was removed
const (
	storeFolder   = "store"
	identityFile  = "monitor.json"
	logFolder     = "log"
	authorityFile = "authority.key"
	bookFile      = "peers.json"
	reserveFile   = "reserve"
	removedFile   = "removed"

	// directoryFormat covers all of the folder but the key file, the log's commands and the snapshots.
	directoryFormat = 1
)

// ErrNewerFormat means that a later release of Shoal wrote something in a monitor's directory.
var ErrNewerFormat = state.ErrNewerFormat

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
	if err := osdmap.CheckMonitors(initial.Monitors); err != nil {
		return err
	}
	if !slices.ContainsFunc(initial.Monitors, func(monitor osdmap.Monitor) bool { return monitor.Name == initial.Name }) {
		return fmt.Errorf("%q is not among the monitors", initial.Name)
	}
	_, err := initial.firstEpoch()
	return err
}

// Format prepares dir, which it creates if need be, for one monitor of a new cluster. If that monitor is
// there already it changes nothing, and if another is it fails.
func Format(dir string, initial Initial) error {
	return format(dir, initial, func(store string) error { return bootstrap(filepath.Join(store, logFolder), initial) })
}

// FormatJoining is Format for a monitor that monclient.Client.AddMonitor has entered in a running cluster.
// Its log is empty, so it stands for no election until the leader has filled it.
func FormatJoining(dir, name string, seat monclient.Seat) error {
	initial := Initial{Cluster: seat.Authority.Cluster(), Name: name, Monitors: seat.Monitors}
	return format(dir, initial, func(store string) error {
		log, err := raftstore.Create(filepath.Join(store, logFolder), slog.New(slog.DiscardHandler))
		if err != nil {
			return err
		}
		known, err := json.Marshal(pages{Epoch: seat.Epoch, Members: seat.Monitors})
		return errors.Join(err, log.Close(), replaceFile(filepath.Join(store, bookFile), known), seat.Authority.Save(filepath.Join(store, authorityFile)))
	})
}

func format(dir string, initial Initial, fill func(store string) error) (err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("making a monitor in %s: %w", dir, err)
		}
	}()
	if err := initial.check(); err != nil {
		return err
	}
	store := filepath.Join(dir, storeFolder)
	if _, err := os.Lstat(store); !errors.Is(err, fs.ErrNotExist) {
		found, err := readIdentityFile(dir)
		if err == nil && (found.Cluster != initial.Cluster || found.Name != initial.Name) {
			err = fmt.Errorf("%w: it holds mon.%s of cluster %s", fs.ErrExist, found.Name, found.Cluster)
		}
		return err
	}
	unfinished := store + ".new"
	if err := errors.Join(os.RemoveAll(unfinished), os.MkdirAll(unfinished, 0o700)); err != nil {
		return err
	}
	if err := fill(unfinished); err != nil {
		return err
	}
	encoded, err := json.MarshalIndent(identity{directoryFormat, initial}, "", "  ")
	if err != nil {
		return err
	}
	if err := replaceFile(filepath.Join(unfinished, identityFile), append(encoded, '\n')); err != nil {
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

// replaceFile writes a file atomically and durably.
func replaceFile(path string, data []byte) error {
	draft := path + ".new"
	if err := errors.Join(os.WriteFile(draft, data, 0o600), syncPath(draft)); err != nil {
		return err
	}
	return errors.Join(os.Rename(draft, path), syncPath(filepath.Dir(path)))
}

func syncPath(path string) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(file.Sync(), file.Close())
}

// readIdentity is the first look at a monitor that is to run. It refuses a newer format anywhere in the directory
// before Pebble or Raft has written there. Any other trouble with the log or the snapshots is left for them to find.
func readIdentity(dir string) (Initial, error) {
	initial, err := readIdentityFile(dir)
	if err != nil {
		return Initial{}, err
	}
	store := filepath.Join(dir, storeFolder)
	for _, err := range []error{checkSnapshot(store, initial.Cluster), checkLog(filepath.Join(store, logFolder))} {
		if errors.Is(err, ErrNewerFormat) || errors.Is(err, osdmap.ErrNewerFormat) {
			return Initial{}, fmt.Errorf("%s: %w", dir, err)
		}
	}
	return initial, nil
}

// checkSnapshot reads the newest snapshot.
func checkSnapshot(store, cluster string) error {
	snapshots, err := raft.NewFileSnapshotStore(store, 1, io.Discard)
	if err != nil {
		return err
	}
	kept, err := snapshots.List()
	if err != nil || len(kept) == 0 {
		return err
	}
	_, source, err := snapshots.Open(kept[0].ID)
	if err != nil {
		return err
	}
	defer source.Close()
	return state.New(cluster).Restore(source)
}

// checkLog decodes the commands in the log.
func checkLog(dir string) error {
	log, err := raftstore.OpenReadOnly(dir, slog.Default())
	if err != nil {
		return err
	}
	defer log.Close()
	first, firstErr := log.FirstIndex()
	last, lastErr := log.LastIndex()
	if err := errors.Join(firstErr, lastErr); err != nil {
		return err
	}
	for index := max(first, 1); index <= last; index++ {
		var entry raft.Log
		if err = log.GetLog(index, &entry); err == nil && entry.Type == raft.LogCommand {
			err = state.CheckCommand(entry.Data)
		}
		if err != nil {
			return fmt.Errorf("entry %d of the Raft log: %w", index, err)
		}
	}
	return nil
}

func readIdentityFile(dir string) (Initial, error) {
	path := filepath.Join(dir, storeFolder, identityFile)
	encoded, err := os.ReadFile(path)
	if err != nil {
		return Initial{}, fmt.Errorf("%s holds no monitor: %w", dir, err)
	}
	var found identity
	err = json.Unmarshal(encoded, &found)
	if found.Format > directoryFormat {
		return Initial{}, fmt.Errorf("%s: %w (it has format %d, and this program reads up to %d)", path, ErrNewerFormat, found.Format, directoryFormat)
	}
	if err == nil {
		err = found.check()
	}
	if err != nil {
		return Initial{}, fmt.Errorf("%s is damaged: %w", path, err)
	}
	return found.Initial, nil
}
