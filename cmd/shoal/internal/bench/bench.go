// Package bench measures how fast a pool writes and reads whole objects, and checks every byte that it reads.
// A Data is for one goroutine at a time.
package bench

import (
	"bytes"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"encoding/binary"
	"fmt"
	"iter"
	mathrand "math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"shoal/cluster/buffer"
	"shoal/cluster/client"
	"shoal/cluster/object"
)

// Namespace holds all that benchmarks write, apart from users' objects.
const Namespace = "shoal-bench"

// stampEvery is the distance between the places at which an object's data says whose it is.
const stampEvery = 4096

// Data describes the objects of one run. Their names and contents follow from it.
type Data struct {
	Run  string `json:"run"`
	Size int    `json:"size"`
	// Count is how many objects may exist. After a Write that did not fail, they all do.
	Count int64 `json:"count"`
}

// NewData starts a run with objects of a size.
func NewData(size int) *Data { return &Data{Run: rand.Text()[:10], Size: size} }

func (d *Data) name(index int64) object.Name {
	return object.Name{Namespace: Namespace, Name: fmt.Sprintf("%s.%d", d.Run, index)}
}

// Names yields the names of the objects, and never an error.
func (d *Data) Names() iter.Seq2[string, error] {
	return func(yield func(string, error) bool) {
		for index := int64(0); index < d.Count && yield(d.name(index).Name, nil); index++ {
		}
	}
}

// contents returns a function that makes an object's data. It is noise, so that nothing can compress it, with
// the object's number throughout, so that a block from another cannot pass.
func (d *Data) contents() func(index int64) *buffer.Buffer {
	noise := make([]byte, d.Size)
	_, _ = mathrand.NewChaCha8(sha256.Sum256([]byte(d.Run))).Read(noise) // It never fails.
	return func(index int64) *buffer.Buffer {
		data := buffer.Get(d.Size)
		copy(data.Bytes(), noise)
		stamp := binary.LittleEndian.AppendUint64(nil, uint64(index))
		for at := 0; at < d.Size; at += stampEvery {
			copy(data.Bytes()[at:], stamp)
		}
		return data
	}
}

// Load says how hard to work, and for how long.
type Load struct {
	Pool     *client.Pool
	InFlight int
	// Stop is closed when no more operations are to start. Those under way are still awaited and counted.
	Stop <-chan struct{}
	// Meter counts the operations as they end.
	Meter *Meter
}

// run hands out the numbers below limit, each once, until one of them fails. However short the time, it hands out one.
func (l Load) run(ctx context.Context, limit int64, do func(ctx context.Context, turn int64) (time.Duration, error)) (started int64, err error) {
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	var next atomic.Int64
	var workers sync.WaitGroup
	for range l.InFlight {
		workers.Go(func() {
			for ctx.Err() == nil && (!l.stopped() || next.Load() == 0) {
				turn := next.Add(1) - 1
				if turn >= limit {
					return
				}
				if took, err := do(ctx, turn); err != nil {
					fail(err)
				} else {
					l.Meter.observe(took)
				}
			}
		})
	}
	workers.Wait()
	return min(next.Load(), limit), context.Cause(ctx)
}

func (l Load) stopped() bool {
	select {
	case <-l.Stop:
		return true
	default:
		return false
	}
}

// Write makes up to limit objects.
func (d *Data) Write(ctx context.Context, load Load, limit int64) (err error) {
	contents := d.contents()
	d.Count, err = load.run(ctx, limit, func(ctx context.Context, index int64) (time.Duration, error) {
		data := contents(index)
		defer data.Release()
		began := time.Now()
		_, err := load.Pool.Do(ctx, d.name(index), object.NewOp().WriteBuffer(0, data))
		return time.Since(began), err
	})
	return err
}

// Read reads each object once and in order, or else at random until it is stopped.
func (d *Data) Read(ctx context.Context, load Load, random bool) error {
	contents, limit := d.contents(), d.Count
	if random && limit > 0 {
		limit = 1 << 62
	}
	_, err := load.run(ctx, limit, func(ctx context.Context, index int64) (time.Duration, error) {
		if random {
			index = mathrand.Int64N(d.Count)
		}
		began := time.Now()
		result, err := load.Pool.Do(ctx, d.name(index), object.NewOp().Read(0, int64(d.Size)))
		took := time.Since(began)
		if err != nil {
			return 0, fmt.Errorf("reading %q in the namespace %s: %w", d.name(index).Name, Namespace, err)
		}
		defer result.Release()
		want := contents(index)
		defer want.Release()
		if result.Size != int64(d.Size) || !bytes.Equal(result.Output(0).Data, want.Bytes()) {
			return 0, fmt.Errorf("%q in the namespace %s does not hold what was written to it", d.name(index).Name, Namespace)
		}
		return took, nil
	})
	return err
}
