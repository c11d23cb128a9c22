package chunk

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"testing"

	"google.golang.org/protobuf/proto"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/image/unpack"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// newDisk has a block that zstd cannot shrink, some that it can, two of zeros, and a short last one.
func newDisk() []byte {
	disk := make([]byte, 2*Size)
	_, _ = rand.Read(disk[Size:])
	disk[0] = 1
	for n := 0; len(disk) < 8*Size; n++ {
		disk = fmt.Appendf(disk, "line %d\n", n*n%9973)
	}
	disk = append(disk[:8*Size], make([]byte, 2*Size)...)
	return append(disk, "end"...)
}

func pack(t *testing.T, disk []byte, workers int) ([]byte, *v1.ImageManifest) {
	var out bytes.Buffer
	packer := must(NewPacker(&out, workers))
	d := must(unpack.Open(unpack.NewFile("disk", bytes.NewReader(disk), nil), unpack.Options{MaxBytes: 1 << 30}))
	must(0, packer.Add(t.Context(), unpack.Piece{Size: Size, Data: d.Head}))
	must(d.Walk(t.Context(), workers, packer.Add))
	return out.Bytes(), packer.Manifest()
}

func TestAPackIsTheSameOnAnyEdgeAndHoldsTheDisk(t *testing.T) {
	disk := newDisk()
	frames, manifest := pack(t, disk, 1)
	otherFrames, otherManifest := pack(t, disk, 5)
	if !bytes.Equal(frames, otherFrames) || !proto.Equal(manifest, otherManifest) {
		t.Error("the number of workers has changed the pack")
	}
	if err := Check(manifest); err != nil || len(manifest.GetChunks()) != 9 || manifest.GetContents().GetDataBytes() != 4096+7*Size+3 {
		t.Errorf("%v, with %d chunks and %v", err, len(manifest.GetChunks()), manifest.GetContents())
	}
	p := OpenPack(bytes.NewReader(frames), manifest)
	if got := must(io.ReadAll(io.NewSectionReader(p.Disk(), 0, 1<<30))); !bytes.Equal(got, disk) {
		t.Error("the pack holds another disk")
	}

	first, second := manifest.GetChunks()[0], manifest.GetChunks()[1]
	if _, err := must(p.Read(first.GetSha256(), nil)).Unpack(second, NewBuffer()); !errors.Is(err, ErrWrongFrame) {
		t.Errorf("one chunk in place of another gave %v", err)
	}
	frames[5] ^= 1
	if _, err := p.Read(first.GetSha256(), nil); !errors.Is(err, ErrWrongFrame) {
		t.Errorf("a damaged frame gave %v", err)
	}
}

func TestAManifestWithABadChunkIsRefused(t *testing.T) {
	_, good := pack(t, newDisk(), 1)
	for name, spoil := range map[string]func(*v1.ImageManifest){
		"no head":      func(m *v1.ImageManifest) { m.Chunks = m.Chunks[1:] },
		"overlap":      func(m *v1.ImageManifest) { m.Chunks[2].Offset = Size },
		"unaligned":    func(m *v1.ImageManifest) { m.Chunks[7].Offset += 512 },
		"short":        func(m *v1.ImageManifest) { m.Chunks[1].Size-- },
		"past the end": func(m *v1.ImageManifest) { m.Contents.SizeBytes = 10 * Size },
		"a huge frame": func(m *v1.ImageManifest) { m.Chunks[1].PackedSize = 1 << 30 },
		"no hash":      func(m *v1.ImageManifest) { m.Chunks[1].Sha256 = nil },
	} {
		manifest := proto.CloneOf(good)
		spoil(manifest)
		if Check(manifest) == nil {
			t.Errorf("%s was taken", name)
		}
	}
}
