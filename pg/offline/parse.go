package offline

import (
	"bytes"
	"encoding/binary"
	"io"
	"slices"

	"shoal/cluster/object"
	"shoal/cluster/osdmap"
	"shoal/journal"
	"shoal/pg/internal/disk"
	"shoal/pg/internal/pglog"
	"shoal/pg/internal/spans"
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
	if e.Record.Shard.Index < osdmap.NoShard || e.Record.Shard.PG.Seed >= e.Record.PGNum || e.Record.PGNum > osdmap.MaxPGsPerPool {
		badExport("it names a PG that cannot exist")
	}
	last := e.Record.Info.Tail
	for entry := new(pglog.Entry); e.takeState(kindEntry, entry); entry = new(pglog.Entry) {
		if e.checkID(entry.Object); !e.Record.Info.Adjoins(last, entry.Version) {
			badExport("its log goes from %s to %s", last, entry.Version)
		}
		e.entries, last = append(e.entries, entry), entry.Version
	}
	if !e.Record.Info.EndsAt(last) {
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
	if len(id.Name) > object.MaxNameLength || len(id.Namespace) > object.MaxNamespaceLength || !e.Record.Covers(id) {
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

// transfer describes the export apart from its objects.
func (e *export) transfer() Transfer { return newTransfer(&e.Record, e.OSD, len(e.missing)) }

// readObjects reads to the end. It ends an object only once it is sure that no more of it follows.
func (e *export) readObjects(sink objectSink) {
	var last objectHead
	var siblings []pglog.ID
	for head := (objectHead{}); e.frames.take(kindObject, &head); head = (objectHead{}) {
		if e.checkID(head.ID); !head.after(&last) {
			badExport("object %s is out of order", head.ID)
		}
		if len(siblings) > 0 && !sameName(siblings[0], head.ID) {
			siblings = nil
		}
		e.checkHead(&head, siblings)
		sink.begin(head)
		e.readContents(head, sink)
		if e.frames.kind != kindObject {
			e.frames.finish()
		}
		sink.end()
		if last = head; head.Undo == nil {
			siblings = append(siblings, head.ID)
		}
	}
	e.frames.finish()
}

func sameName(a, b pglog.ID) bool {
	a.Snap = b.Snap
	return a == b
}

func (e *export) checkHead(head *objectHead, siblings []pglog.ID) {
	coded := e.Record.Shard.Coded()
	if head.Version.IsZero() || head.Size > object.MaxSize || head.length() < 0 || head.length() > head.Size || coded != (head.Length != nil) {
		badExport("object %s has an impossible version or size", head.ID)
	}
	if !within(head.Lost, object.MaxSize, pglog.MaxLostRanges) {
		badExport("object %s has an impossible list of lost bytes", head.ID)
	}
	for _, shared := range head.Shares {
		if !within(shared.Ranges, head.length(), maxSharedRanges) || !slices.ContainsFunc(siblings, func(id pglog.ID) bool { return id.Snap == shared.Snap }) {
			badExport("object %s shares bytes that are not there", head.ID)
		}
	}
	if undo := head.Undo; undo != nil {
		longKey := slices.ContainsFunc(undo.Keys, func(key pglog.Key) bool {
			return len(key.Key) > journal.MaxKeyBytes || journal.Space(key.Space) > journal.Omap
		})
		if !coded || undo.Object != head.ID || undo.Counter == 0 || undo.Counter > e.Record.Info.LastUpdate.Counter || longKey ||
			!within(undo.Ranges, object.MaxSize, len(undo.Ranges)) || !within(undo.Lost, object.MaxSize, pglog.MaxLostRanges) {
			badExport("object %s has an impossible record of what an entry replaced", head.ID)
		}
	}
}

// within reports whether there are at most so many ranges, in order, that end by some size.
func within(ranges spans.Set, size int64, most int) bool {
	var end int64
	for _, r := range ranges {
		if r.Offset < end || r.Offset > size || r.Length <= 0 || r.Length > size-r.Offset {
			return false
		}
		end = r.Offset + r.Length
	}
	return len(ranges) <= most
}

func (e *export) readContents(head objectHead, sink objectSink) {
	const offsetBytes = 8
	for r := e.frames; r.kind == kindData; r.next() {
		length := int64(len(r.body) - offsetBytes)
		if length < 0 || length > min(chunkBytes, head.length()) || binary.BigEndian.Uint64(r.body) > uint64(head.length()-length) {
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
