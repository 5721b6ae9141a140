// Package journal stores the objects of one disk.
//
// Transactions are written in groups to segment files, synced, and then applied
// to a Pebble index whose own log is off. Object data stays in the segments;
// the index holds extents that point at it. docs/journal.md has the formats.
//
// Invariants:
//   - A group is applied only after it is synced, in order, as one Pebble batch
//     that also holds the journal position. Whatever Pebble has flushed is
//     therefore a prefix of the journal, and Open replays the rest.
//   - At most one group is unsynced, and it shares no block with a synced one.
//   - A segment number is never used twice. A segment's file is reused only when
//     the flushed index neither points into it nor replays it, and no Reading pins it.
//   - The cleaner's copies go through the journal like any write. Applying one
//     changes where bytes lie and never what a read returns.
//   - After any failure the store accepts nothing more.
//
// Every method of Store may be called from any goroutine.
package journal
