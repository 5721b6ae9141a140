// Package pg is the logic of an OSD: placement groups with their logs, peering, the write path, recovery,
// backfill and scrub. docs/peering.md explains the protocol.
//
// It has no goroutines, clocks, sockets or randomness. Events go in through the methods of Node, each
// stamped with the time, and effects come out through a Host. The one thing that it does in line is to
// look at the store's index; data is read and written by effects. pg/osd and pg/sim drive the same code.
//
// A Node is for one goroutine at a time, and a Host never calls back into it from an effect.
package pg

import (
	"time"

	"shoal/cluster/buffer"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/journal"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/pglog"
	"shoal/pg/internal/spans"
)

// Time is a reading of a monotonic clock that keeps running while the machine is suspended. Readings are
// never compared between OSDs.
type Time = time.Duration

// TickInterval is how often a Node expects Tick.
const TickInterval = 100 * time.Millisecond

// Store is the reading side of a journal.Store.
type Store = disk.Store

// Reading is data that Store.Pin has frozen.
type Reading = disk.Reading

// Host carries out a Node's effects. No method may block.
type Host interface {
	// Send passes a message to another OSD, in order with the others to it. It may be lost. The payload is
	// only lent.
	Send(to osdmap.OSD, message *Message, payload *buffer.Buffer)
	// Tell passes a notice to the lead monitor. It may be lost.
	Tell(notice *wire.Notice)

	// Reply answers a request; each gets one reply. The Host takes over the result's payload.
	Reply(request *Request, reply *wire.Reply)
	// Resume tells a client that a PG is worth trying again.
	Resume(client wire.ClientID, pg osdmap.PGID)

	// HangUp closes a client's connection. No further request that came on it may be delivered.
	HangUp(client wire.ClientID)

	// Write submits a transaction, and calls Node.Synced once it is durable and visible in the Store.
	// Transactions complete in order.
	Write(txn *journal.Txn)
	// Read calls the read's Run, on any goroutine, and then Node.ReadDone.
	Read(read *Read)

	// Trace reports a step worth logging.
	Trace(event Event)
}

// Machine is a Host that can also be asked two things in line. Without it a Node goes by SetUsage alone, and
// scrubs only on command.
type Machine interface {
	// Space returns what SetUsage takes, as of now and with the transactions not yet synced counted in.
	Space() (used, free uint64)
	// WallClock is for the schedule of scrubs and for people. Safety never depends on it.
	WallClock() time.Time
}

// Request is a client's request as it arrived.
type Request struct {
	wire.Request
	Client wire.ClientID
	// Data must stay valid until the reply.
	Data *buffer.Buffer
	// Tag is the Host's own.
	Tag any

	arrived Time
	// givenUp counts the unfound objects that a command gave up on.
	givenUp int
	// booking is the room for a change, and countedAfter says which counts of its pool are new enough for it.
	booking      *booking
	countedAfter uint64
	atGate       bool
	// metDamage is set once a read has failed. Salvage then holds what all copies together have of its ranges.
	metDamage bool
	salvage   *salvage
	// gathering is set while shards are read for it, and coding once a change to them is planned.
	gathering bool
	coding    *coding
	// follows is the counter of the last write that a listing of a snapshot waits for.
	follows uint64
}

// Read is object data to be fetched from the disk.
type Read struct {
	pinned disk.Pinned
	data   *buffer.Buffer
	bad    spans.Set
	err    error
	then   func(data *buffer.Buffer, bad spans.Set)
}

// Run does the I/O.
func (r *Read) Run() {
	r.data = buffer.Get(r.pinned.Length())
	r.bad, r.err = r.pinned.Read(r.data.Bytes(), pglog.MaxLostRanges)
}

// Event is a step in the life of a PG, or of the node if PG is zero.
type Event struct {
	PG    osdmap.PGID
	Epoch osdmap.Epoch
	Mark  Mark
	// Detail is for people. Object names in it are quoted.
	Detail string
}

// Mark says what kind of step an Event is.
type Mark string

// The marks. The simulator counts them to prove that it reaches the rare ones.
const (
	// MarkState has the PG's new state as its detail.
	MarkState       Mark = "state"
	MarkMapGap      Mark = "map gap"
	MarkResent      Mark = "messages resent"
	MarkBlocked     Mark = "down"
	MarkIncomplete  Mark = "incomplete"
	MarkDoubt       Mark = "doubtful witness"
	MarkWantTemp    Mark = "wants pg_temp"
	MarkLeaseWait   Mark = "waits for a lease"
	MarkActivated   Mark = "activates"
	MarkDuplicate   Mark = "resend answered"
	MarkBackoff     Mark = "backoff"
	MarkPartial     Mark = "changed ranges recovered"
	MarkStaged      Mark = "recovered in pieces"
	MarkDamaged     Mark = "damaged copy"
	MarkUnfound     Mark = "unfound"
	MarkReverted    Mark = "unfound reverted"
	MarkForgotten   Mark = "unfound deleted"
	MarkYield       Mark = "reservation yielded"
	MarkBackfill    Mark = "backfill begins"
	MarkResumed     Mark = "backfill resumes"
	MarkBackfilled  Mark = "backfill ends"
	MarkStrayPurged Mark = "stray removed"

	MarkNoSpace      Mark = "refused: no space"
	MarkQuota        Mark = "refused: quota"
	MarkFenced       Mark = "refused: fenced"
	MarkDisputed     Mark = "refused: damaged"
	MarkTooFull      Mark = "too full to repair"
	MarkScrub        Mark = "scrub begins"
	MarkScrubbed     Mark = "scrub ends"
	MarkRepaired     Mark = "copy repaired"
	MarkInconsistent Mark = "inconsistent"
	MarkUnreadable   Mark = "no good copy"
	MarkResolved     Mark = "consistent again"
	MarkLostCopied   Mark = "copied with lost bytes"

	MarkDecoded      Mark = "made up from other shards"
	MarkOvertaken    Mark = "shards read past writes in flight"
	MarkSecuring     Mark = "recovers before it starts"
	MarkStrayRewound Mark = "stray rolls back"
	MarkTooLarge     Mark = "refused: too large"

	MarkCloneFound Mark = "cloned already"
	MarkRollback   Mark = "rollback to a clone"
	MarkHurried    Mark = "backfill hurried for a rollback"
	MarkLent       Mark = "copied with shared data"
	MarkOmapLent   Mark = "omap sent as its differences"
	MarkApart      Mark = "copied apart from a sibling"
	MarkTrimmed    Mark = "snapshots trimmed"

	MarkSuperseded   Mark = "divergent: superseded"
	MarkUncreated    Mark = "divergent: creation undone"
	MarkStillMissing Mark = "divergent: already missing"
	MarkRolledBack   Mark = "divergent: rolled back"
	MarkDiscarded    Mark = "divergent: discarded"
)
