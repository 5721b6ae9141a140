package crush

import (
	"math"
	"math/big"
	"slices"
)

// pickStraw returns the index of the item whose scaled draw is longest.
func (n *node) pickStraw(x, r uint32) int {
	winner, best := 0, uint64(0)
	for i, item := range n.items {
		if length := uint64(hash3(x, uint32(item), r)&drawMask) * uint64(n.straws[i]); length > best {
			winner, best = i, length
		}
	}
	return winner
}

// strawLengths derives the scale of each item of a straw bucket. Going from the
// lightest up, each straw is longer than the last by enough to win its extra share.
//
// Placement depends on every rounding here, and on version 0's miscounting of
// the items that remain. The float64 conversions forbid fused multiply-add.
func strawLengths(weights []Weight, version int) []uint32 {
	order := make([]int, len(weights))
	for i := range order {
		order[i] = i
	}
	slices.SortStableFunc(order, func(a, b int) int { return int(int64(weights[a]) - int64(weights[b])) })
	copies := map[Weight]int{}
	for _, w := range weights {
		copies[w]++
	}

	lengths := make([]uint32, len(weights))
	remaining := len(weights)
	if version > 0 {
		remaining -= copies[0]
	}
	order = order[copies[0]:]
	length, below, previous := 1.0, 0.0, Weight(0)
	for rank, index := range order {
		// Absurd ratios overflow; wrap them as crushtool does on amd64.
		if scaled := length * float64(One); scaled < math.MaxInt64 {
			lengths[index] = uint32(int64(scaled))
		}
		if rank+1 == len(order) {
			break
		}
		weight, next := weights[index], weights[order[rank+1]]
		if version == 0 && next == weight {
			continue
		}
		below += float64(float64(weight-previous) * float64(remaining))
		if version == 0 {
			remaining -= copies[next]
		} else {
			remaining--
		}
		above := float64(uint32(remaining) * uint32(next-weight))
		length *= root(1/(below/(below+above)), remaining)
		previous = weight
	}
	return lengths
}

// root returns x >= 1 to the power float64(1/n), correctly rounded. The last bit
// of math.Pow differs between CPUs, so it only seeds Newton's method, which runs
// at a precision that leaves no trace of the seed.
func root(x float64, n int) float64 {
	if x == 1 || n == 1 {
		return x
	}
	wide := func(v float64) *big.Float { return new(big.Float).SetPrec(192).SetFloat64(v) }
	exponent := 1 / float64(n)
	guess := wide(math.Pow(x, exponent))
	for range 3 {
		power, square := wide(1), wide(0).Set(guess)
		for rest := n - 1; rest > 0; rest >>= 1 {
			if rest&1 == 1 {
				power.Mul(power, square)
			}
			square.Mul(square, square)
		}
		guess.Mul(guess, wide(float64(n-1))).Add(guess, power.Quo(wide(x), power)).Quo(guess, wide(float64(n)))
	}
	// The exponent misses 1/n by a tiny excess, and x^excess is 1 + excess*ln(x).
	excess := math.FMA(exponent, float64(n), -1) / float64(n)
	fraction, scale := math.Frexp(x)
	logarithm := int64(log2(uint64(math.Ldexp(fraction, 53)))) + int64(scale-53)<<logFractionBits
	correction := wide(excess * math.Ln2 * math.Ldexp(float64(logarithm), -logFractionBits))
	result, _ := guess.Add(guess, correction.Mul(correction, guess)).Float64()
	return result
}
