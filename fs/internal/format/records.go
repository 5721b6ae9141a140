package format

import (
	"encoding/binary"
	"fmt"
	"time"
)

// The bits of a mode, as in POSIX.
const (
	TypeMask      = 0o170000
	TypeDirectory = 0o040000
	TypeRegular   = 0o100000
	TypeSymlink   = 0o120000
	SetUID        = 0o4000
	SetGID        = 0o2000
	Permissions   = 0o7777
)

// Inode is what seldom changes about a file. It is replaced by compare-and-swap.
type Inode struct {
	Mode     uint32 `msgpack:"m"`
	UID      uint32 `msgpack:"u"`
	GID      uint32 `msgpack:"g"`
	Device   uint32 `msgpack:"d"`
	Target   string `msgpack:"t"`
	Accessed Time   `msgpack:"a"`
	// Changed is the time of this record. The file's ctime is the later of it and Times.Changed.
	Changed Time `msgpack:"c"`
	// Links has an id for each name. It is a set and not a count, so that dropping a link twice is harmless.
	Links []uint64 `msgpack:"l"`
	// Layout places a file's bytes. In a directory it is what new children get.
	Layout Layout `msgpack:"y"`
	// Runs is set in a file that is joined from the data of other inodes, to the Summary of its Runs.
	Runs []Run `msgpack:"r"`
	// Whole is the joined file that has this one as a part.
	Whole uint64 `msgpack:"w"`
	// Snapshots has the ids of the file's own snapshots, which writes must preserve.
	Snapshots []uint64 `msgpack:"s"`
	// Restoring, with Cutting, is the snapshot that the file is being rolled back to.
	Restoring uint64 `msgpack:"b"`
	// Parent is the directory that holds a directory.
	Parent uint64 `msgpack:"p"`
	// Moving announces that Parent may be about to change.
	Moving *Hold `msgpack:"v"`
	// Cutting says that data objects may still have bytes from before the last truncation, past the size.
	Cutting bool `msgpack:"k"`
	// Dead says that the inode is being deleted or, with no Mode, that its creation was called off.
	Dead bool `msgpack:"x"`
}

// Type returns the type bits of the mode.
func (i *Inode) Type() uint32 { return i.Mode & TypeMask }

// Run says that a range of a file is stored in the objects of another inode, from that inode's offset 0.
type Run struct {
	Offset int64  `msgpack:"o"`
	Length int64  `msgpack:"l"`
	Inode  uint64 `msgpack:"i"`
}

// Target is what a name refers to.
type Target struct {
	// Inode is zero if the name refers to nothing.
	Inode uint64 `msgpack:"i"`
	Type  uint32 `msgpack:"t"`
	Link  uint64 `msgpack:"l"`
}

// Entry is the value of a name in a directory.
type Entry struct {
	Target Target `msgpack:"t"`
	// Stamp is drawn afresh whenever a plain entry is written. So a guard on an entry that has failed once
	// can never hold again, and rewriting an entry stops every change that was prepared against it.
	Stamp uint64 `msgpack:"s"`
	// Creator is the session that may still be storing the inode, if the name came with it.
	Creator uint64 `msgpack:"c"`
	// Arriving reserves the name for a move. Until that commits, Target is still what the name means.
	Arriving *Move `msgpack:"a"`
	// Left says that a move away from this name has committed.
	Left *Move `msgpack:"d"`
}

// Move is the intent of a rename between directories.
type Move struct {
	ID        uint64 `msgpack:"i"`
	Owner     uint64 `msgpack:"o"`
	Target    Target `msgpack:"t"`
	FromDir   uint64 `msgpack:"f"`
	FromName  string `msgpack:"n"`
	FromStamp uint64 `msgpack:"s"`
	ToDir     uint64 `msgpack:"d"`
	ToName    string `msgpack:"m"`
	// Back is what an exchange moves the other way.
	Back Target `msgpack:"b"`
}

// Hold is an intent on an inode whose outcome is decided by an entry in a directory.
type Hold struct {
	ID uint64 `msgpack:"i"`
	// Owner is the session that began the change. In format 1 it is the id of a client.
	Owner uint64 `msgpack:"o"`
	Dir   uint64 `msgpack:"d"`
	Name  string `msgpack:"n"`
}

