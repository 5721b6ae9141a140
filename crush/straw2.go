package crush

import (
	"math"
	"math/bits"
	"sync"
)

const (
	drawMask        = 0xffff
	logFractionBits = 44
	// Below this weight, two different draws never divide to the same cost.
	evenWeightLimit = 4096 * One
)

// log2 returns the base-2 logarithm of n > 0 in fixed point. Squaring a number
// doubles its logarithm, so each squaring of the mantissa yields one more bit.
func log2(n uint64) uint64 {
	result := uint64(bits.Len64(n) - 1)
	mantissa := n << bits.LeadingZeros64(n)
	for range logFractionBits {
		high, low := bits.Mul64(mantissa, mantissa)
		carry := high >> 63
		result = result<<1 | carry
		mantissa = high<<(1-carry) | low>>63&^carry
	}
	return result
}

// drawCosts holds -log2((draw+1)/65536) for every 16-bit draw.
var drawCosts = sync.OnceValue(func() *[drawMask + 1]uint64 {
	var costs [drawMask + 1]uint64
	for draw := range costs {
		costs[draw] = 16<<logFractionBits - log2(uint64(draw)+1)
	}
	return &costs
})

// pickStraw2 gives each item an exponentially distributed cost divided by its
// weight, and returns the index of the cheapest. The first of equals wins.
func (n *node) pickStraw2(x, r uint32) int {
	costs := drawCosts()
	winner, best := 0, uint64(math.MaxUint64)
	for i, item := range n.items {
		weight := uint64(n.weights[i])
		if weight == 0 {
			continue
		}
		cost := costs[hash3(x, uint32(item), r)&drawMask]
		// This is cost/weight < best, with no division for the many that lose.
		if high, low := bits.Mul64(best, weight); high != 0 || cost < low {
			winner, best = i, cost/weight
		}
	}
	return winner
}

// pickEven is pickStraw2 for items of one weight: the highest draw is cheapest.
func (n *node) pickEven(x, r uint32) int {
	winner, best := 0, uint32(0)
	for i, item := range n.items {
		if draw := hash3(x, uint32(item), r) & drawMask; draw > best {
			winner, best = i, draw
		}
	}
	return winner
}

func areEven(weights []Weight) bool {
	for _, w := range weights {
		if w != weights[0] || w == 0 || w >= evenWeightLimit {
			return false
		}
	}
	return true
}

// Draw picks one of some devices for an input and an attempt, in proportion to their weights, as a straw2 bucket
// would. It returns an index.
func Draw(x, attempt uint32, devices []int32, weights []Weight) int {
	return (&node{items: devices, weights: weights}).pickStraw2(x, attempt)
}
