package format

import (
	"encoding/binary"
	"fmt"
	"slices"
	"sort"
	"strconv"
)

// A joined file's bytes lie in runs, each in the objects of one part, and past the last run in objects of its own.
// Its indexes count through all those objects in order, so claims, cuts and counts work as in any file:
//
//	index    0      16 17 ...      32 33 ...      48 49 ...
//	object   head   <part>         <next part>    <inode>.30
//	                <part>.1 ...   ...            <inode>.31 ...
//
// Each run starts at a multiple of 16, so that a Group lies in one run. The head and the indexes that a run does not
// need hold no bytes. The runs never change. They are too many for the Inode, which has one Run of their whole length
// with no Inode; the pages under RunsKey have each part's inode and length, as varints.

const (
	// RunPages bounds the pages of runs.
	RunPages    = 3
	runsPerPage = 4096
)

// RunsKey is the key of a page of runs in the head's attributes.
func RunsKey(page int) string { return "j/" + strconv.Itoa(page) }

// Map places the bytes of a file, joined or not, in objects.
type Map struct {
	Layout Layout
	// Runs is nil unless the file is joined.
	Runs *Runs
}

// Runs is the runs of a joined file. It is never changed.
type Runs struct {
	// all ends with the file's own objects, as a run with no Inode.
	all []placedRun
}

type placedRun struct {
	Run
	// base is the index of its first object.
	base int64
}

// endless is the length of a run that reaches past the end of any file.
const endless = 2 * MaxFileSize

// PlaceRuns lays parts end to end. It ignores their offsets. None may be empty.
func PlaceRuns(layout Layout, parts []Run) *Runs {
	runs := &Runs{all: make([]placedRun, 0, len(parts)+1)}
	offset, base := int64(0), int64(maxGroup)
	for _, part := range parts {
		runs.all = append(runs.all, placedRun{Run{offset, part.Length, part.Inode}, base})
		objects := (layout.Locate(part.Length-1).Index/layout.StripeCount + 1) * layout.StripeCount
		offset, base = offset+part.Length, base+(objects+maxGroup-1)/maxGroup*maxGroup
	}
	runs.all = append(runs.all, placedRun{Run{offset, endless, 0}, base})
	return runs
}

// Parts returns the inodes of the parts, in order.
func (r *Runs) Parts() []uint64 {
	parts := make([]uint64, len(r.all)-1)
	for index := range parts {
		parts[index] = r.all[index].Inode
	}
	return parts
}

// Base returns the index that stands for the head of a part, given by its place in Parts.
func (r *Runs) Base(part int) int64 { return r.all[part].base }

// Summary returns what the Inode has for Runs.
func (r *Runs) Summary() []Run { return []Run{{Length: r.all[len(r.all)-1].Offset}} }

// Encode returns the pages.
func (r *Runs) Encode() (pages [][]byte) {
	for runs := range slices.Chunk(r.all[:len(r.all)-1], runsPerPage) {
		var page []byte
		for _, run := range runs {
			page = binary.AppendUvarint(binary.AppendUvarint(page, run.Inode), uint64(run.Length))
		}
		pages = append(pages, page)
	}
	return pages
}

// DecodeRuns reads the pages of a joined file, one after another.
func DecodeRuns(inode *Inode, raw []byte) (*Runs, error) {
	next := func(limit uint64) uint64 {
		number, length := binary.Uvarint(raw)
		if length <= 0 || number > limit {
			return 0
		}
		raw = raw[length:]
		return number
	}
	var parts []Run
	for size := int64(0); len(raw) > 0; {
		part := Run{Inode: next(1<<NumberBits - 1), Length: int64(next(uint64(MaxFileSize - size)))}
		if part.Inode == 0 || part.Length == 0 {
			return nil, fmt.Errorf("%w: run %d of a joined file cannot be read", ErrCorrupt, len(parts))
		}
		parts, size = append(parts, part), size+part.Length
	}
	runs := PlaceRuns(inode.Layout, parts)
	if !slices.Equal(runs.Summary(), inode.Runs) {
		return nil, fmt.Errorf("%w: the runs of a joined file do not add up to its length", ErrCorrupt)
	}
	return runs, nil
}

// last returns the last run that a test holds for, or else an empty one for the head.
func (m Map) last(holds func(*placedRun) bool) placedRun {
	if m.Runs == nil {
		return placedRun{Run: Run{Length: endless}}
	}
	if past := sort.Search(len(m.Runs.all), func(at int) bool { return !holds(&m.Runs.all[at]) }); past > 0 {
		return m.Runs.all[past-1]
	}
	return placedRun{}
}

func (m Map) runOf(index int64) placedRun {
	return m.last(func(run *placedRun) bool { return run.base <= index })
}

// Object returns the part that has an object and its index there, or zero and the index for one of the file's own.
func (m Map) Object(index int64) (part uint64, within int64) {
	if run := m.runOf(index); run.Inode != 0 {
		return run.Inode, index - run.base
	}
	return 0, index
}

// Locate returns the place of the byte at an offset.
func (m Map) Locate(offset int64) Place {
	run := m.last(func(run *placedRun) bool { return run.Offset <= offset })
	place := m.Layout.Locate(offset - run.Offset)
	place.Index, place.Room = place.Index+run.base, min(place.Room, run.Offset+run.Length-offset)
	return place
}

// FileOffset is the inverse of Locate. Past an object's Capacity, it gives the end of the run at most.
func (m Map) FileOffset(index, offset int64) int64 {
	run := m.runOf(index)
	return run.Offset + min(m.Layout.FileOffset(index-run.base, offset), run.Length)
}

// ObjectLength returns how much of an object lies within a file of some size.
func (m Map) ObjectLength(index, size int64) int64 {
	run := m.runOf(index)
	return m.Layout.ObjectLength(index-run.base, min(max(size-run.Offset, 0), run.Length))
}

// Capacity returns how many of the file's bytes an object can hold.
func (m Map) Capacity(index int64) int64 { return m.ObjectLength(index, endless) }

// Set is the objects [First, End) that share the striping of the file's bytes [Start, Stop).
type Set struct{ First, End, Start, Stop int64 }

// SetOf returns the set that an object is in.
func (m Map) SetOf(index int64) Set {
	run, count := m.runOf(index), m.Layout.StripeCount
	first := (index - run.base) / count * count
	offset := func(index int64) int64 { return run.Offset + min(m.Layout.FileOffset(index, 0), run.Length) }
	return Set{run.base + first, run.base + first + count, offset(first), offset(first + count)}
}

// SetAt returns the set that has the byte at an offset.
func (m Map) SetAt(offset int64) Set { return m.SetOf(m.Locate(offset).Index) }
