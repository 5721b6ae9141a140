package pglog

import (
	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/pg/internal/disk"
)

// Entry records one change to one object. It is never changed once it is in a log.
type Entry struct {
	Version Version `msgpack:"v"`
	Object  ID      `msgpack:"o"`
	// Prior is the object's version before, and zero if this creates it.
	Prior     Version `msgpack:"p"`
	PriorSize int64   `msgpack:"z"`

	Deleted  bool        `msgpack:"x"`
	Size     int64       `msgpack:"s"`
	Modified int64       `msgpack:"m"`
	Snaps    *disk.Snaps `msgpack:"n"`
	Dirty    Dirty       `msgpack:"d"`
	// Undo is set if the change only added data at the end, so that it can be rolled back.
	Undo *Undo `msgpack:"u"`

	// Origin is the client's request. It is nil when a clone is made or trimmed, and when an unfound object is
	// given up; LostAfter then says which of its changes are gone.
	Origin    *Origin  `msgpack:"r"`
	LostAfter *Version `msgpack:"l"`
	// Revives, if set, is the older version that the object returns to, since no one shard could stamp it anew.
	Revives *Version `msgpack:"b"`

	// Settled is the newest entry that every shard had committed when this one was made. It is nil in a
	// replicated pool.
	Settled *Version `msgpack:"c"`
}

// Undo holds what rolling an entry back needs beyond Prior and PriorSize.
type Undo struct {
	Modified int64       `msgpack:"m"`
	Snaps    *disk.Snaps `msgpack:"n"`
}

// Origin is what an entry adds to the table of results.
type Origin struct {
	Client wire.ClientID `msgpack:"c"`
	// ID, Awaited and Sent (its epoch) are the request's.
	ID      uint64       `msgpack:"i"`
	Awaited Awaited      `msgpack:"a"`
	Sent    osdmap.Epoch `msgpack:"e"`
	// Time is the latest of the times of this request and of those in Idle.
	Time    int64           `msgpack:"t"`
	Outputs []object.Output `msgpack:"o"`
	// Idle holds the client's earlier requests for this object that changed nothing, and so have no entry.
	// Were one resent and run again, it could take effect after this change instead of before.
	Idle []Outcome `msgpack:"n"`
}

// Outcome is the result of one request.
type Outcome struct {
	ID     uint64        `msgpack:"i"`
	Result object.Result `msgpack:"r"`
}

// After describes the object as the entry leaves it.
func (e *Entry) After() disk.Object {
	if e.Deleted {
		return disk.Object{}
	}
	after := disk.Object{Version: e.Version, Size: e.Size, Modified: e.Modified, Snaps: e.Snaps}
	if e.Revives != nil {
		after.Version = *e.Revives
	}
	return after
}

// Result returns the answer to the entry's request.
func (e *Entry) Result() object.Result {
	after := e.After()
	return object.Result{Version: after.Version, Size: after.Size, Modified: after.Modified, Outputs: e.Origin.Outputs}
}

// ObjectsAdded is 1 for a creation and -1 for a deletion.
func (e *Entry) ObjectsAdded() int64 {
	switch created := e.Prior.IsZero(); {
	case created && !e.Deleted:
		return 1
	case !created && e.Deleted:
		return -1
	}
	return 0
}
