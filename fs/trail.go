package fs

import (
	"cmp"
	"slices"
	"strings"
	"time"
)

const (
	// maxStep is how many entries a walk may pass over and still be in order.
	maxStep = 8
	// maxAhead bounds the entries that are fetched ahead of one walk.
	maxAhead = 256
	// paceInterval is how far ahead, in time, a walk is served.
	paceInterval = cacheLifetime / 4
)

// trail is the names that listings of one directory have returned. Programs go on to look them up, either in that
// order or, as find, rm and cp do, in the order of their inode numbers.
type trail struct {
	// entries is in the order of names, and byNumber has indexes into it. That may lack the latest entries.
	entries  []listedName
	byNumber []int32
	visited  int
	// cut says that there was no room to keep the first entries.
	cut  bool
	used time.Time

	// last is the entry that was last looked up, and strays counts the rising names in a row that were not here.
	last   listedName
	strays int
	// steps counts the lookups in order since a moment, and pace those in the interval before.
	since       time.Time
	steps, pace int

	fetches map[string]*fetchedName
}

type listedName struct {
	name    string
	id      ID
	visited bool
}

func (t *trail) find(name string) (int, bool) {
	return slices.BinarySearchFunc(t.entries, name, func(e listedName, name string) int { return strings.Compare(e.name, name) })
}

// extend adds a page of a listing, in place of whatever came after its start.
func (t *trail) extend(from string, page []listedName) {
	if index, _ := t.find(from); index < len(t.entries) {
		clear(t.entries[index:])
		t.entries, t.byNumber = t.entries[:index], nil
	}
	if t.visited > len(t.entries)/4 {
		t.entries = slices.DeleteFunc(t.entries, func(e listedName) bool { return e.visited })
		t.byNumber, t.visited = nil, 0
	}
	t.entries = append(t.entries, page...)
}

// dropFirst makes room.
func (t *trail) dropFirst(count int) {
	t.entries, t.byNumber, t.cut = slices.Delete(t.entries, 0, count), nil, true
}

// rank returns the place of an inode in byNumber, which it brings up to date if enough has been added.
func (t *trail) rank(id ID) int {
	if len(t.byNumber) < len(t.entries)-len(t.entries)/8 {
		t.byNumber = make([]int32, len(t.entries))
		for index := range t.byNumber {
			t.byNumber[index] = int32(index)
		}
		slices.SortFunc(t.byNumber, func(a, b int32) int { return cmp.Compare(t.entries[a].id, t.entries[b].id) })
	}
	place, _ := slices.BinarySearchFunc(t.byNumber, id, func(index int32, id ID) int { return cmp.Compare(t.entries[index].id, id) })
	return place
}

// visit notes the lookup of an entry. If that continues a walk, it returns what gives the entry so many steps on.
func (t *trail) visit(index int) (onward func(steps int) *listedName) {
	e, last := &t.entries[index], t.last
	if !e.visited {
		t.visited++
	}
	e.visited, t.last, t.strays = true, *e, 0
	if before, _ := t.find(last.name); before < index && index <= before+maxStep {
		onward = func(steps int) *listedName {
			if index+steps >= len(t.entries) {
				return nil
			}
			return &t.entries[index+steps]
		}
		if index == before+1 || e.id < last.id {
			return onward
		}
	}
	if last.id == 0 || e.id <= last.id {
		return onward
	}
	// For a while both orders may fit. The one with the shorter step is more likely.
	place := t.rank(e.id)
	if step := place - t.rank(last.id); step == 1 || onward == nil && step > 0 && step <= maxStep {
		return func(steps int) *listedName {
			if place+steps >= len(t.byNumber) {
				return nil
			}
			return &t.entries[t.byNumber[place+steps]]
		}
	}
	return onward
}

// step counts a lookup in order, and returns how many more the walk should make in the next paceInterval.
func (t *trail) step(now time.Time) int {
	if elapsed := now.Sub(t.since); elapsed >= paceInterval {
		t.pace, t.steps, t.since = int(time.Duration(t.steps)*paceInterval/elapsed), 0, now
	}
	t.steps++
	return min(max(t.pace, t.steps), maxAhead)
}

// stray notes the lookup of a name that is not here. It reports whether that looks like a walk, by name, of the
// part that was cut.
func (t *trail) stray(name string) bool {
	if t.strays++; name <= t.last.name {
		t.strays = 0
	}
	t.last = listedName{name: name}
	return t.cut && t.strays == maxStep
}
