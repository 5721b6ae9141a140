package bench

import (
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"time"
)

// maxSamples bounds the latencies that are kept for percentiles. Past it, they are a uniform sample.
const maxSamples = 1 << 17

// Meter gathers the latencies of operations. It is safe for concurrent use.
type Meter struct {
	mu                     sync.Mutex
	count                  int64
	sum, squares, min, max float64
	samples                []float64
}

func (m *Meter) observe(took time.Duration) {
	seconds := took.Seconds()
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.count++; m.count == 1 || seconds < m.min {
		m.min = seconds
	}
	m.sum, m.squares, m.max = m.sum+seconds, m.squares+seconds*seconds, max(m.max, seconds)
	if len(m.samples) < maxSamples {
		m.samples = append(m.samples, seconds)
	} else if place := rand.Int64N(m.count); place < maxSamples {
		m.samples[place] = seconds
	}
}

// Count returns how many operations have ended.
func (m *Meter) Count() int64 {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.count
}

// Latency summarises latencies, in seconds.
type Latency struct{ Mean, Deviation, Min, Median, P99, Max float64 }

// Latency is zero until an operation has ended.
func (m *Meter) Latency() Latency {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.count == 0 {
		return Latency{}
	}
	slices.Sort(m.samples)
	mean := m.sum / float64(m.count)
	return Latency{
		Mean: mean, Deviation: math.Sqrt(max(m.squares/float64(m.count)-mean*mean, 0)),
		Min: m.min, Median: m.samples[len(m.samples)/2], P99: m.samples[len(m.samples)*99/100], Max: m.max,
	}
}
