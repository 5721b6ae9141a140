package quorum

import (
	"errors"
	"fmt"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/raft"

	"shoal/monitor/internal/raftstore"
	"shoal/monitor/internal/reserve"
)

// termKey is where Raft keeps its term.
var termKey = []byte("CurrentTerm")

// Stores are a monitor's log and snapshots. One process at a time can have them open.
type Stores struct {
	log       *raftstore.Store
	snapshots raft.SnapshotStore
}

// OpenStores opens the stores that a Config names, without starting Raft.
func OpenStores(config Config) (*Stores, error) {
	log, err := raftstore.OpenOn(config.Reserve.Files(vfs.Default), config.Log, config.Logger)
	if err != nil {
		return nil, err
	}
	snapshots := roomySnapshots{reserve: config.Reserve}
	err = config.Reserve.Insist(func() (err error) {
		snapshots.SnapshotStore, err = raft.NewFileSnapshotStoreWithLogger(config.Snapshots, 2, raftLogger(config.Logger))
		return err
	})
	if err != nil {
		return nil, errors.Join(err, log.Close())
	}
	return &Stores{log, snapshots}, nil
}

// Close releases the stores.
func (s *Stores) Close() error { return s.log.Close() }

// Replay gives a machine all that is stored, committed or not, and returns the last index and who votes.
func (s *Stores) Replay(machine raft.FSM) (last uint64, voters map[string]bool, err error) {
	snapshots, err := s.snapshots.List()
	if err != nil {
		return 0, nil, err
	}
	if len(snapshots) > 0 {
		meta, source, err := s.snapshots.Open(snapshots[0].ID)
		if err != nil {
			return 0, nil, err
		}
		if err := errors.Join(machine.Restore(source), source.Close()); err != nil {
			return 0, nil, err
		}
		last, voters = meta.Index, votesIn(meta.Configuration)
	}
	end, err := s.log.LastIndex()
	for ; err == nil && last < end; last++ {
		var entry raft.Log
		if err := s.log.GetLog(last+1, &entry); err != nil {
			return 0, nil, fmt.Errorf("entry %d of the Raft log: %w", last+1, err)
		}
		switch entry.Type {
		case raft.LogCommand:
			machine.Apply(&entry)
		case raft.LogConfiguration:
			voters = votesIn(raft.DecodeConfiguration(entry.Data))
		}
	}
	return last, voters, err
}

// Refound makes a machine's state all that is stored, and one monitor the only member. last is from Replay.
//
// It takes effect in one step, when the snapshot appears. That has a new term and index, so it sorts after the
// others whatever the clock says, which the one from raft.RecoverCluster need not. The old log ends before it
// and is dropped at the first append.
func (s *Stores) Refound(machine raft.FSM, last uint64, name string) error {
	term, err := s.log.GetUint64(termKey)
	if err != nil {
		return fmt.Errorf("reading Raft's term: %w", err)
	}
	if err := s.log.SetUint64(termKey, term+1); err != nil {
		return err
	}
	state, err := machine.Snapshot()
	if err != nil {
		return err
	}
	alone := raft.Configuration{Servers: []raft.Server{{ID: raft.ServerID(name), Address: raft.ServerAddress(name)}}}
	_, encoder := raft.NewInmemTransport(raft.ServerAddress(name))
	sink, err := s.snapshots.Create(raft.SnapshotVersionMax, last+1, term+1, alone, last+1, encoder)
	if err != nil {
		return err
	}
	return state.Persist(sink)
}

// roomySnapshots makes room before each write, since Raft's store cannot repeat one. A snapshot that still
// fails is thrown away, and Raft tries again later.
type roomySnapshots struct {
	raft.SnapshotStore
	reserve *reserve.Reserve
}

func (r roomySnapshots) Create(version raft.SnapshotVersion, index, term uint64, members raft.Configuration, since uint64, network raft.Transport) (raft.SnapshotSink, error) {
	r.reserve.MakeRoom(0)
	sink, err := r.SnapshotStore.Create(version, index, term, members, since, network)
	if err != nil {
		return nil, err
	}
	return roomySink{sink, r.reserve}, nil
}

type roomySink struct {
	raft.SnapshotSink
	reserve *reserve.Reserve
}

func (r roomySink) Write(data []byte) (int, error) {
	r.reserve.MakeRoom(len(data))
	return r.SnapshotSink.Write(data)
}
