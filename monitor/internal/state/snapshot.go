package state

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/hashicorp/raft"

	"shoal/cluster/codec"
	"shoal/cluster/osdmap"
)

// A snapshot is a run of records, each a 4-byte big-endian length and a MessagePack value:
//
//	contents | epoch (the oldest) | epoch | ... | epoch (the newest)
//
// Raft's snapshot store adds the checksum.
type contents struct {
	Format   int       `msgpack:"format"`
	Epochs   int       `msgpack:"epochs"`
	Receipts []Receipt `msgpack:"receipts"`
}

const maxRecordBytes = 256 << 20

type snapshot struct {
	epochs   []epoch
	receipts []Receipt
}

// Snapshot captures the state. It copies nothing, since neither list is changed except by appending.
func (m *Machine) Snapshot() (raft.FSMSnapshot, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	return &snapshot{m.history.epochs, m.receipts}, m.err
}

func (s *snapshot) Release() {}

func (s *snapshot) Persist(sink raft.SnapshotSink) error {
	err := writeRecord(sink, contents{format, len(s.epochs), s.receipts})
	for index := 0; index < len(s.epochs) && err == nil; index++ {
		err = writeRecord(sink, s.epochs[index])
	}
	if err != nil {
		return errors.Join(err, sink.Cancel())
	}
	return sink.Close()
}

func writeRecord(to io.Writer, record any) error {
	encoded, err := codec.Append(make([]byte, 4), record)
	if err != nil {
		return err
	}
	binary.BigEndian.PutUint32(encoded, uint32(len(encoded)-4))
	_, err = to.Write(encoded)
	return err
}

func readRecord(from io.Reader, record any) error {
	var length uint32
	if err := binary.Read(from, binary.BigEndian, &length); err != nil {
		return err
	}
	if length > maxRecordBytes {
		return fmt.Errorf("a record claims %d bytes, and the limit is %d", length, maxRecordBytes)
	}
	encoded := make([]byte, length)
	if _, err := io.ReadFull(from, encoded); err != nil {
		return err
	}
	return decodeVersioned(encoded, record)
}

// Restore replaces the state with a snapshot's. On an error the state is as it was.
func (m *Machine) Restore(source io.ReadCloser) error {
	err := m.restore(bufio.NewReader(source))
	if err != nil {
		err = fmt.Errorf("reading a snapshot: %w", err)
	}
	if errors.Is(err, ErrNewerFormat) || errors.Is(err, osdmap.ErrNewerFormat) {
		m.fail(err)
	}
	return err
}

func (m *Machine) restore(source io.Reader) error {
	var head contents
	if err := readRecord(source, &head); err != nil {
		return err
	}
	cluster := m.History().Map.Cluster
	history := &History{Map: osdmap.Empty(cluster), Superseded: make(chan struct{})}
	for range head.Epochs {
		var next epoch
		if err := readRecord(source, &next); err != nil {
			return err
		}
		history.epochs = append(history.epochs, next)
	}
	if head.Epochs > 0 {
		var err error
		if history.Map, err = rebuild(history.epochs); err != nil {
			return err
		}
	}
	if history.Map.Cluster != cluster {
		return fmt.Errorf("it belongs to cluster %q, not %q", history.Map.Cluster, cluster)
	}
	m.publish(history, head.Receipts)
	return nil
}
