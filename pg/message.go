package pg

import (
	"time"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/pglog"
	"shoal/pg/internal/spans"
)

// dialect rises whenever an OSD that ignored part of a message would do harm. Those before 1 neither promise
// room nor know of lost bytes, and those before 2 know nothing of shards, snapshots or splitting.
const dialect = 2

// Message passes between two OSDs. It is not changed once sent. Only the envelope is of use to a Host.
type Message struct {
	// FromUp and ToUp are the up_from of each end, which name the link.
	FromUp osdmap.Epoch `msgpack:"f"`
	ToUp   osdmap.Epoch `msgpack:"t"`
	// Epoch is the sender's. The receiver does not act on the message until it has that map.
	Epoch osdmap.Epoch `msgpack:"e"`
	// Seq numbers the messages that have a Body, and Ack is the last that the sender has acted on.
	Seq uint64 `msgpack:"s"`
	Ack uint64 `msgpack:"a"`
	// Probe is the last Seq sent. It asks for an Ack, and shows whether any have been lost.
	Probe uint64 `msgpack:"p"`
	// Resend asks for everything after Ack again.
	Resend bool `msgpack:"r"`

	// Dialect is that of the Body.
	Dialect int   `msgpack:"d"`
	Body    *body `msgpack:"b"`
	// Maps are passed on outside any link.
	GetMaps *wire.GetMaps `msgpack:"g"`
	Maps    *wire.Maps    `msgpack:"m"`
}

// body is a message about one PG. One of its pointers is set.
type body struct {
	PG osdmap.PGID `msgpack:"g"`
	// Shard is the receiver's, and From the sender's.
	Shard osdmap.Shard `msgpack:"h"`
	From  osdmap.Shard `msgpack:"f"`

	Replicate *replicate `msgpack:"w"`
	// Committed is the counter of the newest entry that a member has synced.
	Committed *uint64 `msgpack:"c"`
	// Settled tells a shard that all have committed the entries up to a version.
	Settled *pglog.Version `msgpack:"s"`
	// Lease asks a member to grant the primary a read lease, and Leased does.
	Lease  *uint64 `msgpack:"l"`
	Leased *uint64 `msgpack:"d"`

	Peering *peeringBody `msgpack:"p"`
	Repair  *repairBody  `msgpack:"r"`

	Question *question `msgpack:"q"`
	Response *response `msgpack:"a"`
	// Census is about the PG's whole pool.
	Census *census `msgpack:"n"`
}

// replicate carries one log entry, with its change unless it is Unapplied. The payload is the data.
type replicate struct {
	After     pglog.Version `msgpack:"a"`
	Entry     *pglog.Entry  `msgpack:"e"`
	Steps     []object.Step `msgpack:"s"`
	Unapplied bool          `msgpack:"u"`
	TrimTo    pglog.Version `msgpack:"t"`
}

type peeringBody struct {
	// Query asks for a Notify. A stray also sends one unasked in each interval.
	Query  bool    `msgpack:"query"`
	Notify *notify `msgpack:"notify"`
	// GetLog asks for the Log after a version.
	GetLog *pglog.Version `msgpack:"get_log"`
	Log    *logPage       `msgpack:"log"`
	// Activate brings a member's log level with the primary's, a page at a time. Merged answers each.
	Activate *activate `msgpack:"activate"`
	Merged   *merged   `msgpack:"merged"`
	// Start gives a member its last_epoch_started after activation, and Started says that it is synced.
	Start   osdmap.Epoch `msgpack:"start"`
	Started bool         `msgpack:"started"`
	// History tells the members of a change to it, and Idle that no object is on its way to them.
	History *pglog.History `msgpack:"history"`
	Idle    bool           `msgpack:"idle"`
	// Purge tells a stray that the PG is clean without it.
	Purge bool `msgpack:"purge"`
}

type notify struct {
	Info pglog.Info `msgpack:"info"`
	// Leased is how much longer a lease that the sender granted in an earlier interval can last.
	Leased time.Duration `msgpack:"leased"`
}

