package sim

import (
	"fmt"
	"testing"
	"time"

	"shoal/cluster/osdmap"
	"shoal/cluster/wire"
	"shoal/crush"
)

// BenchmarkAThousandOSDs runs every OSD's PG code through one failure, and prints a table. The OSDs share their maps,
// but for one, which decodes and places for itself and is timed.
func BenchmarkAThousandOSDs(b *testing.B) {
	const osds, perHost, pools, pgsEach = 1000, 10, 4, 25_000
	w := newWorld(1)
	w.build(shape{logEntries: 3000, keptMaps: 500})
	w.monitor.change(func(d *osdmap.Draft) (err error) {
		for index := 0; index < osds && err == nil; index++ {
			o := &osd{world: w, diskID: fmt.Sprint("disk", index), disk: newDisk(), rate: 1}
			o.id, err = d.AddOSD(osdmap.Disk{ID: o.diskID, Host: fmt.Sprint("host", index/perHost), Weight: crush.One})
			w.osds = append(w.osds, o)
		}
		return err
	})
	for _, o := range w.osds {
		o.start()
	}
	w.run(time.Second)
	w.monitor.change(func(d *osdmap.Draft) (err error) {
		for index := 0; index < pools && err == nil; index++ {
			_, err = d.CreatePool(osdmap.Pool{Name: fmt.Sprint(poolName, index), Size: 3, MinSize: 2, PGNum: pgsEach})
		}
		return err
	})
	await := func(ignored wire.PGState) {
		if !w.runUntil(time.Minute, func() bool { return w.monitor.allApartFrom(wire.Active, ignored|wire.Clean) }) {
			b.Fatal("the PGs do not settle: ", w.failure)
		}
	}
	await(0)

	var longest time.Duration
	subscription := w.osds[0].process.monitor
	take := subscription.take
	subscription.take = func(maps *wire.Maps) {
		maps.Known = nil
		began := time.Now()
		take(maps)
		longest = max(longest, time.Since(began))
	}
	fmt.Printf("\nThe whole map takes %d KiB.\n\n", len(w.monitor.current().Encode())>>10)
	fmt.Println("| Event | PGs that peer | Epochs | Their bytes | Slowest on one OSD, ms | Messages between OSDs |\n|---|---|---|---|---|---|")
	victim := w.osds[osds/2]
	for _, event := range []struct {
		name    string
		ignored wire.PGState
		change  func(*osdmap.Draft) error
	}{
		{"A flag is set", 0, func(d *osdmap.Draft) error { d.SetFlag(osdmap.NoScrub, true); return nil }},
		{"An OSD dies", wire.Undersized | wire.Degraded, func(d *osdmap.Draft) error {
			d.MarkEnded(victim.id, victim.process.instance, "its process exited")
			victim.crash()
			return nil
		}},
		{"It is marked out", 0, func(d *osdmap.Draft) error { return d.Reweight(victim.id, 0) }},
	} {
		w.run(300 * time.Millisecond)
		before, messages := w.monitor.current(), w.messages
		longest = 0
		w.monitor.change(event.change)
		await(event.ignored)
		var peering, bytes int
		for id := range before.PGs() {
			if !osdmap.SameInterval(before, w.monitor.maps[before.Epoch+1], id) {
				peering++
			}
		}
		epochs := w.monitor.incrementals[before.Epoch+1:]
		for _, encoded := range epochs {
			bytes += len(encoded)
		}
		fmt.Printf("| %s | %d | %d | %d | %.1f | %d |\n", event.name, peering, len(epochs), bytes, longest.Seconds()*1000, w.messages-messages)
	}
}
