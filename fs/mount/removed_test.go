package mount

import (
	"testing"

	"golang.org/x/sys/unix"

	"shoal/fs"
)

func TestSightingsAreBounded(t *testing.T) {
	var seen lastSeen
	for id := range fs.ID(2 * maxSightings) {
		seen.note(fs.Attr{ID: id, Mode: unix.S_IFDIR}, 1)
	}
	if _, newest := seen.removed(2*maxSightings - 1); !newest || len(seen.known) != maxSightings {
		t.Errorf("%d are kept; the newest among them: %t", len(seen.known), newest)
	}
}