type logPage struct {
	After   pglog.Version  `msgpack:"after"`
	Entries []*pglog.Entry `msgpack:"entries"`
}

type activate struct {
	Page logPage `msgpack:"page"`
	// Restart, if set, replaces the member's log, because it does not overlap the primary's.
	Restart *restart      `msgpack:"restart"`
	History pglog.History `msgpack:"history"`
	// Last marks the page that ends the log. Started is then the member's new last_epoch_started, or zero
	// below min_size.
	Last    bool         `msgpack:"last"`
	Started osdmap.Epoch `msgpack:"started"`
	// Counts, with the last page, has the statistics of a PG that has split, which a member may only have guessed.
	Counts *pglog.Info `msgpack:"counts"`
}

type restart struct {
	Info    pglog.Info    `msgpack:"info"`
	Results pglog.Results `msgpack:"results"`
}

// merged says that a page is synced. After the last, several may follow with the member's missing set,
// and Done marks the end.
type merged struct {
	LastUpdate pglog.Version   `msgpack:"last_update"`
	Missing    []pglog.Missing `msgpack:"missing"`
	Done       bool            `msgpack:"done"`
	// Lost names some of the objects in which the member has lost bytes.
	Lost []pglog.ID `msgpack:"lost"`
}

type repairBody struct {
	Reserve  *reservation `msgpack:"reserve"`
	Reserved *reservation `msgpack:"reserved"`
	Yield    *reservation `msgpack:"yield"`
	Release  bool         `msgpack:"release"`

	// Pull is answered by Pulled or by Lacks, and Push by Pushed.
	Pull   *want     `msgpack:"pull"`
	Pulled *piece    `msgpack:"pulled"`
	Lacks  *listed   `msgpack:"lacks"`
	Push   *piece    `msgpack:"push"`
	Pushed *pglog.ID `msgpack:"pushed"`

	// Scan asks a backfill target for the objects after an id.
	Scan    *pglog.ID `msgpack:"scan"`
	Scanned *scanned  `msgpack:"scanned"`
	// Progress is answered by Filled if it is Done.
	Progress *progress `msgpack:"progress"`
	Filled   bool      `msgpack:"filled"`
}

type reservation struct {
	// Token tells the primary's successive reservations apart.
	Token    uint64 `msgpack:"token"`
	Priority int    `msgpack:"priority"`
	Backfill bool   `msgpack:"backfill"`
	TooFull  bool   `msgpack:"too_full"`
}

// want describes the next piece of an object that a receiver needs.
type want struct {
	Object  pglog.ID      `msgpack:"object"`
	Version pglog.Version `msgpack:"version"`
	// Have, if not zero, is the receiver's version, which differs from this one only where Dirty says.
	Have  pglog.Version `msgpack:"have"`
	Dirty pglog.Dirty   `msgpack:"dirty"`
	// From is nil for the first piece.
	From *position `msgpack:"from"`
	// Loans are the parts that the receiver takes from its own disk.
	Loans []loan `msgpack:"loans"`
}

// position is a place in an object: its data comes first, then its attributes, then its omap.
type position struct {
	Offset int64        `msgpack:"offset"`
	Space  object.Space `msgpack:"space"`
	Key    string       `msgpack:"key"`
}

// piece is part of one version of an object, as steps that build it. The payload is their data.
type piece struct {
	Object   pglog.ID      `msgpack:"object"`
	Version  pglog.Version `msgpack:"version"`
	Size     int64         `msgpack:"size"`
	Modified int64         `msgpack:"modified"`
	Snaps    *disk.Snaps   `msgpack:"snaps"`
	Steps    []object.Step `msgpack:"steps"`
	// Base, if not zero, is the version that the steps apply to, and there is no other piece. Otherwise the
	// object is built from nothing.
	Base  pglog.Version `msgpack:"base"`
	First bool          `msgpack:"first"`
	// Lost holds the bytes among those that the steps write which the sender could not come by.
	Lost spans.Set `msgpack:"lost"`
	// Loans are those of the want.
	Loans []loan `msgpack:"loans"`
	// Next is nil in the last piece.
	Next *position `msgpack:"next"`
}

