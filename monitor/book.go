package monitor

import (
	"encoding/json"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"

	"shoal/cluster/osdmap"
)

// maxPlaces bounds the addresses in a book, those of monitors that it has only heard of included.
const maxPlaces = 4 * osdmap.MaxMonitors

// place is where a monitor says that it listens. Only that monitor raises Moves, so the higher is the newer.
type place struct {
	Addr   string `json:"addr" msgpack:"addr"`
	Gossip string `json:"gossip" msgpack:"gossip"`
	Moves  uint64 `json:"moves" msgpack:"moves"`
}

// pages are the stored part of a book.
type pages struct {
	// Members and Retired are those of the map of Epoch.
	Epoch   osdmap.Epoch     `json:"epoch"`
	Members []osdmap.Monitor `json:"members"`
	Retired []string         `json:"retired"`
	Places  map[string]place `json:"places"`
}

// book is how a monitor finds the others. The map will not do: a monitor that starts has none until there is
// a leader, and the map cannot change while new addresses keep the monitors apart. The book decides nothing;
// whoever answers at an address must still prove its name, and Raft alone says who votes.
type book struct {
	self string

	mu sync.Mutex
	pages
	unsaved bool
}

// openBook starts from the monitor's first list if the file is missing or damaged.
func openBook(dir string, initial Initial) *book {
	b := &book{self: initial.Name}
	encoded, err := os.ReadFile(filepath.Join(dir, storeFolder, bookFile))
	if err != nil || json.Unmarshal(encoded, &b.pages) != nil || len(b.Members) == 0 {
		b.pages = pages{Members: initial.Monitors}
	}
	if b.Places == nil {
		b.Places = map[string]place{}
	}
	return b
}

// save writes the book if it has changed.
func (b *book) save(dir string) error {
	b.mu.Lock()
	unsaved := b.unsaved
	encoded, err := json.Marshal(b.pages)
	b.unsaved = false
	b.mu.Unlock()
	if unsaved && err == nil {
		err = replaceFile(filepath.Join(dir, storeFolder, bookFile), encoded)
	}
	if err != nil {
		b.mu.Lock()
		defer b.mu.Unlock()
		b.unsaved = true
	}
	return err
}

// follow takes the membership from a map, unless it has that of a newer one.
func (b *book) follow(current *osdmap.Map) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if current.Epoch <= b.Epoch || slices.Equal(current.Monitors, b.Members) {
		return
	}
	b.Epoch, b.Members, b.Retired, b.unsaved = current.Epoch, current.Monitors, current.RetiredMonitors(), true
	maps.DeleteFunc(b.Places, func(name string, _ place) bool { return name != b.self && current.MonitorRetired(name) })
}

// settle records where this monitor listens.
func (b *book) settle(self osdmap.Monitor) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if was := b.Places[b.self]; was.Addr != self.Addr || was.Gossip != self.Gossip {
		b.Places[b.self], b.unsaved = place{self.Addr, self.Gossip, was.Moves + 1}, true
	}
}

// merge takes what is newer in another monitor's places.
func (b *book) merge(places map[string]place) {
	b.mu.Lock()
	defer b.mu.Unlock()
	for name, theirs := range places {
		ours, known := b.Places[name]
		switch {
		case name == b.self && theirs.Moves >= ours.Moves && theirs != ours:
			// A count was lost with the file, so this monitor must outbid its own past.
			b.Places[name], b.unsaved = place{ours.Addr, ours.Gossip, theirs.Moves + 1}, true
		case theirs.Moves <= ours.Moves, slices.Contains(b.Retired, name), !known && len(b.Places) >= maxPlaces:
		case osdmap.CheckMonitors([]osdmap.Monitor{{Name: name, Addr: theirs.Addr, Gossip: theirs.Gossip}}) == nil:
			b.Places[name], b.unsaved = theirs, true
		}
	}
}

func (b *book) places() map[string]place {
	b.mu.Lock()
	defer b.mu.Unlock()
	return maps.Clone(b.Places)
}

func (b *book) retired(name string) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return slices.Contains(b.Retired, name)
}

// members returns the monitors at their newest known addresses.
func (b *book) members() []osdmap.Monitor {
	b.mu.Lock()
	defer b.mu.Unlock()
	members := slices.Clone(b.Members)
	for index, member := range members {
		if newer, known := b.Places[member.Name]; known {
			members[index].Addr, members[index].Gossip = newer.Addr, newer.Gossip
		}
	}
	return members
}

// find also knows monitors that were added while this one was away, once it has heard of them.
func (b *book) find(name string) (osdmap.Monitor, bool) {
	for _, member := range b.members() {
		if member.Name == name {
			return member, true
		}
	}
	heard, known := b.places()[name]
	return osdmap.Monitor{Name: name, Addr: heard.Addr, Gossip: heard.Gossip}, known
}
