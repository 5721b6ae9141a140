package offline

import (
	"bytes"
	"encoding/binary"
	"io"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/journal"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/pglog"
)

// maxStateBytes bounds a PG's log, missing set and results, which are imported in one transaction.
const maxStateBytes = journal.MaxTxnBytes / 2

// export is an export being read. It checks that what passes its checksums also makes sense, since an OSD
// trusts its own disk. Its methods fail by a disk.Fault.
type export struct {
	summary
	results pglog.Results
	entries []*pglog.Entry
	missing []pglog.Missing

	frames *frameReader
}

// readExport reads up to the first object.
func readExport(in io.Reader) *export {
	e := &export{frames: newFrameReader(in)}
	if !e.frames.take(kindSummary, &e.summary) || !e.frames.take(kindResults, &e.results) {
		badExport("it does not begin with a summary")
	}
	if e.Format > disk.StoreFormat {
		badExport("its records have format %d, and this program reads up to %d: use a newer Shoal", e.Format, disk.StoreFormat)
	}
	if e.Record.Shard.Index != osdmap.NoShard || e.Record.Shard.PG.Seed >= e.Record.PGNum {
		badExport("it names a PG that cannot exist")
	}
	last := e.Record.Info.Tail
	for entry := new(pglog.Entry); e.takeState(kindEntry, entry); entry = new(pglog.Entry) {
		if e.checkID(entry.Object); entry.Version.Counter != last.Counter+1 || entry.Version.Epoch < last.Epoch {
			badExport("its log goes from %s to %s", last, entry.Version)
		}
		e.entries, last = append(e.entries, entry), entry.Version
	}
	if last != e.Record.Info.LastUpdate {
		badExport("its log ends at %s, not at %s", last, e.Record.Info.LastUpdate)
	}
	for item := (pglog.Missing{}); e.takeState(kindMissing, &item); item = (pglog.Missing{}) {
		e.checkID(item.Object)
		e.missing = append(e.missing, item)
	}
	return e
}

func (e *export) takeState(kind frameKind, record any) bool {
	if e.frames.kind == kind && e.frames.offset > maxStateBytes {
		badExport("its log and missing set are over the limit of %d bytes", maxStateBytes)
	}
	return e.frames.take(kind, record)
}

func (e *export) checkID(id pglog.ID) {
	pool := osdmap.Pool{ID: e.Record.Shard.PG.Pool, PGNum: e.Record.PGNum}
	if len(id.Name) > object.MaxNameLength || len(id.Namespace) > object.MaxNamespaceLength || pool.PGOf(id.Hash) != e.Record.Shard.PG {
		badExport("it holds an object that cannot be in PG %s", e.Record.Shard.PG)
	}
}

// objectSink takes in objects. It may keep what it is given.
type objectSink interface {
	begin(head objectHead)
	write(offset int64, data []byte)
	setKey(pair keyValue)
	end()
}

// discard is the sink with which an export is only checked.
type discard struct{}

func (discard) begin(objectHead)    {}
func (discard) write(int64, []byte) {}
func (discard) setKey(keyValue)     {}
func (discard) end()                {}

// readObjects reads to the end. It ends an object only once it is sure that no more of it follows.
func (e *export) readObjects(sink objectSink) Transfer {
	done := Transfer{PG: e.Record.Shard.PG, From: e.OSD, LastUpdate: e.Record.Info.LastUpdate}
	done.Incomplete, done.Missing = e.Record.Info.Incomplete, int64(len(e.missing))
	var last pglog.ID
	for head := (objectHead{}); e.frames.take(kindObject, &head); head = (objectHead{}) {
		if e.checkID(head.ID); head.ID.Compare(last) <= 0 || head.Version.IsZero() || head.Size < 0 || head.Size > object.MaxSize {
			badExport("object %s is out of order, or has an impossible version or size", head.ID)
		}
		var end int64
		for _, r := range head.Lost {
			if r.Offset < end || r.Offset > object.MaxSize || r.Length <= 0 || r.Length > object.MaxSize || len(head.Lost) > pglog.MaxLostRanges {
				badExport("object %s has an impossible list of lost bytes", head.ID)
			}
			end = r.Offset + r.Length
		}
		sink.begin(head)
		e.readContents(head, sink)
		if e.frames.kind != kindObject {
			e.frames.finish()
		}
		sink.end()
		last, done.Objects, done.Bytes = head.ID, done.Objects+1, done.Bytes+head.Size
	}
	e.frames.finish()
	return done
}

func (e *export) readContents(head objectHead, sink objectSink) {
	const offsetBytes = 8
	for r := e.frames; r.kind == kindData; r.next() {
		length := int64(len(r.body) - offsetBytes)
		if length < 0 || length > min(chunkBytes, head.Size) || binary.BigEndian.Uint64(r.body) > uint64(head.Size-length) {
			badExport("object %s has data outside its size", head.ID)
		}
		sink.write(int64(binary.BigEndian.Uint64(r.body)), bytes.Clone(r.body[offsetBytes:]))
	}
	for pair := (keyValue{}); e.frames.take(kindKey, &pair); pair = (keyValue{}) {
		if journal.Space(pair.Space) > journal.Omap || len(pair.Key) > journal.MaxKeyBytes || len(pair.Value) > journal.MaxValueBytes {
			badExport("object %s has a key that is past the limits", head.ID)
		}
		sink.setKey(pair)
	}
}
