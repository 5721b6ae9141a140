package journal

import (
	"fmt"
	"math/rand/v2"
	"testing"
)

const benchObjects, benchObjectBytes = 16, 4 << 20

func benchStore(b *testing.B) *Store {
	s := create(b, b.TempDir(), Options{Logger: quiet})
	for i := range benchObjects {
		must(b, commit(s, writing(fmt.Sprint(i), 0, filled(1, benchObjectBytes))))
	}
	return s
}

func benchPlace(size int) (name string, offset int64) {
	return fmt.Sprint(rand.IntN(benchObjects)), int64(rand.IntN(benchObjectBytes/size) * size)
}

func BenchmarkWrite(b *testing.B) {
	for _, c := range []struct{ size, depth int }{{4 << 20, 1}, {4 << 20, 4}, {4 << 10, 1}, {4 << 10, 32}} {
		b.Run(fmt.Sprintf("%dKiB/depth%d", c.size>>10, c.depth), func(b *testing.B) {
			s, data, slots := benchStore(b), filled(2, c.size), make(chan struct{}, c.depth)
			b.SetBytes(int64(c.size))
			b.ResetTimer()
			for range b.N {
				slots <- struct{}{}
				name, offset := benchPlace(c.size)
				s.Submit(writing(name, offset, data), func(error) { <-slots })
			}
			must(b, commit(s, &Txn{}))
			b.StopTimer()
		})
	}
}

func BenchmarkRead(b *testing.B) {
	for _, size := range []int{4 << 20, 4 << 10} {
		b.Run(fmt.Sprintf("%dKiB", size>>10), func(b *testing.B) {
			s, data := benchStore(b), alignedBuffer(size)
			b.SetBytes(int64(size))
			for b.Loop() {
				name, offset := benchPlace(size)
				reading, err := s.Pin(named(name), []Range{{offset, int64(size)}})
				must(b, err)
				must(b, reading.Into(data))
				reading.Close()
			}
		})
	}
}

func BenchmarkOpenEmpty(b *testing.B) {
	dir, opts := b.TempDir(), Options{Logger: quiet}
	must(b, Format(dir, nil, opts))
	for b.Loop() {
		s, err := Open(dir, opts)
		must(b, err)
		must(b, s.Close())
	}
}

// BenchmarkCloneOfAMillionKeys times a clone together with the change that follows it.
func BenchmarkCloneOfAMillionKeys(b *testing.B) {
	s := create(b, b.TempDir(), Options{Logger: quiet})
	for batch := range 1000 {
		txn := &Txn{}
		for number := range 1000 {
			txn.SetKey(named("a"), Omap, fmt.Appendf(nil, "%03d-%03d", batch, number), make([]byte, 40))
		}
		must(b, commit(s, txn))
	}
	b.ReportAllocs()
	for snap := uint64(1); b.Loop(); snap++ {
		txn := &Txn{}
		txn.Clone(snapOf("a", snap), named("a"))
		txn.SetKey(named("a"), Omap, []byte("500-500"), fmt.Append(nil, snap))
		must(b, commit(s, txn))
	}
}
