package quorum

import (
	"log/slog"
	"path/filepath"
	"testing"
	"time"

	"github.com/hashicorp/raft"

	"shoal/cluster/auth"
	"shoal/cluster/transport"
	"shoal/monitor/internal/raftstore"
	"shoal/monitor/internal/reserve"
)

func TestCloseWaitsForAHeartbeatThatIsBeingHandled(t *testing.T) {
	authority, logger, dir := must(auth.NewAuthority("cluster")), slog.New(slog.DiscardHandler), t.TempDir()
	config := transport.Config{Credential: must(authority.Issue(auth.Identity{Role: auth.Monitor, Name: "mon.a"}))}
	var listener *transport.Listener
	streams := NewStreams("a", config, func(string) (string, bool) { return listener.Addr().String(), true })
	config.Streams = streams.Offer
	listener = must(transport.Listen("127.0.0.1:0", config, nil))
	defer listener.Close()
	log := filepath.Join(dir, "log")
	if err := must(raftstore.Create(log, logger)).Close(); err != nil {
		t.Fatal(err)
	}
	member := must(Start(Config{
		Log: log, Snapshots: dir, Reserve: reserve.Keep(t.Context(), filepath.Join(dir, "reserve"), logger),
		Machine: new(raft.MockFSM), Streams: streams, Compaction: Compaction{Every: callTimeout, Entries: 512}, Logger: logger,
	}))

	// The member sends itself a heartbeat, and is closed while that is in the handler.
	closed, overtaken := make(chan error, 1), make(chan bool, 1)
	member.network.SetHeartbeatHandler(func(raft.RPC) {
		go func() { closed <- member.Close() }()
		select {
		case err := <-closed:
			closed <- err
			overtaken <- true
		case <-time.After(time.Second):
			overtaken <- false
		}
	})
	heartbeat := &raft.AppendEntriesRequest{RPCHeader: raft.RPCHeader{Addr: []byte("a")}, Term: 2}
	_ = member.network.NetworkTransport.AppendEntries("a", "a", heartbeat, new(raft.AppendEntriesResponse))
	select {
	case <-streams.life.Done():
	case <-time.After(time.Minute):
		t.Fatal("the heartbeat never reached the handler")
	}
	if <-overtaken {
		t.Error("the store was closed under a heartbeat that may yet write its term there")
	}
	if err := <-closed; err != nil {
		t.Error(err)
	}
}
