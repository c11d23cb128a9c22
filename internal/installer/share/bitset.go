package share

import (
	"iter"
	"math/bits"
	"math/rand/v2"
)

// bitset is a set of chunks, by their index.
type bitset []uint64

func newBitset(size int) bitset { return make(bitset, (size+63)/64) }

func (b bitset) has(index uint32) bool { return b[index/64]&(1<<(index%64)) != 0 }
func (b bitset) add(index uint32)      { b[index/64] |= 1 << (index % 64) }
func (b bitset) remove(index uint32)   { b[index/64] &^= 1 << (index % 64) }

// common yields what both sets have. It begins at a random place, so that installers choose differently.
func (b bitset) common(other bitset) iter.Seq[uint32] {
	return func(yield func(uint32) bool) {
		firstWord := rand.IntN(len(b))
		firstBit := rand.IntN(64)
		for step := range b {
			at := (firstWord + step) % len(b)
			word := bits.RotateLeft64(b[at]&other[at], -firstBit)
			for ; word != 0; word &= word - 1 {
				bit := (bits.TrailingZeros64(word) + firstBit) % 64
				if !yield(uint32(at*64 + bit)) {
					return
				}
			}
		}
	}
}