// Unlink is the intent to drop a link whose name is gone.
type Unlink struct {
	ID     uint64 `msgpack:"i"`
	Owner  uint64 `msgpack:"o"`
	Target Target `msgpack:"t"`
	// Replaced says that a rename took the name, so that others may well be about to open the file.
	Replaced bool `msgpack:"r"`
}

// Pending is the intent of an append: bytes that the size already covers, until they are in their objects.
type Pending struct {
	Offset int64  `msgpack:"o"`
	Data   []byte `msgpack:"d"`
}

// Bookmark says that a session may have left something unfinished in the inodes [First, End).
type Bookmark struct {
	First uint64 `msgpack:"f"`
	End   uint64 `msgpack:"e"`
	// Overwritten says that the inode's bytes may have changed without its revision.
	Overwritten bool `msgpack:"w"`
}

// Question is what a client asks the others, through a notification on the register. It is not stored.
type Question struct {
	// Recall is a directory whose lease, with Token, is wanted.
	Recall uint64 `msgpack:"r"`
	Token  []byte `msgpack:"t"`
	// Open has inodes. The answer has a bit for each, set if the client has it open.
	Open []uint64 `msgpack:"o"`
	// Visited makes Open a list of directories, whose bits are set if the client may have names in them cached.
	Visited bool `msgpack:"v"`
	// Moved is an inode that has lost a name in the directory From.
	Moved uint64 `msgpack:"m"`
	From  uint64 `msgpack:"f"`
	// Commit asks that all batches be stored before the answer.
	Commit bool `msgpack:"c"`
	// Snapshots is a new snapshot of the file in Open, whose bit is set until the client's writes preserve that.
	Snapshots uint64 `msgpack:"s"`
}

// Grant gives a session the inode numbers [First, End).
type Grant struct {
	Owner uint64 `msgpack:"o"`
	First uint64 `msgpack:"f"`
	End   uint64 `msgpack:"e"`
}

// Time is a moment, counted from the Unix epoch.
type Time struct {
	Seconds     int64  `msgpack:"s"`
	Nanoseconds uint32 `msgpack:"n"`
}

// At converts to a Time.
func At(t time.Time) Time { return Time{t.Unix(), uint32(t.Nanosecond())} }

// Time converts from a Time.
func (t Time) Time() time.Time { return time.Unix(t.Seconds, int64(t.Nanoseconds)) }

// Times is set, without being read, by whatever changes a file's content.
type Times struct{ Modified, Changed Time }

// Touched returns the Times of a change at a moment.
func Touched(t time.Time) Times { return Times{At(t), At(t)} }

// Encode returns the stored form.
func (t Times) Encode() []byte {
	raw := make([]byte, 0, 24)
	for _, moment := range []Time{t.Modified, t.Changed} {
		raw = binary.BigEndian.AppendUint64(raw, uint64(moment.Seconds))
		raw = binary.BigEndian.AppendUint32(raw, moment.Nanoseconds)
	}
	return raw
}

// DecodeTimes reads Times.
func DecodeTimes(raw []byte) (Times, error) {
	if len(raw) != 24 {
		return Times{}, fmt.Errorf("%w: its times have %d bytes", ErrCorrupt, len(raw))
	}
	moment := func(raw []byte) Time {
		return Time{int64(binary.BigEndian.Uint64(raw)), binary.BigEndian.Uint32(raw[8:])}
	}
	return Times{moment(raw), moment(raw[12:])}, nil
}

// Extent is a file's size under its truncate_seq. Its stored form only ever rises, so writers on several
// mounts can extend a file without reading it.
type Extent struct {
	Sequence uint64
	Size     int64
}

// Encode returns the stored form.
func (e Extent) Encode() []byte {
	return binary.BigEndian.AppendUint64(Number(e.Sequence), uint64(e.Size))
}

// DecodeExtent reads an Extent.
func DecodeExtent(raw []byte) (Extent, error) {
	if len(raw) != 16 || binary.BigEndian.Uint64(raw[8:]) > MaxFileSize {
		return Extent{}, fmt.Errorf("%w: its size is stored as %x", ErrCorrupt, raw)
	}
	return Extent{binary.BigEndian.Uint64(raw), int64(binary.BigEndian.Uint64(raw[8:]))}, nil
}
