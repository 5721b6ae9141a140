package journal

import (
	"fmt"
	"hash/crc32"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

// BenchmarkSmallObjects is meant to run alone, with -benchtime 1000000x.
func BenchmarkSmallObjects(b *testing.B) {
	dir, opts := b.TempDir(), Options{Logger: quiet}
	s, data, slots := create(b, dir, opts), filled(1, 200), make(chan struct{}, 256)
	for i := 0; b.Loop(); i++ {
		o := named(fmt.Sprintf("%016x.00000000", i))
		o.Hash = crc32.ChecksumIEEE([]byte(o.Name))
		txn := &Txn{}
		txn.Write(o, 0, data)
		txn.SetInfo(o, data[:40])
		txn.SetKey(o, Attrs, []byte("inode"), data[:80])
		slots <- struct{}{}
		s.Submit(txn, func(error) { <-slots })
	}
	must(b, s.Close())
	start := time.Now()
	open(b, dir, opts)
	b.ReportMetric(time.Since(start).Seconds()*1000, "open-ms")
	var usage unix.Rusage
	must(b, unix.Getrusage(unix.RUSAGE_SELF, &usage))
	b.ReportMetric(float64(usage.Maxrss)/1024, "peak-MiB")
}
