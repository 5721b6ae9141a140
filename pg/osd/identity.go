package osd

import (
	"encoding/json"
	"errors"
	"fmt"

	"shoal/cluster/osdmap"
	"shoal/journal"
)

// ErrUnformatted means that a directory holds no OSD, as when its disk is not mounted.
var ErrUnformatted = journal.ErrUnformatted

// Identity is what a disk says of itself. It is written once, in the journal's label.
type Identity struct {
	Cluster string       `json:"cluster"`
	OSD     osdmap.OSDID `json:"osd"`
	Disk    string       `json:"disk"`
}

// Format makes a directory an OSD's disk. It refuses one that is so already.
func Format(dir string, id Identity) error {
	if id.Cluster == "" || id.Disk == "" {
		return errors.New("a disk needs the id of its cluster and one of its own")
	}
	label, err := json.Marshal(id)
	if err != nil {
		return err
	}
	return journal.Format(dir, label, journal.Options{})
}

// ReadIdentity returns whose disk a directory is. It writes nothing, and works while the OSD runs.
func ReadIdentity(dir string) (Identity, error) {
	var id Identity
	label, err := journal.Identity(dir, journal.Options{})
	if err != nil {
		return id, err
	}
	if err := json.Unmarshal(label, &id); err != nil {
		return id, fmt.Errorf("the label of the disk at %s is unreadable: %w", dir, err)
	}
	return id, nil
}
