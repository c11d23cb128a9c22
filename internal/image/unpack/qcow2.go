package unpack

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"
	"sync"

	"github.com/klauspost/compress/flate"
	"github.com/klauspost/compress/zstd"

	"github.com/metalrun/metalrun/internal/fault"
)

var be = binary.BigEndian

// qcow2 reads the disk in a qcow2 file, as QEMU's docs/interop/qcow2 describes it, from any number of goroutines.
// It is ours because go-qcow2reader allocates what a header says, and takes a file that is cut short for a
// disk that ends there. This keeps no tables, so its memory does not depend on the file.
type qcow2 struct {
	file        io.ReaderAt
	size        int64
	clusterBits int64
	clusterSize int64
	l1At        int64
	// entrySize is that of an L2 entry: 8 bytes, or 16 with subclusters.
	entrySize int64
	usesZstd  bool
	inflaters sync.Pool
}

// Where a qcow2's header keeps its fields.
const (
	qcow2VersionAt     = 4
	qcow2BackingFileAt = 8
	qcow2ClusterBitsAt = 20
	qcow2DiskSizeAt    = 24
	qcow2EncryptionAt  = 32
	qcow2L1EntriesAt   = 36
	qcow2L1At          = 40
	qcow2FeaturesAt    = 72
	qcow2CompressionAt = 104
	qcow2HeaderSize    = 112
)

// The features that a reader must know of. The first two concern only a writer.
const (
	qcow2Dirty = 1 << iota
	qcow2Corrupt
	qcow2ExternalData
	qcow2OtherCompression
	qcow2Subclusters
	qcow2KnownFeatures = 1<<iota - 1
)

// The parts of an entry of the L1 or an L2 table.
const (
	qcow2OffsetMask     = 0x00fffffffffffe00
	qcow2ZeroFlag       = 1
	qcow2CompressedFlag = 1 << 62
)

const subclusters = 32

var (
	errQcow2CutShort = fault.Permanent(errors.New("the qcow2 is cut short"))
	errQcow2Damaged  = fault.Permanent(errors.New("the qcow2 is damaged"))
)

// parseQcow2 reads a header. The caller sets the file.
func parseQcow2(header []byte) (*qcow2, error) {
	if len(header) < qcow2HeaderSize {
		return nil, errQcow2CutShort
	}
	version := be.Uint32(header[qcow2VersionAt:])
	var features uint64
	if version >= 3 {
		features = be.Uint64(header[qcow2FeaturesAt:])
	}
	const zstdCompression = 1
	usesZstd := features&qcow2OtherCompression != 0
	switch {
	case version != 2 && version != 3:
		return nil, fault.Permanent(fmt.Errorf("the qcow2 is of version %d; convert it with qemu-img convert", version))
	case be.Uint64(header[qcow2BackingFileAt:]) != 0:
		return nil, fault.Permanent(errors.New("the qcow2 has a backing file; flatten it with qemu-img convert"))
	case features&qcow2ExternalData != 0:
		return nil, fault.Permanent(errors.New("the qcow2 has an external data file; flatten it with qemu-img convert"))
	case be.Uint32(header[qcow2EncryptionAt:]) != 0:
		return nil, fault.Permanent(errors.New("the qcow2 is encrypted; decrypt it with qemu-img convert"))
	case features&^qcow2KnownFeatures != 0, usesZstd && header[qcow2CompressionAt] != zstdCompression:
		return nil, fault.Permanent(errors.New("the qcow2 has a feature that is not known; convert it with qemu-img convert"))
	}

	q := &qcow2{
		size:        int64(min(be.Uint64(header[qcow2DiskSizeAt:]), 1<<60)),
		clusterBits: int64(be.Uint32(header[qcow2ClusterBitsAt:])),
		l1At:        int64(be.Uint64(header[qcow2L1At:]) & qcow2OffsetMask),
		entrySize:   8,
		usesZstd:    usesZstd,
	}
	if q.clusterBits < 9 || q.clusterBits > 21 || q.l1At == 0 {
		return nil, errQcow2Damaged
	}
	q.clusterSize = 1 << q.clusterBits
	if features&qcow2Subclusters != 0 {
		q.entrySize = 16
	}
	perL1Entry := q.clusterSize / q.entrySize * q.clusterSize
	if (q.size+perL1Entry-1)/perL1Entry > int64(be.Uint32(header[qcow2L1EntriesAt:])) {
		return nil, errQcow2Damaged
	}
	return q, nil
}

func (q *qcow2) readFile(into []byte, offset int64) error {
	n, err := q.file.ReadAt(into, offset)
	if n == len(into) {
		return nil
	}
	if isEnd(err) {
		return errQcow2CutShort
	}
	return err
}

// cluster is an entry of an L2 table.
type cluster struct {
	descriptor uint64
	// stored has a bit for each subcluster that is in the file. The others are zeros.
	stored uint32
}

const allStored = 1<<subclusters - 1

