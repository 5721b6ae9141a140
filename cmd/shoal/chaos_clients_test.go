package main

import (
	"bytes"
	byteorder "encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// All that the clients write is sectors, each with a serial number that is used once and decides its other
// bytes. What is read therefore shows which write it came from, or that it came from none.
const (
	sectorBytes = 512
	sectorMark  = "\xf0SECTOR\x0f"
)

// sectors holds serial numbers. 0 is a sector of zeros.
type sectors []uint32

var lastSector atomic.Uint32

func newSectors(count int) sectors {
	fresh, last := make(sectors, count), lastSector.Add(uint32(count))
	for index := range fresh {
		fresh[index] = last - uint32(count-1-index)
	}
	return fresh
}

func (s sectors) bytes() []byte {
	data := make([]byte, 0, len(s)*sectorBytes)
	for _, serial := range s {
		if serial == 0 {
			data = append(data, make([]byte, sectorBytes)...)
			continue
		}
		data = byteorder.BigEndian.AppendUint64(append(data, sectorMark...), uint64(serial))
		for source := rand.NewPCG(uint64(serial), 0); len(data)%sectorBytes != 0; {
			data = byteorder.BigEndian.AppendUint64(data, source.Uint64())
		}
	}
	return data
}

// String shows runs, as in "[7+3 0+2]".
func (s sectors) String() string {
	var runs []string
	for start, end := 0, 1; start < len(s); end++ {
		if end == len(s) || s[end] != s[end-1]+min(s[end-1], 1) {
			runs, start = append(runs, fmt.Sprintf("%d+%d", s[start], end-start)), end
		}
	}
	return "[" + strings.Join(runs, " ") + "]"
}

// errBroken marks a broken promise. A client's other errors are what a fault may cause.
var errBroken = errors.New("a promise is broken")

func parseSectors(data []byte) (found sectors, err error) {
	for sector := range slices.Chunk(data, sectorBytes) {
		if len(sector) == sectorBytes {
			found = append(found, uint32(byteorder.BigEndian.Uint64(sector[len(sectorMark):])))
		}
		if len(sector) < sectorBytes || !bytes.Equal(sector, found[len(found)-1:].bytes()) {
			return nil, fmt.Errorf("%w: nobody wrote %.24x..., sector %d of %d bytes", errBroken, sector, len(found)-1, len(data))
		}
	}
	return found, nil
}

// workload is one client in one pool. Its methods are called one at a time.
type workload interface {
	// step makes an operation or two, and reports whether the cluster acknowledged a write.
	step(random *rand.Rand) (wrote bool, err error)
	// verify reads back all that was acknowledged.
	verify() error
}

type stormClient struct {
	workload
	name                  string
	writes, reads, failed atomic.Int64
	stopped               atomic.Bool
}

type stormClients struct {
	all      []*stormClient
	stopping atomic.Bool
	// errors counts the failures by client and cause.
	mu     sync.Mutex
	errors map[string]int
}

func (s *storm) startClients() {
	s.clients.errors = make(map[string]int)
	s3Client := s.newS3Client()
	for _, pool := range stormPools {
		history := s.newObjectHistory(pool)
		for number := range 2 {
			s.startClient(fmt.Sprint("object", number, " ", pool), 100*time.Millisecond, &objectWorker{history, number})
		}
		for number, m := range s.mountsOn {
			s.startClient("mount-"+m.space+" "+pool, 400*time.Millisecond, newLedger(s.newMountedFiles(pool, m, s.mountsOn[1-number])))
		}
		s.startClient("s3 "+pool, 300*time.Millisecond, newLedger(bucketFiles{s3Client, pool}))
		s.startClient("nbd "+pool, 200*time.Millisecond, s.newVolumeWorker(pool))
	}
}

// startClient rests between steps for the given time on average, and longer after a failure.
func (s *storm) startClient(name string, rest time.Duration, work workload) {
	c, random := &stormClient{workload: work, name: name}, rand.New(rand.NewPCG(s.random.Uint64(), 0))
	s.clients.all = append(s.clients.all, c)
	go func() {
		defer c.stopped.Store(true)
		for !s.clients.stopping.Load() {
			switch wrote, err := c.step(random); {
			case errors.Is(err, errBroken):
				s.note("FAILED: %s: %v", name, err)
				s.t.Fail()
				return
			case err != nil:
				c.failed.Add(1)
				text := strings.TrimSpace(err.Error())
				s.clients.mu.Lock()
				s.clients.errors[name+":"+text[strings.LastIndex(text, ":")+1:]]++
				s.clients.mu.Unlock()
				time.Sleep(500 * time.Millisecond)
			case wrote:
				c.writes.Add(1)
			default:
				c.reads.Add(1)
			}
			if !*chaosBusy {
				time.Sleep(time.Duration(random.Int64N(int64(2 * rest))))
			}
		}
	}()
}

// awaitWrites returns once each of some clients has had a further write acknowledged.
func (s *storm) awaitWrites(clients []*stormClient) {
	s.t.Helper()
	var before []int64
	for _, c := range clients {
		before = append(before, c.writes.Load())
	}
	for index, c := range clients {
		s.desk.until(c.name+" writes again", func() bool { return c.writes.Load() > before[index] || s.t.Failed() })
	}
}

// awaitProgress asks only the object clients, since the others may be waiting for a dead mount's session to end.
func (s *storm) awaitProgress() {
	s.t.Helper()
	s.awaitWrites(slices.DeleteFunc(slices.Clone(s.clients.all), func(c *stormClient) bool { return !strings.HasPrefix(c.name, "object") }))
}

func (s *storm) stopClients() {
	s.t.Helper()
	s.clients.stopping.Store(true)
	for _, c := range s.clients.all {
		s.desk.until(c.name+" gets its last answer", c.stopped.Load)
	}
}
