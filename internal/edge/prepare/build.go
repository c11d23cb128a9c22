package prepare

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	v1 "github.com/metalrun/metalrun/gen/metalrun/v1"
	"github.com/metalrun/metalrun/internal/edge/cache"
	"github.com/metalrun/metalrun/internal/fault"
	"github.com/metalrun/metalrun/internal/image/checksum"
	"github.com/metalrun/metalrun/internal/image/chunk"
	"github.com/metalrun/metalrun/internal/image/download"
	"github.com/metalrun/metalrun/internal/image/layout"
	"github.com/metalrun/metalrun/internal/image/unpack"
)

const (
	// maxWindow is what the zstd command allows by default, and twice what xz -9 needs.
	maxWindow = 128 << 20
	// patience is how long a download that has broken is tried again.
	patience = 30 * time.Second
)

// build downloads a file and packs it as it comes. Once the cache takes no more it goes on without, to verify the file.
type build struct {
	*look
	source *source
	stamp  download.Stamp

	file        *unpack.File
	spool, pack *cache.File
	// sourceErr is why the file could not be read to its end.
	sourceErr error
	// unkept is why it is not in the cache, and room how much of that it needs.
	unkept error
	room   int64
	// spooled means that the download is over, and that progress is of the unpacking.
	spooled bool
}

// errUnspooled ends the unpacking of a qcow2 that there is no place for.
var errUnspooled = errors.New("the qcow2 cannot be spooled")

func (b *build) options() unpack.Options {
	return unpack.Options{MaxBytes: b.MaxBytes, MaxWindow: maxWindow, Spool: b.spoolQcow2}
}

// run returns what is in a file that is good. A permanent error is the file's fault.
func (b *build) run(ctx context.Context) (*v1.ImageContents, error) {
	if b.stamp.Size > b.options().MaxStreamBytes() {
		return nil, unpack.TooLarge(b.MaxBytes)
	}
	body, err := b.source.open(ctx, patience)
	if err != nil {
		b.sourceErr = err
		return nil, err
	}
	defer body.Close()
	b.progress.begin("downloading", b.stamp.Size)
	meter := &meter{ctx: ctx, build: b, from: body}
	b.file = unpack.NewFile(b.order.GetImage().GetUrl(), meter, b.source.sums, checksum.SHA256, checksum.SHA512)

	// What can never fit must not push others out before that shows. A raw disk may shrink to anything.
	mayEvict := b.mayEvict()
	b.spool = b.Cache.NewFile(mayEvict && b.Cache.CheckRoom(b.stamp.Size, true) == nil)
	defer b.spool.Close()
	disk, err := unpack.Open(b.file, b.options())
	b.pack = b.Cache.NewFile(mayEvict && (disk.Format() == "raw" || disk.Format() == "tar raw" || b.mightFit()))
	defer b.pack.Close()

	var manifest *v1.ImageManifest
	var table *layout.Table
	if err == nil {
		manifest, table, err = b.packDisk(ctx, disk)
	}
	if errors.Is(err, errUnspooled) || errors.Is(err, unpack.ErrWindow) {
		return b.verifyOnly(disk, err)
	}
	if err != nil {
		return nil, b.explain(err)
	}
	if err := b.file.Verify(); err != nil {
		return nil, err
	}

	contents := manifest.GetContents()
	b.describeFile(contents, disk)
	b.describeBoot(manifest, table, disk)
	b.room += cache.ManifestSize(manifest)
	if b.unkept == nil {
		b.spool.Close()
		b.unkept = b.Cache.Commit(b.pack, manifest, b.spec)
	}
	return contents, nil
}

// mightFit guesses that a compressed file's prepared form is at least half its size.
func (b *build) mightFit() bool { return b.spooled || b.Cache.CheckRoom(b.stamp.Size/2, true) == nil }

// packDisk refuses all that the installer would, whatever its disk.
func (b *build) packDisk(ctx context.Context, disk *unpack.Disk) (*v1.ImageManifest, *layout.Table, error) {
	table, err := layout.Parse(disk.Head, layout.SectorSize(disk.Head))
	if err != nil {
		return nil, nil, fault.Permanent(err)
	}
	if err := table.CheckFreeSlot(); err != nil {
		return nil, nil, fault.Permanent(err)
	}
	packer, err := chunk.NewPacker(packWriter{b}, workersPerImage())
	if err != nil {
		return nil, nil, err
	}
	if err := packer.Add(ctx, unpack.Piece{Size: layout.HeadSize, Data: disk.Head}); err != nil {
		return nil, nil, err
	}
	size, err := disk.Walk(ctx, workersPerImage(), func(ctx context.Context, piece unpack.Piece) error {
		if b.spooled {
			b.progress.done.Add(piece.Size)
		}
		return packer.Add(ctx, piece)
	})
	if err != nil {
		return nil, nil, err
	}
	if err := table.CheckWhole(size); err != nil {
		return nil, nil, fault.Permanent(err)
	}
	if size > table.SeedOffset(layout.MinDiskSize(size), layout.SeedSize) {
		return nil, nil, fault.Permanent(errors.New("the image is too large for its MBR, which must also reach the cloud-init seed"))
	}
	return packer.Manifest(), table, nil
}

