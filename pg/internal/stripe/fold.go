package stripe

import (
	"bytes"
	"math/rand/v2"
	"slices"

	"github.com/klauspost/reedsolomon"
)

// FoldBytes is the most that Fold returns.
const FoldBytes = 512

// Fold sums a shard's data up in a few bytes, so that a scrub can verify parity without moving the data. It adds the
// blocks of the data in the code's own field, each times a factor that depends on its place. That is linear, so the
// folds of the same columns of all shards are a code word too. Damage within one block always shows. Damage in several
// hides only if it cancels out at each of the offsets that it touches, a chance of 1 in 255 for each.
func Fold(data []byte) []byte {
	folded := make([]byte, min(len(data), FoldBytes))
	var field reedsolomon.LowLevel
	factors := rand.NewPCG(0, 0)
	for block := range slices.Chunk(data, FoldBytes) {
		field.GalMulSliceXor(byte(1+factors.Uint64()%255), block, folded)
	}
	return folded
}

// Misfits checks the folds of some shards, the most trusted first, against each other. It takes k+1 to see that one is
// wrong, and k+2 to tell which. If it cannot tell, it returns those that do not follow from the first k.
func (c *Code) Misfits(shards []int, folds [][]byte) (wrong []int, certain bool) {
	if wrong = c.misfits(shards, folds); len(wrong) == 0 {
		return nil, true
	}
	for index := 0; index < len(shards) && len(shards) >= c.K+2; index++ {
		if len(c.misfits(slices.Delete(slices.Clone(shards), index, index+1), folds)) == 0 {
			return shards[index : index+1], true
		}
	}
	return wrong, false
}

func (c *Code) misfits(shards []int, folds [][]byte) (wrong []int) {
	var width int
	for _, shard := range shards {
		width = max(width, len(folds[shard]))
	}
	if len(shards) <= c.K || width == 0 {
		return nil
	}
	padded := func(shard int) []byte {
		return append(slices.Clip(folds[shard]), make([]byte, width-len(folds[shard]))...)
	}
	words := make([][]byte, c.Shards)
	for _, shard := range shards[:c.K] {
		words[shard] = padded(shard)
	}
	must(c.encoder.Reconstruct(words))
	for _, shard := range shards[c.K:] {
		if !bytes.Equal(words[shard], padded(shard)) {
			wrong = append(wrong, shard)
		}
	}
	return wrong
}
