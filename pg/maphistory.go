package pg

import (
	"fmt"

	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/journal"
	"shoal/pg/internal/disk"
)

// wholeEvery is the distance between the maps that are stored whole.
const wholeEvery = 64

// mapHistory keeps an OSD's past maps in its store. Only those not yet synced are in memory.
type mapHistory struct {
	disk.Superblock
	node     *Node
	unsynced map[string][]byte
}

func loadMapHistory(n *Node) (*mapHistory, *osdmap.Map) {
	h := &mapHistory{node: n, unsynced: map[string][]byte{}}
	disk.Load(n.Store, []byte{disk.KeySuperblock}, &h.Superblock)
	if h.Format > disk.StoreFormat {
		disk.Check(fmt.Errorf("%w: its PGs have format %d, and this program reads up to %d", journal.ErrNewerFormat, h.Format, disk.StoreFormat))
	}
	h.Format = disk.StoreFormat
	return h, h.at(h.Newest)
}

func (h *mapHistory) saveSuperblock(txn *journal.Txn) {
	txn.Put([]byte{disk.KeySuperblock}, disk.Encode(&h.Superblock))
}

func (h *mapHistory) get(kind byte, epoch osdmap.Epoch) []byte {
	key := disk.MapKey(kind, epoch)
	if encoded, held := h.unsynced[string(key)]; held {
		return encoded
	}
	encoded, found, err := h.node.Store.Get(key)
	if err == nil && !found {
		err = fmt.Errorf("%w: the map of epoch %d is not on the disk", journal.ErrCorrupt, epoch)
	}
	return disk.Must(encoded, err)
}

func (h *mapHistory) put(txn *journal.Txn, kind byte, epoch osdmap.Epoch, encoded []byte) {
	key := disk.MapKey(kind, epoch)
	txn.Put(key, encoded)
	h.unsynced[string(key)] = encoded
	h.node.later(func() { h.node.afterSync(func() { delete(h.unsynced, string(key)) }) })
}

// add stores the next map. One that came whole replaces all before it.
func (h *mapHistory) add(txn *journal.Txn, step wire.MapStep) {
	h.Newest = step.Map.Epoch
	if step.Incremental == nil {
		h.trim(txn, h.Newest)
	} else {
		h.put(txn, disk.KeyIncremental, h.Newest, step.Incremental)
	}
	if step.Incremental == nil || h.Newest%wholeEvery == 0 {
		h.put(txn, disk.KeyWholeMap, h.Newest, step.Map.Encode())
	}
	if oldest := h.wholeBefore(step.Map.OldestNeeded()); oldest > h.Oldest {
		h.trim(txn, oldest)
	}
}

func (h *mapHistory) trim(txn *journal.Txn, oldest osdmap.Epoch) {
	txn.DeleteRange(disk.MapKey(disk.KeyWholeMap, h.Oldest), disk.MapKey(disk.KeyWholeMap, oldest))
	txn.DeleteRange(disk.MapKey(disk.KeyIncremental, h.Oldest), disk.MapKey(disk.KeyIncremental, oldest+1))
	h.Oldest = oldest
}

func (h *mapHistory) wholeBefore(epoch osdmap.Epoch) osdmap.Epoch {
	return max(h.Oldest, epoch-epoch%wholeEvery)
}

// at rebuilds the map of an epoch from Oldest to Newest.
func (h *mapHistory) at(epoch osdmap.Epoch) *osdmap.Map {
	var m *osdmap.Map
	if whole := h.wholeBefore(epoch); whole == 0 {
		m = osdmap.Empty(h.node.Cluster)
	} else if encoded := h.get(disk.KeyWholeMap, whole); h.node.KnownMap != nil {
		m = h.node.KnownMap(whole)
	} else {
		m = disk.Must(osdmap.Decode(encoded))
	}
	for m.Epoch < epoch {
		m = h.next(m)
	}
	return m
}

func (h *mapHistory) next(m *osdmap.Map) *osdmap.Map {
	encoded := h.get(disk.KeyIncremental, m.Epoch+1)
	if h.node.KnownMap != nil {
		return h.node.KnownMap(m.Epoch + 1)
	}
	return disk.Must(m.Apply(encoded))
}

// after answers a request for maps.
func (h *mapHistory) after(request wire.GetMaps) *wire.Maps {
	from := request.Have
	answer := &wire.Maps{Newest: h.Newest}
	switch behind := h.Newest - min(from, h.Newest); {
	case !request.History && (from < h.Oldest || behind > wire.MaxMapsPerMessage):
		from, answer.Whole = h.Newest, h.node.osdmap.Encode()
	case from < h.Oldest:
		from, answer.Whole = h.Oldest, h.get(disk.KeyWholeMap, h.Oldest)
	}
	answer.First = from + 1
	for bytes := 0; from < h.Newest && len(answer.Incrementals) < wire.MaxMapsPerMessage && bytes < wire.MapBytesPerMessage; from++ {
		encoded := h.get(disk.KeyIncremental, from+1)
		answer.Incrementals, bytes = append(answer.Incrementals, encoded), bytes+len(encoded)
	}
	return answer
}

// MapsAfter answers a client's request for maps. It returns nil if the node has ended.
func (n *Node) MapsAfter(now Time, request wire.GetMaps) (answer *wire.Maps) {
	n.handle(now, func() { answer = n.history.after(request) })
	return answer
}
