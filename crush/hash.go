package crush

import "encoding/binary"

// These are Robert Jenkins' 1996 hash, with the constants and the order of
// rounds that CRUSH calls rjenkins1.
const (
	hashSeed    uint32 = 1315423911
	hashPadX    uint32 = 231232
	hashPadY    uint32 = 1232
	goldenRatio uint32 = 0x9e3779b9
)

func mix(a, b, c uint32) (uint32, uint32, uint32) {
	a = (a - b - c) ^ c>>13
	b = (b - c - a) ^ a<<8
	c = (c - a - b) ^ b>>13
	a = (a - b - c) ^ c>>12
	b = (b - c - a) ^ a<<16
	c = (c - a - b) ^ b>>5
	a = (a - b - c) ^ c>>3
	b = (b - c - a) ^ a<<10
	c = (c - a - b) ^ b>>15
	return a, b, c
}

// Hash2 is CRUSH's hash of two numbers.
func Hash2(a, b uint32) uint32 {
	a, b, hash := mix(a, b, hashSeed^a^b)
	_, _, hash = mix(hashPadX, a, hash)
	_, _, hash = mix(b, hashPadY, hash)
	return hash
}

// hash3 is CRUSH's hash of three numbers.
func hash3(a, b, c uint32) uint32 {
	a, b, hash := mix(a, b, hashSeed^a^b^c)
	c, x, hash := mix(c, hashPadX, hash)
	y, _, hash := mix(hashPadY, a, hash)
	_, _, hash = mix(b, x, hash)
	_, _, hash = mix(y, c, hash)
	return hash
}

// HashName is the rjenkins string hash that Ceph applies to object names.
func HashName(name string) uint32 {
	const blockBytes = 12
	word := binary.LittleEndian.Uint32
	a, b, c := goldenRatio, goldenRatio, uint32(0)
	for rest := name; ; rest = rest[blockBytes:] {
		var block [blockBytes]byte
		copied := copy(block[:], rest)
		a += word(block[0:])
		b += word(block[4:])
		if copied < blockBytes {
			// The last block leaves the low byte of its third word to the length.
			_, _, c = mix(a, b, c+word(block[8:])<<8+uint32(len(name)))
			return c
		}
		a, b, c = mix(a, b, c+word(block[8:]))
	}
}