// clusters returns the entries for a range of the disk.
func (q *qcow2) clusters(offset, size int64) ([]cluster, error) {
	perTable := q.clusterSize / q.entrySize
	first := offset >> q.clusterBits
	end := (offset + size + q.clusterSize - 1) >> q.clusterBits
	found := make([]cluster, 0, end-first)
	for first < end {
		count := min(end-first, perTable-first%perTable)
		var l1Entry [8]byte
		if err := q.readFile(l1Entry[:], q.l1At+first/perTable*8); err != nil {
			return nil, err
		}
		entries := make([]byte, count*q.entrySize)
		if tableAt := int64(be.Uint64(l1Entry[:]) & qcow2OffsetMask); tableAt != 0 {
			if err := q.readFile(entries, tableAt+first%perTable*q.entrySize); err != nil {
				return nil, err
			}
		}
		for entry := range slices.Chunk(entries, int(q.entrySize)) {
			found = append(found, parseCluster(entry))
		}
		first += count
	}
	return found, nil
}

func parseCluster(entry []byte) cluster {
	c := cluster{descriptor: be.Uint64(entry)}
	switch {
	case c.descriptor&qcow2CompressedFlag != 0:
		c.stored = allStored
	case c.descriptor&qcow2OffsetMask == 0:
	case len(entry) > 8:
		c.stored = be.Uint32(entry[12:])
	case c.descriptor&qcow2ZeroFlag == 0:
		c.stored = allStored
	}
	return c
}

// isEmpty reports whether the tables alone show that a range is zeros.
func (q *qcow2) isEmpty(offset, size int64) (bool, error) {
	clusters, err := q.clusters(offset, size)
	if err != nil {
		return false, err
	}
	return !slices.ContainsFunc(clusters, func(c cluster) bool { return c.stored != 0 }), nil
}

func (q *qcow2) ReadAt(into []byte, offset int64) (int, error) {
	if offset < 0 || offset >= q.size {
		return 0, io.EOF
	}
	size := min(int64(len(into)), q.size-offset)
	clusters, err := q.clusters(offset, size)
	if err != nil {
		return 0, err
	}
	rest := into[:size]
	within := offset % q.clusterSize
	for _, c := range clusters {
		n := min(int64(len(rest)), q.clusterSize-within)
		if err := q.readCluster(c, rest[:n], within); err != nil {
			return 0, err
		}
		rest = rest[n:]
		within = 0
	}
	if size < int64(len(into)) {
		return int(size), io.EOF
	}
	return int(size), nil
}

func (q *qcow2) readCluster(c cluster, into []byte, within int64) error {
	if c.descriptor&qcow2CompressedFlag != 0 {
		return q.readCompressed(c, into, within)
	}
	at := int64(c.descriptor & qcow2OffsetMask)
	if c.stored == allStored {
		return q.readFile(into, at+within)
	}
	clear(into)
	subclusterSize := q.clusterSize / subclusters
	for i := range int64(subclusters) {
		start := max(i*subclusterSize, within)
		end := min((i+1)*subclusterSize, within+int64(len(into)))
		if c.stored>>i&1 == 0 || start >= end {
			continue
		}
		if err := q.readFile(into[start-within:end-within], at+start); err != nil {
			return err
		}
	}
	return nil
}

func (q *qcow2) readCompressed(c cluster, into []byte, within int64) error {
	const sector = 512
	offsetBits := 62 - (q.clusterBits - 8)
	descriptor := int64(c.descriptor & (qcow2CompressedFlag - 1))
	at := descriptor & (1<<offsetBits - 1)
	size := (descriptor>>offsetBits+1)*sector - at%sector

	worker, ok := q.inflaters.Get().(*inflater)
	if !ok {
		worker = &inflater{packed: make([]byte, 2*q.clusterSize)}
	}
	defer q.inflaters.Put(worker)
	// The size is in whole sectors, so the last cluster's may reach past the file's end.
	n, err := q.file.ReadAt(worker.packed[:size], at)
	if err != nil && !isEnd(err) {
		return err
	}
	if err := worker.inflate(into, worker.packed[:n], within, q.usesZstd); err != nil {
		return fault.Permanent(fmt.Errorf("the qcow2 is damaged or cut short: %w", err))
	}
	return nil
}

// inflater keeps a decompressor from one cluster to the next.
type inflater struct {
	packed  []byte
	deflate io.ReadCloser
	zstd    *zstd.Decoder
}

func (i *inflater) inflate(into, packed []byte, skip int64, usesZstd bool) error {
	content, err := i.open(bytes.NewReader(packed), usesZstd)
	if err != nil {
		return err
	}
	if _, err := io.CopyN(io.Discard, content, skip); err != nil {
		return err
	}
	_, err = io.ReadFull(content, into)
	return err
}

func (i *inflater) open(packed *bytes.Reader, usesZstd bool) (content io.Reader, err error) {
	switch {
	case usesZstd && i.zstd == nil:
		i.zstd, err = zstd.NewReader(packed, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(8<<20))
		return i.zstd, err
	case usesZstd:
		return i.zstd, i.zstd.Reset(packed)
	case i.deflate == nil:
		i.deflate = flate.NewReader(packed)
		return i.deflate, nil
	}
	return i.deflate, i.deflate.(flate.Resetter).Reset(packed, nil)
}
