package quorum

import (
	"log/slog"
	"path/filepath"
	"sync"
	"testing"

	"github.com/hashicorp/raft"

	"shoal/cluster/auth"
	"shoal/cluster/transport"
	"shoal/monitor/internal/raftstore"
	"shoal/monitor/internal/reserve"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestOnlyVotersConfirmALeader(t *testing.T) {
	authority, logger := must(auth.NewAuthority("cluster")), slog.New(slog.DiscardHandler)
	seats := raft.Configuration{Servers: []raft.Server{{ID: "a", Address: "a"}, {ID: "b", Address: "b"}, {ID: "c", Address: "c", Suffrage: raft.Nonvoter}}}
	addresses, streams := map[string]string{}, map[string]*Streams{}
	for _, name := range []string{"a", "b", "c"} {
		config := transport.Config{Credential: must(authority.Issue(auth.Identity{Role: auth.Monitor, Name: "mon." + name}))}
		streams[name] = NewStreams(name, config, func(other string) (string, bool) { return addresses[other], true })
		config.Streams = streams[name].Offer
		listener := must(transport.Listen("127.0.0.1:0", config, nil))
		defer listener.Close()
		addresses[name] = listener.Addr().String()
	}
	members, stops := map[string]*Member{}, map[string]func() error{}
	for name, network := range streams {
		dir, settings := t.TempDir(), raft.DefaultConfig()
		settings.LocalID = raft.ServerID(name)
		log := must(raftstore.Create(filepath.Join(dir, "log"), logger))
		if err := raft.BootstrapCluster(settings, log, log, raft.NewDiscardSnapshotStore(), nil, seats); err != nil || log.Close() != nil {
			t.Fatal("cannot make a store", err)
		}
		members[name] = must(Start(Config{
			Log: filepath.Join(dir, "log"), Snapshots: dir, Reserve: reserve.Keep(t.Context(), filepath.Join(dir, "reserve"), logger),
			Machine: new(raft.MockFSM), Streams: network, Compaction: Compaction{Every: callTimeout, Entries: 512}, Eager: name == "a", Logger: logger,
		}))
		stops[name] = sync.OnceValue(members[name].Close)
		defer func() { _ = stops[name]() }()
	}
	for {
		leader, follower := members["a"], "b"
		select {
		case <-leader.Changes():
		case <-members["b"].Changes():
			leader, follower = members["b"], "a"
		}
		term, err := leader.TakeOffice(t.Context())
		if err != nil || leader.Confirm(t.Context(), term) != nil {
			continue
		}
		if err := stops[follower](); err != nil {
			t.Fatal(err)
		}
		if leader.Confirm(t.Context(), term) == nil {
			t.Error("a monitor with no vote made up the majority")
		}
		return
	}
}
