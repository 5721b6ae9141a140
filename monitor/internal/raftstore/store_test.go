package raftstore

import (
	"errors"
	"log/slog"
	"reflect"
	"testing"

	"github.com/hashicorp/raft"
)

func TestStoreKeepsWhatRaftNeeds(t *testing.T) {
	dir, logger := t.TempDir(), slog.New(slog.DiscardHandler)
	if _, err := Open(dir, logger); err == nil {
		t.Fatal("an empty folder was opened as a store")
	}
	store, err := Create(dir, logger)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := store.GetUint64([]byte("term")); err == nil || err.Error() != "not found" {
		t.Errorf("a missing value gives %v", err)
	}
	var logs []*raft.Log
	for index := uint64(254); index <= 259; index++ {
		logs = append(logs, &raft.Log{Index: index, Term: 3, Type: raft.LogConfiguration, Data: []byte{byte(index)}})
	}
	err = errors.Join(store.StoreLogs(logs), store.SetUint64([]byte("term"), 3), store.DeleteRange(1, 254), store.DeleteRange(258, 259), store.Close())
	if err != nil {
		t.Fatal(err)
	}

	if store, err = Open(dir, logger); err != nil {
		t.Fatal(err)
	}
	defer store.Close()
	first, firstErr := store.FirstIndex()
	last, lastErr := store.LastIndex()
	term, termErr := store.GetUint64([]byte("term"))
	var read raft.Log
	if err := errors.Join(firstErr, lastErr, termErr, store.GetLog(256, &read)); err != nil {
		t.Fatal(err)
	}
	if first != 255 || last != 257 || term != 3 || !reflect.DeepEqual(&read, logs[2]) {
		t.Errorf("got entries %d to %d, term %d, and %+v", first, last, term, read)
	}
	if err := store.GetLog(258, &read); !errors.Is(err, raft.ErrLogNotFound) {
		t.Errorf("a deleted entry gives %v", err)
	}
}