// listed is the version of an object on some disk.
type listed struct {
	Object  pglog.ID      `msgpack:"o"`
	Version pglog.Version `msgpack:"v"`
}

type scanned struct {
	Objects []listed `msgpack:"objects"`
	More    bool     `msgpack:"more"`
}

// progress moves a backfill target on. Remove and Missing also serve to repair a wrong copy.
type progress struct {
	// Remove names an object that the PG no longer has.
	Remove *pglog.ID `msgpack:"remove"`
	// Missing is an object that the primary lacks too.
	Missing *pglog.Missing `msgpack:"missing"`
	// Through is the target's new last_backfill.
	Through *pglog.ID `msgpack:"through"`
	Done    bool      `msgpack:"done"`
}

// question is put by a primary, and gets one response with its token. One of its other fields is set.
type question struct {
	Token uint64 `msgpack:"t"`
	// Fetch is answered by the data and Bad, or with nothing if the OSD does not have the version.
	Fetch *part `msgpack:"f"`
	// Rewrite puts the payload in place of bad bytes. Granted says that it has.
	Rewrite *part `msgpack:"w"`
	// Survey and Sample are answered by Samples.
	Survey *survey `msgpack:"v"`
	Sample *window `msgpack:"s"`
	// Columns, Draft and Inquiry are put to shards.
	Columns *columns `msgpack:"c"`
	Draft   *draft   `msgpack:"d"`
	Inquiry *inquiry `msgpack:"i"`
	// Offer asks for the Siblings that could lend to an object, and Compare for where they are unlike it.
	Offer   *pglog.ID   `msgpack:"offer"`
	Compare *comparison `msgpack:"compare"`
	// Room is answered by Granted and Usage. Withdraw takes the request with this token back, and is not answered.
	Room     *roomWanted `msgpack:"r"`
	Withdraw bool        `msgpack:"x"`
}

type response struct {
	Token    uint64    `msgpack:"t"`
	Bad      spans.Set `msgpack:"b"`
	Samples  []sample  `msgpack:"s"`
	More     bool      `msgpack:"m"`
	Granted  bool      `msgpack:"g"`
	Usage    usage     `msgpack:"u"`
	Extents  spans.Set `msgpack:"e"`
	Piece    *piece    `msgpack:"p"`
	Siblings []sibling `msgpack:"siblings"`
}

// part names ranges of one version of an object.
type part struct {
	Object  pglog.ID       `msgpack:"o"`
	Version pglog.Version  `msgpack:"v"`
	Ranges  []object.Range `msgpack:"r"`
}

type survey struct {
	After pglog.ID `msgpack:"a"`
	Deep  bool     `msgpack:"d"`
}

// window is a piece's worth of an object's data together with a page of its keys, each from a position on.
type window struct {
	Object pglog.ID `msgpack:"o"`
	From   position `msgpack:"f"`
	// Shallow leaves out data and omap. OnlyWhole leaves out the data of an object that takes more windows.
	Shallow   bool `msgpack:"s"`
	OnlyWhole bool `msgpack:"w"`
}

// sample sums up a window of one copy. Its Version is zero if the object is absent.
type sample struct {
	Object   pglog.ID      `msgpack:"o"`
	Version  pglog.Version `msgpack:"v"`
	Size     int64         `msgpack:"s"`
	Modified int64         `msgpack:"m"`
	Snaps    *disk.Snaps   `msgpack:"p"`
	// Data and Keys are digests.
	Data uint32    `msgpack:"d"`
	Keys uint32    `msgpack:"k"`
	Bad  spans.Set `msgpack:"b"`
	// Folded stands for a shard's data. Data is then zero, unless the primary finds that it does not fit the others.
	Folded []byte `msgpack:"f"`
	// Next is nil in the last window.
	Next *position `msgpack:"n"`
}

type roomWanted struct {
	Bytes   int64   `msgpack:"b"`
	Purpose purpose `msgpack:"p"`
}

// census asks a primary how much of a pool it leads, or with Led answers that.
type census struct {
	Round uint64  `msgpack:"r"`
	Led   *amount `msgpack:"l"`
}
