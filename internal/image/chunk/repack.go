package chunk

import v1 "github.com/metalrun/metalrun/gen/metalrun/v1"

// Repack makes a chunk's frame again from its data, and adds nothing to the pack. It gives ErrWrongFrame for other data,
// and may do so for a chunk that another release of zstd has packed.
func (p *Packer) Repack(c *v1.ImageChunk, data []byte) (Verified, error) {
	return Verify(c, p.encoder.EncodeAll(data, make([]byte, 0, c.GetPackedSize())))
}
