package mount

import (
	"bytes"
	"context"
	"os"
	"path/filepath"
	"runtime"
	"sync"
	"testing"
	"time"

	"shoal/fs/internal/memstore"
)

func TestReadsThatWaitTakeNoBuffers(t *testing.T) {
	const readers = 48
	m := mountPool(t, memstore.New("data"))
	content, path := bytes.Repeat([]byte("x"), maxRequest), filepath.Join(m.path, "f")
	must(t, os.WriteFile(path, content, 0o644))
	file, err := os.Open(path)
	must(t, err)
	defer file.Close()
	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	waiting := func() int {
		m.adapter.callers.mu.Lock()
		defer m.adapter.callers.mu.Unlock()
		return len(m.adapter.callers.waiting)
	}

	must(t, m.adapter.reading.Acquire(context.Background(), maxReadBytes))
	into := make([]byte, readers*maxRequest)
	before := heap()
	var group sync.WaitGroup
	for index := range readers {
		group.Go(func() {
			if _, err := file.ReadAt(into[index*maxRequest:][:maxRequest], 0); err != nil {
				t.Error(err)
			}
		})
	}
	for deadline := time.Now().Add(time.Minute); waiting() < readers && time.Now().Before(deadline); {
		time.Sleep(time.Millisecond)
	}
	count, grown := waiting(), heap()-before
	m.adapter.reading.Release(maxReadBytes)
	group.Wait()
	if count < readers || grown > readers*maxRequest/4 || !bytes.Equal(into, bytes.Repeat(content, readers)) {
		t.Fatalf("%d reads waited, with %d bytes of heap", count, grown)
	}
}
