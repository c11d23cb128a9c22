package chunk

import (
	"crypto/sha256"
	"errors"
	"io"
	"slices"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
)

// Pack reads a pack, from any number of goroutines.
type Pack struct {
	file     io.ReaderAt
	manifest *v1.ImageManifest
	places   map[[sha256.Size]byte]place
}

// place is where in a pack a chunk's frame is.
type place struct {
	chunk *v1.ImageChunk
	at    int64
}

// OpenPack takes a manifest that has passed Check.
func OpenPack(file io.ReaderAt, manifest *v1.ImageManifest) *Pack {
	p := &Pack{file: file, manifest: manifest, places: map[[sha256.Size]byte]place{}}
	var at int64
	for _, c := range manifest.GetChunks() {
		p.places[[sha256.Size]byte(c.GetSha256())] = place{chunk: c, at: at}
		at += int64(c.GetPackedSize())
	}
	return p
}

// ErrUnknown is the error for a hash that no chunk of a pack has.
var ErrUnknown = errors.New("the image has no chunk with that hash")

// Frame returns what the pack has for a hash, unverified. That is in the buffer, if the buffer is large enough.
func (p *Pack) Frame(hash, buffer []byte) ([]byte, error) {
	if len(hash) != sha256.Size {
		return nil, ErrUnknown
	}
	found, ok := p.places[[sha256.Size]byte(hash)]
	if !ok {
		return nil, ErrUnknown
	}
	size := int(found.chunk.GetPackedSize())
	frame := slices.Grow(buffer[:0], size)[:size]
	if _, err := p.file.ReadAt(frame, found.at); err != nil {
		return nil, err
	}
	return frame, nil
}

// Read is Frame, verified.
func (p *Pack) Read(hash, buffer []byte) (Verified, error) {
	frame, err := p.Frame(hash, buffer)
	if err != nil {
		return Verified{}, err
	}
	return Verify(p.places[[sha256.Size]byte(hash)].chunk, frame)
}

// Disk returns the disk that the pack holds, for one goroutine that reads little of it.
func (p *Pack) Disk() io.ReaderAt {
	d := &packedDisk{pack: p, byOffset: map[int64]*v1.ImageChunk{}, frame: make([]byte, MaxFrameSize), buffer: NewBuffer()}
	for _, c := range p.manifest.GetChunks() {
		d.byOffset[int64(c.GetOffset())] = c
	}
	return io.NewSectionReader(d, 0, int64(p.manifest.GetContents().GetSizeBytes()))
}

type packedDisk struct {
	pack     *Pack
	byOffset map[int64]*v1.ImageChunk
	frame    []byte
	buffer   []byte
	// loaded is the chunk that the buffer holds.
	loaded *v1.ImageChunk
}

func (d *packedDisk) ReadAt(into []byte, offset int64) (int, error) {
	for done := 0; done < len(into); {
		at := offset + int64(done)
		within := at % Size
		part := into[done:min(len(into), done+int(Size-within))]
		clear(part)
		if c := d.byOffset[at-within]; c != nil {
			if err := d.load(c); err != nil {
				return done, err
			}
			copy(part, d.buffer[within:])
		}
		done += len(part)
	}
	return len(into), nil
}

func (d *packedDisk) load(c *v1.ImageChunk) error {
	if d.loaded == c {
		return nil
	}
	d.loaded = nil
	verified, err := d.pack.Read(c.GetSha256(), d.frame)
	if err != nil {
		return err
	}
	data, err := verified.Unpack(c, d.buffer)
	if err != nil {
		return err
	}
	copy(d.buffer, data) // they are the same unless zstd has moved it
	d.loaded = c
	return nil
}