// explain puts a wrong checksum first, since that makes anything else that is wrong with a file no surprise.
func (b *build) explain(cause error) error {
	if !fault.IsPermanent(cause) || errors.Is(cause, unpack.ErrTooLarge) || errors.Is(cause, unpack.ErrMismatch) {
		return cause
	}
	if err := b.file.Verify(); errors.Is(err, unpack.ErrMismatch) {
		return fmt.Errorf("%w. Also, %w", err, cause)
	}
	return cause
}

// verifyOnly is for a file that the edge cannot look inside, and that a machine may still be able to write.
func (b *build) verifyOnly(disk *unpack.Disk, cause error) (*v1.ImageContents, error) {
	if errors.Is(cause, unpack.ErrWindow) {
		b.unkept = cause
	}
	if err := b.file.Verify(); err != nil {
		return nil, err
	}
	contents := &v1.ImageContents{SizeBytes: uint64(disk.Size)}
	b.describeFile(contents, disk)
	return contents, nil
}

func (b *build) describeFile(contents *v1.ImageContents, disk *unpack.Disk) {
	contents.Version = b.file.Sum(checksum.SHA256).Hex
	contents.Sha512 = b.file.Sum(checksum.SHA512).Hex
	contents.Format = disk.Format()
	contents.FileBytes = uint64(b.file.Size())
	if size := contents.GetSizeBytes(); size > 0 {
		contents.MinDiskBytes = uint64(layout.MinDiskSize(int64(size)))
	}
}

func (b *build) describeBoot(manifest *v1.ImageManifest, table *layout.Table, disk *unpack.Disk) {
	contents := manifest.GetContents()
	var boot layout.Boot
	switch {
	case b.unkept == nil:
		boot = table.Inspect(chunk.OpenPack(b.pack, manifest).Disk(), int64(contents.GetSizeBytes()))
	case disk.Seekable() != nil:
		boot = table.Inspect(disk.Seekable(), disk.Size)
	default:
		boot = table.InspectHead()
	}
	contents.SectorBytes = int32(layout.SectorSize(disk.Head))
	contents.BootModes = boot.Modes
	contents.Architecture = boot.Architecture
}

// spoolQcow2 keeps all of a qcow2 in the cache while it is unpacked.
func (b *build) spoolQcow2(qcow2 io.Reader, diskSize int64) (io.ReaderAt, error) {
	buffer := make([]byte, 1<<20)
	for {
		n, err := unpack.Fill(qcow2, buffer)
		if err != nil {
			return nil, err
		}
		if n == 0 {
			break
		}
		b.keep(b.spool, buffer[:n])
	}
	if b.unkept != nil {
		return nil, errUnspooled
	}
	b.spooled = true
	b.progress.begin("unpacking", diskSize)
	return b.spool, nil
}

// keep writes to a file of the cache until that fails, and from then on only counts.
func (b *build) keep(file *cache.File, data []byte) {
	b.room += int64(len(data))
	if b.unkept != nil {
		return
	}
	if _, err := file.Write(data); err != nil {
		b.unkept = err
		file.Close()
	}
}

type packWriter struct{ build *build }

func (w packWriter) Write(frame []byte) (int, error) {
	w.build.keep(w.build.pack, frame)
	return len(frame), nil
}

// meter counts and bounds what is read of the source, and ends that with the job.
type meter struct {
	ctx   context.Context
	build *build
	from  io.Reader
	size  int64
}

func (m *meter) Read(into []byte) (int, error) {
	b := m.build
	if m.ctx.Err() != nil {
		return 0, context.Cause(m.ctx)
	}
	n, err := m.from.Read(into)
	m.size += int64(n)
	b.metrics.downloaded.Add(float64(n))
	if !b.spooled {
		b.progress.done.Store(m.size)
	}
	if m.size > b.options().MaxStreamBytes() {
		return 0, unpack.TooLarge(b.MaxBytes)
	}
	if err != nil && err != io.EOF { // a wrapped EOF is a broken connection
		b.sourceErr = err
	}
	return n, err
}
