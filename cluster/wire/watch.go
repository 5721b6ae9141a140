package wire

import (
	"fmt"
	"time"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
)

// Limits on watches. A request past one fails with object.ErrTooLarge.
const (
	MaxWatchesPerClient = 16384
	MaxWatchesPerObject = 1024
	MaxNotification     = 64 << 10
	MaxAck              = 1 << 10
	MaxNotifyTimeout    = 5 * time.Minute
)

// WatchKind says what a WatchRequest asks for.
type WatchKind uint8

// The numbers are part of the wire format.
const (
	Watch WatchKind = iota + 1
	Notify
	ListWatchers
)

// WatchRequest rides on a request whose only step is a Stat, and takes effect when that does. It thereby has
// its place among the object's operations, and reaches only a primary that holds the PG's lease.
type WatchRequest struct {
	Kind WatchKind `msgpack:"t"`
	// Cookie tells a Watch from its client's others.
	Cookie uint64 `msgpack:"c"`
	// Data and Timeout are for Notify.
	Data    []byte        `msgpack:"d"`
	Timeout time.Duration `msgpack:"w"`
}

// Check reports whether the request is within its limits.
func (r *WatchRequest) Check() error {
	switch {
	case r.Kind < Watch || r.Kind > ListWatchers:
		return fmt.Errorf("%w: watch request %d is unknown", object.ErrInvalid, r.Kind)
	case len(r.Data) > MaxNotification:
		return fmt.Errorf("%w: a notification has at most %d bytes", object.ErrTooLarge, MaxNotification)
	case r.Timeout < 0 || r.Timeout > MaxNotifyTimeout:
		return fmt.Errorf("%w: a notification waits between 0 and %s for its watchers", object.ErrInvalid, MaxNotifyTimeout)
	}
	return nil
}

// Watcher is a client that watches or notifies.
type Watcher struct {
	// Client is the client's ID, and Name that of its credential.
	Client uint64 `msgpack:"c"`
	Name   string `msgpack:"n"`
	// Session is zero unless the client acted in one.
	Session osdmap.SessionID `msgpack:"s"`
}

// Ack is a watcher's answer to a notification.
type Ack struct {
	Watcher
	Data []byte `msgpack:"d"`
}

// Notified answers a WatchRequest.
type Notified struct {
	Acks []Ack `msgpack:"a"`
	// Silent lists the watchers that gave no answer, or for ListWatchers all of them.
	Silent []Watcher `msgpack:"s"`
}

// Notification goes from an OSD to a watcher.
type Notification struct {
	Cookie uint64 `msgpack:"c"`
	// ID is zero if no answer is awaited.
	ID   uint64  `msgpack:"i"`
	From Watcher `msgpack:"f"`
}

// Acknowledgement answers a Notification.
type Acknowledgement struct {
	Cookie uint64 `msgpack:"c"`
	ID     uint64 `msgpack:"i"`
	Data   []byte `msgpack:"d"`
	// Dropped says that the watcher will not see the notification.
	Dropped bool `msgpack:"x"`
}

// Unwatch ends a watch, and voids any request for it that the OSD has yet to answer.
type Unwatch struct {
	Cookie uint64 `msgpack:"c"`
}
