package offline

import (
	"encoding/binary"
	"io"
	"testing"

	"shoal/cluster/osdmap"
	"shoal/pg/internal/disk"
)

// Only the label can be read before the journal is replayed, so only it keeps an older program from writing to a disk.
func TestTheLabelRisesWithWhatADiskHolds(t *testing.T) {
	type formats struct{ pgs, maps int }
	covered := map[uint32]formats{2: {pgs: 3, maps: 3}}

	file, err := newDisk(t, "c").Open("disk/label")
	check(t, err)
	defer file.Close()
	version := binary.BigEndian.Uint32(disk.Must(io.ReadAll(file))[8:])
	if now := (formats{disk.StoreFormat, osdmap.Format()}); covered[version] != now {
		t.Errorf("label %d stands for %+v, not %+v: raise the label's version, and add it here", version, covered[version], now)
	}
}
