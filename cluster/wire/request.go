package wire

import (
	"fmt"

	"github.com/vmihailenco/msgpack/v5"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
)

// MaxHeld bounds Request.Held.
const MaxHeld = 64

// MaxContext bounds Request.Context.
const MaxContext = 1024

// Request asks the primary of a PG for an operation on an object, or for a Command. The frame's payload
// is the data of its writes.
type Request struct {
	Epoch osdmap.Epoch `msgpack:"e"`
	PG    osdmap.PGID  `msgpack:"g"`
	// ID rises with each request of a client, and stays the same when one is resent.
	ID uint64 `msgpack:"i"`
	// The client awaits from this PG no ID below Oldest, except those in Held, so other results before it
	// may be forgotten. Held lets Oldest pass requests that are stuck on an unfound object.
	Oldest uint64   `msgpack:"l"`
	Held   []uint64 `msgpack:"h"`
	// Round rises each time that the client resends its requests for this object. The reply repeats it.
	Round uint64 `msgpack:"r"`
	// FirstSent is zero the first time, and then the epoch of that first time.
	FirstSent osdmap.Epoch `msgpack:"f"`

	Object object.Name `msgpack:"o"`
	Steps  Steps       `msgpack:"s"`
	// Time is the client's clock in Unix nanoseconds, kept as the object's modification time. A resend repeats it.
	Time int64 `msgpack:"t"`

	// Session, unless zero, must be live for the request to be carried out.
	Session osdmap.SessionID `msgpack:"n"`
	// Reclaiming is object.Op.IsReclaiming.
	Reclaiming bool `msgpack:"m"`

	// Snap, unless zero, is the snapshot to read or list. Context holds, in rising order, the self-managed
	// snapshots that a change must leave as they are.
	Snap    osdmap.SnapID `msgpack:"p"`
	Context SnapContext   `msgpack:"x"`
	// Seen is the newest epoch of any reply that the client has had, if that is past Epoch. The OSD waits for it
	// too, so a snapshot that misses one write also misses those that follow from it.
	Seen osdmap.Epoch `msgpack:"v"`

	Command *Command      `msgpack:"c"`
	Watch   *WatchRequest `msgpack:"w"`
}

// Needs returns the epoch that an OSD must have before it acts on the request.
func (r *Request) Needs() osdmap.Epoch { return max(r.Epoch, r.Seen) }

// SnapContext is a list whose length is checked before room is made for it.
type SnapContext []osdmap.SnapID

// CheckLength implements codec.Bounded.
func (SnapContext) CheckLength(length int) error {
	return atMost(length, MaxContext, "snapshots in its context")
}

// DecodeMsgpack implements msgpack.CustomDecoder.
func (s *SnapContext) DecodeMsgpack(decoder *msgpack.Decoder) (err error) {
	*s, err = decodeChecked[osdmap.SnapID](decoder, s.CheckLength)
	return err
}

// Steps is a list whose length is checked before room is made for it.
type Steps []object.Step

// CheckLength implements codec.Bounded.
func (Steps) CheckLength(length int) error { return atMost(length, object.MaxSteps, "steps") }

// DecodeMsgpack implements msgpack.CustomDecoder.
func (s *Steps) DecodeMsgpack(decoder *msgpack.Decoder) (err error) {
	*s, err = decodeChecked[object.Step](decoder, s.CheckLength)
	return err
}

func atMost(length, limit int, what string) error {
	if length > limit {
		return fmt.Errorf("%w: an operation has at most %d %s", object.ErrTooLarge, limit, what)
	}
	return nil
}

func decodeChecked[T any](decoder *msgpack.Decoder, check func(int) error) ([]T, error) {
	count, err := decoder.DecodeArrayLen()
	if err == nil {
		err = check(count)
	}
	if err != nil {
		return nil, err
	}
	list := make([]T, max(count, 0))
	for index := range list {
		if err := decoder.Decode(&list[index]); err != nil {
			return nil, err
		}
	}
	return list, nil
}

// Reply answers a Request. The frame's payload is the data of its reads.
type Reply struct {
	Epoch osdmap.Epoch `msgpack:"e"`
	ID    uint64       `msgpack:"i"`
	Round uint64       `msgpack:"r"`
	// Backoff says that the OSD has let go of the request without an answer, and will do the same with the
	// rest of the round. The client resends after a Resume, a new interval or a pause.
	Backoff bool          `msgpack:"b"`
	Result  object.Result `msgpack:"x"`

	Listing *Listing `msgpack:"l"`
	// Report is the JSON answer to any other Command.
	Report   []byte    `msgpack:"j"`
	Notified *Notified `msgpack:"w"`
}

// Resume tells a client that was asked to back off that a PG is worth trying again.
type Resume struct {
	PG osdmap.PGID `msgpack:"g"`
}
